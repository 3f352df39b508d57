//! `connect`, send and receive on a kernel UDP socket that reaches the node's peers through its
//! [companion](crate::sockets::companion).
//!
//! The [crate root](crate) defines *node*, *pair*, *holder*, *private*, *slot* and *stand-in*.

use std::ffi::c_int;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use ipxcontrol::{Address, Description, Header, Request, Role, Spec};
use libc::{IPPROTO_UDP, SOL_SOCKET};
use rustix::event::PollFlags;
use rustix::net::sockopt::Timeout;

use super::companion::{self, Companion, ancillary, server};
use super::identify;
use super::multiplex::{self, Side, WOULD_BLOCK, prefers_node, record_source};
use super::pair::{datagram, flags};
use crate::process::table::{LocalFlags, Socket, State};
use crate::process::wait::{Wait, watch};
use crate::process::{daemon, policy};
use crate::sys::kernel::{self, KernelSocket};
use crate::sys::message::{Incoming, Outgoing};
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked, fail};

/// From `<netinet/udp.h>`.
pub const UDP_CORK: c_int = 1;
const UDP_SEGMENT: c_int = 103;

/// A cache of IPv4 stand-ins that the daemon is known to have assigned to a host, so that not every
/// datagram needs a request to the daemon.
static LEASED: [AtomicU32; 64] = [const { AtomicU32::new(0) }; 64];

/// Binds the socket's port on the node too, and connects it there if `peer` is given.
fn bind_on_node(socket: Socket, peer: Option<SocketAddr>) -> Result<()> {
    // Under `--only-ipx`, restrict the kernel socket to loopback.
    policy::bind_to_loopback(socket.fd)?;
    let mut kernel = KernelSocket::of(socket.fd)?;
    // A socket that is connected to an IP peer shows a local address even if it is bound to the
    // wildcard. The kernel does not report whether the program chose that address, so assume the
    // wildcard unless we saw the `bind`.
    if kernel::has_peer(socket.fd) && !socket.slot.has(LocalFlags::ADDRESS_BOUND) {
        kernel.address.set_ip(match kernel.address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        });
    }
    if !server::is_reachable_from_node(&kernel) {
        return fail(libc::ENETUNREACH);
    }
    server::record_family(socket, &kernel);
    let _ = socket.slot.change_state(State::Unmanaged, State::KernelUdp);
    let bind = || match kernel.address.port() {
        // Ignore a failure of the kernel's `bind`. If another thread has bound the socket first,
        // the port that it got serves equally well.
        0 => server::bind_any_udp_port(
            socket,
            || {
                server::with_free_bind(socket.fd, || {
                    rustix::net::bind(socket.fd, &kernel.address).or(Ok(()))
                })
            },
            peer,
        ),
        _ => companion::set(
            socket,
            State::UdpWithCompanion,
            server::datagram_spec(socket.fd, &kernel, peer),
        ),
    };
    let bound = bind().or_else(|error| match error {
        CallError::Errno(libc::EMFILE) if !socket.slot.state().has_companion() => {
            // If the socket was unbound, the failed attempt has given it an ephemeral port. Release
            // that port, because it may not be free on the node.
            if kernel.address.port() == 0 {
                rustix::net::connect_unspec(socket.fd)?;
            }
            companion::open_with_one_descriptor(socket).and_then(|()| bind())
        }
        error => Err(error),
    });
    bound.map_err(|error| match error {
        daemon::UNANSWERED => CallError::Errno(libc::ENETDOWN),
        // `open_with_one_descriptor` found that another holder has a companion. Too few descriptors
        // are free to fetch that companion.
        CallError::Errno(libc::EEXIST) => CallError::Errno(libc::EMFILE),
        error => error,
    })
}

