//! When a kernel socket serves the node's peers too, and what its companion then is.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::{Address, Reply, Request, Spec};

use crate::process::table::{LocalFlags, Socket, State};
use crate::process::{daemon, policy};
use crate::sockets::companion::{self, Companion, ports};
use crate::sys::kernel::{self, KernelSocket};
use crate::sys::result::{CallError, Result};

/// Whether the node's peers could reach a socket with this address.
pub fn is_reachable_from_node(kernel: &KernelSocket) -> bool {
    kernel.is_wildcard() || daemon::is_node_address(kernel.address.ip())
}

pub fn datagram_spec(fd: BorrowedFd, kernel: &KernelSocket, peer: Option<SocketAddr>) -> Spec {
    Spec::Datagram {
        local: kernel.local(),
        is_published: policy::get().publishes(kernel.address.port()),
        is_shared: kernel::shares_port(fd, libc::IPPROTO_UDP),
        peer: peer.map(Address::Ip),
    }
}

/// `bind` on an IP socket. `kernel_bind` makes the program's own call.
pub fn bind(
    socket: Socket,
    address: SocketAddr,
    kernel_bind: impl Fn() -> Result<()>,
) -> Result<()> {
    let unbound = KernelSocket::of(socket.fd)?;
    policy::check(address.ip())?;
    policy::bind_to_loopback(socket.fd)?;
    socket.slot.set_flags(LocalFlags::BOUND, true);
    let wanted = KernelSocket { address, ..unbound };
    let identify = Request::Identify {
        address: address.ip(),
    };
    let is_own = daemon::is_node_address(address.ip())
        && matches!(
            daemon::request(&identify),
            Ok(Reply::Host { is_local: true, .. })
        );
    let may_serve_node = (is_own || wanted.is_wildcard())
        && unbound.address.port() == 0
        && unbound.address.is_ipv6() == address.is_ipv6();
    let bind = || match wanted.protocol {
        // It may yet be a client's, as libnfs's are. So it joins only at `listen`.
        libc::IPPROTO_TCP if may_serve_node => {
            ports::bind_tcp(socket.fd, address.port(), &kernel_bind)
        }
        libc::IPPROTO_UDP if may_serve_node => bind_udp(socket, wanted, &kernel_bind),
        _ => kernel_bind(),
    };
    match is_own {
        true => with_free_bind(socket.fd, bind),
        false => bind(),
    }
}

/// The kernel does not have the node's address, but can be made to remember it.
pub fn with_free_bind(fd: BorrowedFd, bind: impl FnOnce() -> Result<()>) -> Result<()> {
    let free_bind = |on: c_int| kernel::set_option(fd, libc::IPPROTO_IP, libc::IP_FREEBIND, on);
    if kernel::is_on(fd, libc::IPPROTO_IP, libc::IP_FREEBIND) {
        return bind();
    }
    free_bind(1)?;
    let result = bind();
    free_bind(0).and(result)
}

/// Notes which addresses a UDP socket can talk to.
pub fn note_family(socket: Socket, kernel: &KernelSocket) {
    let is_bound_to_ipv6 = !kernel.is_wildcard() && kernel.address.ip().to_canonical().is_ipv6();
    socket
        .slot
        .set_flags(LocalFlags::IPV6, kernel.address.is_ipv6());
    socket
        .slot
        .set_flags(LocalFlags::NO_IPV4, kernel.v6_only || is_bound_to_ipv6);
}

fn bind_udp(
    socket: Socket,
    wanted: KernelSocket,
    kernel_bind: impl Fn() -> Result<()>,
) -> Result<()> {
    note_family(socket, &wanted);
    if wanted.address.port() == 0 {
        return bind_any_udp_port(socket, kernel_bind, None)
            .or_else(|error| continue_without_node(socket, &wanted, error));
    }
    // The node comes first, since a `bind` in the kernel cannot be undone.
    let join = || {
        companion::set(
            socket,
            State::UdpWithCompanion,
            datagram_spec(socket.fd, &wanted, None),
        )
    };
    match join() {
        Ok(()) => kernel_bind()
            .inspect_err(|_| _ = companion::set(socket, State::UdpWithCompanion, Spec::Idle)),
        // The daemon wants to see that the kernel allows the port.
        Err(CallError::Errno(libc::EACCES)) => kernel_bind()
            .and_then(|()| join().or_else(|error| continue_without_node(socket, &wanted, error))),
        Err(error) => continue_without_node(socket, &wanted, error).and_then(|()| kernel_bind()),
    }
}

/// Has the kernel choose a port until it is one that the node has free as well.
pub fn bind_any_udp_port(
    socket: Socket,
    kernel_bind: impl Fn() -> Result<()>,
    peer: Option<SocketAddr>,
) -> Result<()> {
    for _ in 0..ports::TRIES {
        kernel_bind()?;
        let spec = datagram_spec(socket.fd, &KernelSocket::of(socket.fd)?, peer);
        match companion::set(socket, State::UdpWithCompanion, spec) {
            // That gives back a port which the kernel chose.
            Err(CallError::Errno(libc::EADDRINUSE)) => rustix::net::connect_unspec(socket.fd)?,
            joined => return joined,
        }
    }
    Err(CallError::Errno(libc::EADDRINUSE))
}

