//! `connect` on a TCP or SPX socket: replaces it by a pair, and puts it back if the attempt fails.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::{Address, Descriptor, Kind, Local, Open, Setting, SocketKey, Spec, pair};
use rustix::net::sockopt::Timeout;
use rustix::net::{Shutdown, SocketType};

use super::swap::{self, Replacement};
use super::{blank, flags, join, options, resolve, settings, stream};
use crate::base::edge::{Result, Stop, fail};
use crate::base::kernel::{self, KernelSocket};
use crate::process::hidden;
use crate::process::table::{Marks, Socket, State};
use crate::process::wait::Wait;

/// `TCP_CLOSE`, the first byte of `TCP_INFO` on a socket that is free to connect.
const CLOSED: u8 = 7;

/// What a TCP socket of the kernel's is. Of one that nothing has been done to, the table knows.
pub fn known_tcp(socket: Socket) -> Option<KernelSocket> {
    let slot = socket.slot;
    let address = match slot.has(Marks::IPV6) {
        true => (Ipv6Addr::UNSPECIFIED, 0).into(),
        false => (Ipv4Addr::UNSPECIFIED, 0).into(),
    };
    let kernel = KernelSocket {
        protocol: libc::IPPROTO_TCP,
        address,
        v6_only: false,
    };
    (slot.state() == State::KernelTcp && slot.is_private() && !slot.has(Marks::BOUND))
        .then_some(kernel)
}

/// Connects a TCP socket of the kernel's to one of the node's peers.
pub fn to_ip(socket: Socket, kernel: KernelSocket, remote: SocketAddr) -> Result<()> {
    // The kernel refuses these without a look at the address.
    if kernel.address.is_ipv6() != remote.is_ipv6()
        || known_tcp(socket).is_none()
            && kernel::option(socket.fd, libc::IPPROTO_TCP, libc::TCP_INFO, CLOSED)? != CLOSED
    {
        return Err(Stop::NotOurs);
    }
    if !join::can_join(&kernel) || kernel.v6_only && remote.ip().to_canonical().is_ipv4() {
        return fail(libc::ENETUNREACH);
    }
    // It has been a listener, and its companion would be in the way.
    if socket.slot.state() == State::Listener {
        return fail(libc::EISCONN);
    }
    socket.slot.mark(Marks::IPV6, remote.is_ipv6());
    socket.slot.set_state(State::KernelTcp);
    start(socket, kernel.local(), Address::Ip(remote), 0)
}

/// Replaces a kernel socket by a connection that starts with `first_flags`, and waits if it should.
pub fn start(socket: Socket, local: Local, remote: Address, first_flags: u64) -> Result<()> {
    let (slot, open) = (
        socket.slot,
        Open {
            settings: settings::of(socket),
            ..Open::new(SocketKey::random(), Spec::Connection { local, remote })
        },
    );
    let (is_nonblocking, send_buffer) = (
        swap::is_nonblocking(socket)?,
        settings::send_buffer(&open.settings),
    );
    let has_timeout = !slot.is_private() || slot.has(Marks::TIMEOUTS);
    // After a failure the program may try another address, with all that it has set up.
    let is_worth_keeping = has_timeout
        || slot.has(Marks::BOUND)
        || !open.settings.is_empty()
        || slot.state() == State::Blank;
    let original = (!is_nonblocking && is_worth_keeping)
        .then(|| hidden::copy(socket.fd).ok())
        .flatten();
    let old_state = slot.state();
    let (key, is_private) = (open.key, slot.is_private());
    let first_flags = flags::with_field(
        first_flags,
        flags::IN_PROGRESS,
        (is_nonblocking && !is_private).into(),
    );

    Replacement {
        open,
        state: match remote {
            Address::Spx(_) => State::Labelled,
            _ => State::Stream,
        },
        flags: flags::with_field(
            first_flags,
            flags::SEND_BUFFER,
            send_buffer.unwrap_or(0) as u64,
        ),
        holds_port: matches!(local, Local::Ip { .. }) && local.port() != 0,
    }
    .carry_out(socket)?;
    slot.key.store(key.0, Relaxed);
    slot.mark(Marks::ESTABLISHED, false);
    slot.mark(Marks::IN_PROGRESS, is_nonblocking && is_private);
    slot.mark(Marks::AWAITS_USUAL_BUFFER, send_buffer.is_none());
    if is_nonblocking {
        return fail(libc::EINPROGRESS);
    }
    let wait = match has_timeout {
        true => Wait::new(socket.fd, Timeout::Send)?,
        false => Wait::forever(),
    };
    let has_hung_up = wait_for_handshake(socket, &wait).inspect_err(|_| {
        if socket.check_open().is_ok() {
            flags::set(socket.fd, flags::IN_PROGRESS, true);
        }
    })?;
    if has_hung_up && let Some(errno) = stream::connect_failure(socket.fd) {
        return put_back(socket, original.map(|original| (original, old_state))).and(fail(errno));
    }
    pair::widen(socket.fd, send_buffer)?;
    slot.mark(Marks::ESTABLISHED, true);
    Ok(())
}