/// Converts `remote` to the socket's family. As in Linux, an IPv6 socket accepts an IPv4 address.
fn in_own_family(is_ipv6: bool, remote: SocketAddr) -> Result<SocketAddr> {
    match (remote, is_ipv6) {
        (SocketAddr::V4(remote), true) => Ok((remote.ip().to_ipv6_mapped(), remote.port()).into()),
        // Let the kernel return its error.
        (SocketAddr::V6(_), false) => Err(CallError::PassThrough),
        _ => Ok(remote),
    }
}

/// Fails if `remote` is IPv4 and the socket can use only IPv6.
fn check_family(socket: Socket, remote: SocketAddr) -> Result<()> {
    match socket.slot.has(LocalFlags::NO_IPV4) && remote.ip().to_canonical().is_ipv4() {
        true => fail(libc::ENETUNREACH),
        false => Ok(()),
    }
}

/// `connect` to one of the node's peers.
pub fn connect(socket: Socket, kernel: &KernelSocket, remote: SocketAddr) -> Result<()> {
    let remote = in_own_family(kernel.address.is_ipv6(), remote)?;
    if kernel::has_peer(socket.fd) {
        rustix::net::connect_unspec(socket.fd)?;
    }
    server::record_family(socket, &KernelSocket::of(socket.fd)?);
    // As in Linux, an unbound socket gets an ephemeral port even if `connect` fails because of this
    // check.
    check_family(socket, remote)
        .inspect_err(|_| _ = (kernel.address.port() == 0).then(|| bind_on_node(socket, None)))?;
    bind_on_node(socket, Some(remote))?;
    let companion = Companion::of(socket.slot).ok_or(CallError::Errno(libc::EBADF))?;
    flags::set(companion.fd(), flags::CONNECTED, true);
    // The request to connect, which `bind_on_node` sent, travels on the control connection. If the
    // daemon is suspended, the request is still unread, and later datagrams could overtake it. This
    // header therefore names the peer on the pair too.
    let new_peer = Header {
        sets_peer: true,
        ..Header::with_remote(Address::Ip(remote))
    };
    drop(companion);
    send_one(
        socket,
        &new_peer,
        &Outgoing::empty(),
        0..0,
        libc::MSG_DONTWAIT,
    )
    .or_else(|error| match error {
        // `new_peer` is not needed if the pair's send buffer is full. No later datagram can then be
        // written until the daemon runs again, and it finds the request to connect when it does.
        // Nor is `new_peer` needed if the socket is shut down.
        WOULD_BLOCK | CallError::Errno(libc::EPIPE) => Ok(()),
        error => Err(error),
    })?;
    socket.slot.set_flags(LocalFlags::FILTERED, true);
    attach_drop_filter(socket)
}

/// Undoes [`attach_drop_filter`], if this process knows that the filter is attached.
pub fn detach_drop_filter(socket: Socket) {
    if socket.slot.has(LocalFlags::FILTERED) {
        socket.slot.set_flags(LocalFlags::FILTERED, false);
        let _ = kernel::set_option(socket.fd, SOL_SOCKET, libc::SO_DETACH_FILTER, 0);
    }
}

/// Attaches a filter that drops every IP datagram. A socket that is connected through the node must
/// receive only from its peer, but its kernel socket is not connected, and would accept datagrams
/// from any IP host.
fn attach_drop_filter(socket: Socket) -> Result<()> {
    let mut drop_all = libc::sock_filter {
        code: (libc::BPF_RET | libc::BPF_K) as u16,
        jt: 0,
        jf: 0,
        k: 0,
    };
    let filter = libc::sock_fprog {
        len: 1,
        filter: &raw mut drop_all,
    };
    let (value, len) = ((&raw const filter).cast(), size_of_val(&filter) as _);
    // SAFETY: the kernel reads the filter and its one instruction.
    checked(unsafe {
        real::setsockopt(
            socket.number(),
            SOL_SOCKET,
            libc::SO_ATTACH_FILTER,
            value,
            len,
        )
    })
    .map(drop)
}