/// `listen` on an IP socket.
pub fn listen(socket: Socket, backlog: c_int) -> Result<()> {
    let before = KernelSocket::of(socket.fd)?;
    policy::bind_to_loopback(socket.fd)?;
    if before.protocol != libc::IPPROTO_TCP {
        return Err(CallError::PassThrough);
    }
    let kernel_listen = || Ok(rustix::net::listen(socket.fd, backlog)?);
    match before.address.port() == 0 && is_reachable_from_node(&before) {
        true => ports::take_any_port(socket.fd, kernel_listen)?,
        false => kernel_listen()?,
    }
    socket.slot.set_flags(LocalFlags::BOUND, true);
    // Only now is it sure to have a port.
    let kernel = KernelSocket::of(socket.fd)?;
    let Some(spec) = listener_spec(&kernel, backlog) else {
        socket.slot.change_state(State::KernelTcp, State::Unmanaged);
        return Ok(());
    };
    companion::set(socket, State::ListenerWithCompanion, spec)
        .or_else(|error| continue_without_node(socket, &kernel, error))
        // That makes the kernel's socket stop listening again.
        .inspect_err(|_| _ = rustix::net::shutdown(socket.fd, rustix::net::Shutdown::Read))
}

fn listener_spec(kernel: &KernelSocket, backlog: c_int) -> Option<Spec> {
    let spec = Spec::Listener {
        local: kernel.local(),
        backlog: backlog as u32,
    };
    (is_reachable_from_node(kernel) && policy::get().publishes(kernel.address.port()))
        .then_some(spec)
}

/// Lets a server that could not join the node go on with the kernel's socket alone, if it should.
fn continue_without_node(socket: Socket, kernel: &KernelSocket, error: CallError) -> Result<()> {
    match error {
        // Of the listeners that share a port, the first has the node's clients.
        CallError::Errno(libc::EADDRINUSE) if kernel::shares_port(socket.fd, kernel.protocol) => {}
        // Likewise of those that each serve one device. `--only-ipx` binds them all to loopback.
        CallError::Errno(libc::EADDRINUSE)
            if !policy::get().only_ipx
                && kernel::is_on(socket.fd, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX) => {}
        // It is the host's own address on a subnet that the node is on too.
        CallError::Errno(libc::EADDRNOTAVAIL) if daemon::is_node_address(kernel.address.ip()) => {}
        CallError::Errno(libc::ENETDOWN | libc::EMFILE | libc::ENFILE | libc::EPROTO)
        | daemon::UNANSWERED
            if !daemon::is_stand_in(kernel.address.ip()) =>
        {
            policy::warn_of_no_daemon(kernel.address.port());
        }
        error => return Err(error),
    }
    note_refusal(socket, error);
    Ok(())
}

fn note_refusal(socket: Socket, error: CallError) {
    let slot = socket.slot;
    match error {
        CallError::Errno(libc::EADDRINUSE | libc::EADDRNOTAVAIL | libc::EACCES)
        | CallError::PassThrough => {
            let _ = slot.change_state(State::KernelTcp, State::Unmanaged)
                || slot.change_state(State::KernelUdp, State::Unmanaged);
        }
        _ => retry_later(socket),
    }
}

/// Has a later use of the socket ask the daemon again, but not within this second.
pub fn retry_later(socket: Socket) {
    socket.slot.note_copy();
    socket.slot.retry_at.store(daemon::seconds() + 1, Relaxed);
}

/// Whether the daemon may be asked about the socket now.
pub fn may_retry(socket: Socket) -> bool {
    let retry_at = socket.slot.retry_at.load(Relaxed);
    retry_at == 0 || retry_at != daemon::seconds() + 1
}

/// Gives a companion to a listener that another holder has made one, or whose daemon was away.
#[inline(never)]
pub fn synchronize_listener(socket: Socket) {
    let find = || {
        let spec = listener_spec(&KernelSocket::of(socket.fd)?, libc::SOMAXCONN);
        companion::find_or_open(
            socket,
            State::ListenerWithCompanion,
            spec.ok_or(CallError::PassThrough)?,
        )
    };
    if may_retry(socket)
        && let Err(error) = find()
    {
        note_refusal(socket, error);
    }
}

/// Gives one to a UDP socket that is about to be read, if another holder or thread could bring it to
/// the node. Until then the companion may be idle, but it is there to be waited on.
#[inline(never)]
pub fn synchronize_udp(socket: Socket) {
    let find = || {
        let kernel = Some(KernelSocket::of(socket.fd)?)
            .filter(is_reachable_from_node)
            .ok_or(CallError::PassThrough)?;
        note_family(socket, &kernel);
        // A socket that has only sent over IP has a port, but no wish for the node's datagrams.
        let spec = match kernel.address.port() != 0 && socket.slot.has(LocalFlags::BOUND) {
            true => datagram_spec(socket.fd, &kernel, None),
            false => Spec::Idle,
        };
        companion::find_or_open(socket, State::UdpWithCompanion, spec)
    };
    if may_retry(socket)
        && let Err(error) = find()
    {
        note_refusal(socket, error);
    }
}

/// Stops a listener's companion, and resets the connections that wait in it.
pub fn stop_listening(socket: Socket) {
    let _ = companion::set(socket, State::ListenerWithCompanion, Spec::Idle);
    if let Some(companion) = Companion::of(socket.slot) {
        let flags = rustix::net::RecvFlags::DONTWAIT;
        while matches!(
            rustix::net::recv(companion.fd(), &mut [0], flags),
            Ok((1, _))
        ) {}
    }
}