fn wait_for_handshake(socket: Socket, wait: &Wait) -> Result<bool> {
    stream::wait_for_handshake(socket, wait).map_err(|stop| match stop {
        Stop::Fail(libc::EAGAIN) => Stop::Fail(libc::EINPROGRESS),
        stop => stop,
    })
}

/// `connect` on a socket that has been replaced. Some programs call it to learn how the first call went.
pub fn again(socket: Socket) -> Result<()> {
    if stream::is_connecting(socket) {
        if kernel::is_nonblocking(socket.fd, 0)? {
            return fail(libc::EALREADY);
        }
        wait_for_handshake(socket, &Wait::new(socket.fd, Timeout::Send)?)?;
    }
    let was_in_progress =
        socket.slot.has(Marks::IN_PROGRESS) || flags::of(socket.fd) & flags::IN_PROGRESS != 0;
    socket.slot.mark(Marks::IN_PROGRESS, false);
    flags::set(socket.fd, flags::IN_PROGRESS, false);
    match (was_in_progress, kernel::has_hung_up(socket.fd)) {
        (false, _) => return fail(libc::EISCONN),
        (true, false) => return Ok(()),
        (true, true) => {}
    }
    // As in the kernel, a failure is told once, and then the socket can try again.
    let errno = Some(stream::take_error(socket)).filter(|&errno| errno != 0);
    put_back(socket, None).and(fail(errno.unwrap_or(libc::ECONNABORTED)))
}

/// `connect` with `AF_UNSPEC`: resets the connection, and leaves the socket free to make another.
pub fn dissolve(socket: Socket) -> Result<()> {
    let reset_on_close = Setting {
        level: libc::SOL_SOCKET,
        name: libc::SO_LINGER,
        value: 0,
    };
    options::keep(resolve::label(socket)?.key, reset_on_close);
    let _ = stream::shutdown(socket, Shutdown::Both);
    put_back(socket, None)
}

/// Puts the kernel's socket back in the place of a pair, or else a new one like it.
fn put_back(socket: Socket, original: Option<(Descriptor, State)>) -> Result<()> {
    if let Some((original, state)) = original {
        // This takes back the sign to its copies.
        let _ = rustix::net::connect_unspec(&original);
        return swap::replace(socket, original.as_fd(), state);
    }
    let local = match resolve::label(socket)?.kind {
        Kind::Outgoing { local, .. } => local,
        Kind::Accepted { local, .. } => Local::from(local).with_port(0),
        _ => return Ok(()),
    };
    let (new, state) = match local {
        Local::Ip { address, v6_only } => {
            let new = kernel::new_socket(address.is_ipv6(), SocketType::STREAM)?;
            if v6_only {
                rustix::net::sockopt::set_ipv6_v6only(&new, true)?;
            }
            if address.port() != 0 {
                let _ = rustix::net::bind(&new, &address);
            }
            (new, State::KernelTcp)
        }
        Local::Direct(binding) if binding.scope == ipxaddress::Scope::Unspec => (
            blank::create(libc::AF_UNSPEC, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0)?,
            State::Blank,
        ),
        Local::Spx(_) => (
            blank::create(libc::AF_IPX, libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC, 0)?,
            State::Blank,
        ),
        _ => (
            blank::create(libc::AF_IPX, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0)?,
            State::Blank,
        ),
    };
    swap::copy_signalling(socket.fd, new.as_fd())?;
    swap::copy_timeouts(socket.fd, new.as_fd())?;
    swap::replace(socket, new.as_fd(), state)
}