/// Updates the companion after the kernel has connected the socket to an IP peer, or disconnected
/// it.
pub fn after_kernel_connect(socket: Socket) -> Result<()> {
    let kernel = KernelSocket::of(socket.fd)?;
    let may_serve_node = kernel.address.port() != 0
        && server::is_reachable_from_node(&kernel)
        && !kernel::has_peer(socket.fd);
    if let Some(companion) = Companion::checked(socket)
        && flags::load(companion.fd()) & flags::CONNECTED != 0
    {
        flags::set(companion.fd(), flags::CONNECTED, false);
        // Another holder may have attached the filter, so set `FILTERED`, without which
        // `detach_drop_filter` would do nothing.
        socket.slot.set_flags(LocalFlags::FILTERED, true);
    }
    detach_drop_filter(socket);
    match may_serve_node {
        true => bind_on_node(socket, None),
        false => companion::set(socket, State::UdpWithCompanion, Spec::Idle),
    }
}

/// The daemon's description of a socket that is connected to one of the node's peers. Any other
/// socket gives `PassThrough`.
pub fn connection(socket: Socket) -> Result<Description> {
    let companion = Companion::checked(socket)
        .filter(|companion| flags::load(companion.fd()) & flags::CONNECTED != 0);
    let describe = Request::Describe {
        socket: companion.ok_or(CallError::PassThrough)?.key(),
    };
    daemon::description(daemon::request(&describe)?)
}

/// Sends to `remote`, which is one of the node's peers.
pub fn send_to(
    socket: Socket,
    remote: SocketAddr,
    message: &Outgoing,
    call_flags: c_int,
) -> Result<isize> {
    if remote.port() == 0 {
        return fail(libc::EINVAL);
    }
    ensure_leased(remote.ip())?;
    // Another holder may have connected the socket, so fetch its companion first. Otherwise
    // `is_on_node` would be false, and `bind_on_node(socket, None)` would clear the peer.
    identify::state_for_peer(socket);
    if !is_on_node(socket) {
        bind_on_node(socket, None)?;
    }
    let remote = in_own_family(socket.slot.has(LocalFlags::IPV6), remote)?;
    check_family(socket, remote)?;
    send(
        socket,
        Header::with_remote(Address::Ip(remote)),
        message,
        call_flags,
    )
}

/// Stores the current millisecond in `last_time`, and returns whether that changed its value.
fn is_first_this_millisecond(last_time: &AtomicU64) -> bool {
    let now = daemon::time().as_millis() as u64;
    last_time.swap(now, Relaxed) != now
}

/// Whether the socket's port is already bound on the node. The slot's flags suffice only for a
/// private socket, which no other holder can have changed.
fn is_on_node(socket: Socket) -> bool {
    match socket.slot.is_private() {
        true => {
            socket.slot.state() == State::UdpWithCompanion && socket.slot.has(LocalFlags::ON_NODE)
        }
        false => Companion::of(socket.slot)
            .is_some_and(|companion| flags::load(companion.fd()) & flags::ON_NODE != 0),
    }
}

/// Sends a message that has no address, if the socket is connected through the node, or if the
/// message continues a datagram for the node that was started with `MSG_MORE` or `UDP_CORK`.
/// Otherwise returns `PassThrough`.
pub fn send_to_peer(socket: Socket, message: &Outgoing, call_flags: c_int) -> Result<isize> {
    if !socket.slot.has(LocalFlags::CORKED) {
        let companion = Companion::of(socket.slot).ok_or(CallError::PassThrough)?;
        let is_connected = match socket.slot.is_private() {
            // The drop filter is attached exactly while the socket is connected through the node.
            true => socket.slot.has(LocalFlags::FILTERED),
            false => flags::load(companion.fd()) & flags::CONNECTED != 0,
        };
        if !is_connected {
            return Err(CallError::PassThrough);
        }
        // Errors arrive asynchronously anyway, so a fast sender checks for one only once a
        // millisecond.
        if is_first_this_millisecond(&socket.slot.errors_checked_at) {
            datagram::take_error(companion.fd(), companion.key()).map_or(Ok(()), fail)?;
        }
    }
    send(socket, Header::default(), message, call_flags)
}

/// Sends `message` to the node, split into several datagrams if it asks for `UDP_SEGMENT`.
fn send(
    socket: Socket,
    mut header: Header,
    message: &Outgoing,
    call_flags: c_int,
) -> Result<isize> {
    let len = message.len()?;
    if len > Header::MAX_DATA {
        return fail(libc::EMSGSIZE);
    } else if call_flags & libc::MSG_OOB != 0 {
        return fail(libc::EOPNOTSUPP);
    }
    let option = |name| match socket.slot.has(LocalFlags::UDP_OPTIONS) {
        true => kernel::int_option(socket.fd, IPPROTO_UDP, name).unwrap_or(0) as usize,
        false => 0,
    };
    header.has_more = call_flags & libc::MSG_MORE != 0 || option(UDP_CORK) != 0;
    ancillary::read_header_fields(socket, message, &mut header)?;
    let size_in_message = (message
        .control_messages()
        .find(|(kind, _)| *kind == (IPPROTO_UDP, UDP_SEGMENT)))
    .and_then(|(_, data)| Some(u16::from_ne_bytes(*data.first_chunk()?).into()));
    // A size of 0 means one datagram. `max(1)` makes the loop run once for an empty datagram.
    let segment_size = match size_in_message.unwrap_or_else(|| option(UDP_SEGMENT)) {
        0 => len.max(1),
        segment_size => segment_size,
    };
    for start in (0..len.max(1)).step_by(segment_size) {
        match send_one(
            socket,
            &header,
            message,
            start..len.min(start + segment_size),
            call_flags,
        ) {
            // The kernel's UDP never reports a partial send of segments, so neither does this.
            // Treat the remaining segments as lost in the network.
            Err(WOULD_BLOCK) if start > 0 => break,
            sent => sent?,
        }
    }
    socket.slot.set_flags(LocalFlags::CORKED, header.has_more);
    Ok(len as isize)
}

/// Writes one datagram, the bytes of `message` in `range`, to the companion.
fn send_one(
    socket: Socket,
    header: &Header,
    message: &Outgoing,
    range: std::ops::Range<usize>,
    call_flags: c_int,
) -> Result<()> {
    let mut wait = None;
    loop {
        let companion = Companion::checked(socket).ok_or(CallError::Errno(libc::ENETDOWN))?;
        let (bytes, flags) = (
            header.to_bytes(companion.key()),
            libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL,
        );
        match message.send_with_header(companion.fd(), &bytes, range.clone(), flags) {
            Err(WOULD_BLOCK) => {}
            // The program has shut the socket down for writing.
            Err(CallError::Errno(libc::EPIPE)) if !kernel::has_hung_up(companion.fd()) => {
                return fail(libc::EPIPE);
            }
            Err(CallError::Errno(libc::EPIPE | libc::ECONNRESET)) => {
                companion::remove(socket.slot);
                return fail(libc::ENETDOWN);
            }
            sent => {
                return sent.inspect(|()| socket.slot.set_flags(LocalFlags::SEND_BLOCKED, false));
            }
        }
        if kernel::is_nonblocking(socket.fd, call_flags)? {
            socket.slot.set_flags(LocalFlags::SEND_BLOCKED, true);
            return Err(WOULD_BLOCK);
        }
        let writable = watch(companion.number(), libc::POLLOUT);
        drop(companion);
        let wait = match &mut wait {
            Some(wait) => wait,
            None => wait.insert(Wait::new(socket.fd, Timeout::Send)?),
        };
        // `until` takes two descriptors. The -1 leaves the second unused.
        wait.until([writable, watch(-1, 0)])?;
        socket.check_open()?;
    }
}

/// Fails if `address` is an IPv4 stand-in that the daemon has not leased to any host. Succeeds if
/// the daemon does not answer in time.
fn ensure_leased(address: IpAddr) -> Result<()> {
    if let IpAddr::V4(ipv4) = address.to_canonical() {
        let slot = &LEASED[ipv4.to_bits() as usize % LEASED.len()];
        if slot.load(Relaxed) != ipv4.to_bits() {
            match daemon::request_optional(&Request::Identify { address }) {
                Ok(_) => slot.store(ipv4.to_bits(), Relaxed),
                Err(daemon::UNANSWERED) => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(())
}

/// Receives from the kernel or the node, whichever has a datagram.
pub fn receive(socket: Socket, message: &mut Incoming, call_flags: c_int) -> Result<isize> {
    if call_flags & (libc::MSG_ERRQUEUE | libc::MSG_OOB) != 0 {
        return Err(CallError::PassThrough);
    }
    let nonblocking_flags = call_flags | libc::MSG_DONTWAIT;
    multiplex::take(socket, call_flags, |socket, side| {
        if side == Side::Node {
            return from_companion(socket, message, nonblocking_flags);
        }
        match message.receive(socket.fd, nonblocking_flags) {
            Err(WOULD_BLOCK) if side == Side::KernelAtEnd => {
                message.clear();
                Ok(0)
            }
            // The socket was closed by a call that bypassed the library, and this is another file.
            Err(CallError::Errno(libc::ENOTSOCK)) => Err(CallError::PassThrough),
            result => result,
        }
    })
}

/// Receives a datagram from the node. A companion that has hung up is removed, and the socket
/// continues with only the kernel's datagrams.
fn from_companion(socket: Socket, message: &mut Incoming, call_flags: c_int) -> Result<isize> {
    // Checking that the descriptor is still the same socket costs a system call, so in a burst the
    // check is made only once a millisecond.
    let companion = match is_first_this_millisecond(&socket.slot.identity_checked_at) {
        true => Companion::checked(socket),
        false => Companion::of(socket.slot),
    };
    let companion = companion.ok_or(WOULD_BLOCK)?;
    let Some((header, len)) =
        datagram::receive(companion.fd(), companion.key(), message, call_flags)?
    else {
        companion::remove(socket.slot);
        return Err(WOULD_BLOCK);
    };
    let is_ipv6 = socket.slot.has(LocalFlags::IPV6);
    if let Some(remote) = header.remote.filter(|_| message.wants_name()) {
        // The 0 is the IPX packet type, which is unused for an IP address.
        message.set_name(
            Address::Ip(daemon::as_ip(remote, is_ipv6, Role::Inbound)?),
            0,
        )?;
    }
    if let Some(local) = header.local.filter(|_| message.wants_control())
        && let requested @ 1.. = flags::field(flags::load(companion.fd()), flags::ANCILLARY)
    {
        ancillary::append(
            message,
            requested,
            &header,
            daemon::as_ip(local, is_ipv6, Role::Outbound)?,
        );
    }
    Ok(len)
}

fn has_kernel_datagram(socket: Socket) -> bool {
    match kernel::events(socket.fd, PollFlags::IN | PollFlags::RDHUP) {
        // A socket that is shut down is always readable, so ask for the next datagram's length
        // instead.
        events if events.contains(PollFlags::RDHUP) => {
            rustix::io::ioctl_fionread(socket.fd) != Ok(0)
        }
        events => events.contains(PollFlags::IN),
    }
}

/// `FIONREAD`: the length of the next datagram, if the next receive will take it from the node.
/// Otherwise returns `PassThrough`, so that the kernel answers.
pub fn next_len(socket: Socket) -> Result<usize> {
    let companion = Companion::checked(socket).ok_or(CallError::PassThrough)?;
    let is_next = prefers_node(socket.slot) || !has_kernel_datagram(socket);
    let next = is_next
        .then(|| datagram::peek(companion.fd(), companion.key()))
        .flatten();
    // `true` says that nothing was consumed, so the next receive gets the same datagram.
    record_source(socket.slot, next.is_some(), true);
    next.map(|(_, len)| len).ok_or(CallError::PassThrough)
}
