//! `bind` and `listen` on IP sockets: decides whether a socket also serves the node's peers, and
//! sets up its companion.
//!
//! The [crate root](crate) defines *node*, *companion* and *stand-in*.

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
    kernel.is_wildcard() || daemon::is_routed_through_node(kernel.address.ip())
}

/// The configuration to send to the daemon for the companion of a UDP socket.
pub fn datagram_spec(fd: BorrowedFd, kernel: &KernelSocket, peer: Option<SocketAddr>) -> Spec {
    Spec::Datagram {
        local: kernel.local(),
        is_published: policy::get().publishes(kernel.address.port()),
        is_shared: kernel::shares_port(fd, libc::IPPROTO_UDP),
        peer: peer.map(Address::Ip),
    }
}

/// `bind` on an IP socket. `kernel_bind` passes the intercepted call on to the kernel.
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
    let is_nodes_own_address = daemon::is_routed_through_node(address.ip())
        && matches!(
            daemon::request(&identify),
            Ok(Reply::Host { is_local: true, .. })
        );
    // A socket that is already bound, or an address of the wrong family, must get the kernel's
    // error, even if the port is also in use on the node.
    let is_valid = unbound.address.port() == 0
        && unbound.address.is_ipv6() == address.is_ipv6()
        && !(unbound.v6_only && address.ip().to_canonical().is_ipv4());
    let may_serve_node = is_valid && (is_nodes_own_address || wanted.is_wildcard());
    let bind = || match wanted.protocol {
        // A bound TCP socket may still become a client, as libnfs's do. So it gets a companion only
        // at `listen`.
        libc::IPPROTO_TCP if may_serve_node => {
            ports::bind_tcp(socket.fd, address.port(), &kernel_bind)
        }
        libc::IPPROTO_UDP if may_serve_node => bind_udp(socket, wanted, &kernel_bind),
        _ => kernel_bind(),
    };
    match is_nodes_own_address {
        true => with_free_bind(socket.fd, bind)?,
        false => bind()?,
    }
    (socket.slot).set_flags(LocalFlags::ADDRESS_BOUND, !wanted.is_wildcard());
    Ok(())
}

/// Runs `bind` with `IP_FREEBIND` set, so that the kernel accepts the node's address although no
/// interface has it.
pub fn with_free_bind(fd: BorrowedFd, bind: impl FnOnce() -> Result<()>) -> Result<()> {
    let free_bind = |on: c_int| kernel::set_option(fd, libc::IPPROTO_IP, libc::IP_FREEBIND, on);
    if kernel::is_on(fd, libc::IPPROTO_IP, libc::IP_FREEBIND) {
        return bind();
    }
    free_bind(1)?;
    let result = bind();
    free_bind(0).and(result)
}

/// Records which address families a UDP socket can talk to.
pub fn record_family(socket: Socket, kernel: &KernelSocket) {
    let is_bound_to_ipv6 = !kernel.is_wildcard() && kernel.address.ip().to_canonical().is_ipv6();
    socket
        .slot
        .set_flags(LocalFlags::IPV6, kernel.address.is_ipv6());
    socket
        .slot
        .set_flags(LocalFlags::NO_IPV4, kernel.v6_only || is_bound_to_ipv6);
}

/// Binds a UDP socket both in the kernel and on the node. `wanted` describes the socket as it will
/// be after the `bind`.
fn bind_udp(
    socket: Socket,
    wanted: KernelSocket,
    kernel_bind: impl Fn() -> Result<()>,
) -> Result<()> {
    record_family(socket, &wanted);
    if wanted.address.port() == 0 {
        return bind_any_udp_port(socket, kernel_bind, None)
            .or_else(|error| continue_without_node(socket, &wanted, error));
    }
    // Bind on the node first, because a `bind` in the kernel cannot be undone.
    let bind_on_node = || {
        companion::set(
            socket,
            State::UdpWithCompanion,
            datagram_spec(socket.fd, &wanted, None),
        )
    };
    match bind_on_node() {
        Ok(()) => kernel_bind()
            .inspect_err(|_| _ = companion::set(socket, State::UdpWithCompanion, Spec::Idle)),
        // For a port under 1024, the daemon needs the bound kernel socket as proof that the port is
        // allowed, so the order is reversed.
        Err(CallError::Errno(libc::EACCES)) => kernel_bind().and_then(|()| {
            bind_on_node().or_else(|error| continue_without_node(socket, &wanted, error))
        }),
        Err(error) => continue_without_node(socket, &wanted, error).and_then(|()| kernel_bind()),
    }
}

/// Lets the kernel choose ephemeral ports until one is free on the node too, and binds that port on
/// the node. With `peer`, the companion is also connected to that peer.
pub fn bind_any_udp_port(
    socket: Socket,
    kernel_bind: impl Fn() -> Result<()>,
    peer: Option<SocketAddr>,
) -> Result<()> {
    for _ in 0..ports::TRIES {
        kernel_bind()?;
        let spec = datagram_spec(socket.fd, &KernelSocket::of(socket.fd)?, peer);
        match companion::set(socket, State::UdpWithCompanion, spec) {
            // Disconnecting releases a port that the kernel chose.
            Err(CallError::Errno(libc::EADDRINUSE)) => rustix::net::connect_unspec(socket.fd)?,
            bound => return bound,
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
    // An unbound socket gets its port only in `listen`, so read the address again.
    let kernel = KernelSocket::of(socket.fd)?;
    let Some(spec) = listener_spec(&kernel, backlog) else {
        socket.slot.change_state(State::KernelTcp, State::Unmanaged);
        return Ok(());
    };
    companion::set(socket, State::ListenerWithCompanion, spec)
        .or_else(|error| continue_without_node(socket, &kernel, error))
        // Undo the kernel's `listen`.
        .inspect_err(|_| _ = rustix::net::shutdown(socket.fd, rustix::net::Shutdown::Read))
}

/// The configuration to send to the daemon for the companion of a listener. Returns `None` if the
/// listener is to serve only IP, because of its address or because `--publish` omits its port.
fn listener_spec(kernel: &KernelSocket, backlog: c_int) -> Option<Spec> {
    let spec = Spec::Listener {
        local: kernel.local(),
        backlog: backlog as u32,
    };
    (is_reachable_from_node(kernel) && policy::get().publishes(kernel.address.port()))
        .then_some(spec)
}

/// Handles a failure to put a server on the node. Returns `Ok` if the server should continue with
/// only its kernel socket.
fn continue_without_node(socket: Socket, kernel: &KernelSocket, error: CallError) -> Result<()> {
    match error {
        // Of the listeners that share a port, only the first gets the node's clients.
        CallError::Errno(libc::EADDRINUSE) if kernel::shares_port(socket.fd, kernel.protocol) => {}
        // The same holds for sockets that share a port because each is bound to its own interface
        // (`SO_BINDTODEVICE`). This case does not apply under `--only-ipx`, where the library
        // itself binds every socket to the loopback interface.
        CallError::Errno(libc::EADDRINUSE)
            if !policy::get().only_ipx
                && kernel::is_on(socket.fd, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX) => {}
        // The address belongs to a Linux interface and not to the node, but lies in a subnet on
        // which the node runs IPv4 (a link's `ipv4=`).
        CallError::Errno(libc::EADDRNOTAVAIL)
            if daemon::is_routed_through_node(kernel.address.ip()) => {}
        // The daemon is unavailable, or descriptors have run out. The server can still serve IP
        // clients, unless it is bound to a stand-in.
        CallError::Errno(libc::ENETDOWN | libc::EMFILE | libc::ENFILE | libc::EPROTO)
        | daemon::UNANSWERED
            if !daemon::is_stand_in(kernel.address.ip()) =>
        {
            policy::warn_ip_only(kernel.address.port());
        }
        error => return Err(error),
    }
    record_refusal(socket, error);
    Ok(())
}

/// Records that the socket got no companion. After a permanent error the library leaves the socket
/// to the kernel. After any other error, a later call asks the daemon again.
fn record_refusal(socket: Socket, error: CallError) {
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

/// Makes a later call on the socket ask the daemon again, but not within the current second.
pub fn retry_later(socket: Socket) {
    // `identify` does not synchronise a socket that is marked as private.
    socket.slot.clear_private();
    socket.slot.retry_at.store(daemon::seconds() + 1, Relaxed);
}

/// Whether the daemon may be asked about the socket now.
pub fn may_retry(socket: Socket) -> bool {
    let retry_at = socket.slot.retry_at.load(Relaxed);
    // Only the second in which the request failed is excluded. The test is for equality, so that
    // setting the clock back cannot delay the retry.
    retry_at == 0 || retry_at != daemon::seconds() + 1
}

/// Gives a companion to a socket on which another [holder](crate::sockets::identify) called
/// `listen`, or that started listening while the daemon was not running.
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
        record_refusal(socket, error);
    }
}

/// Gives a companion to a UDP socket that is about to be read, because another holder or thread may
/// bind the socket or send to the node, or may have done so. For an unbound socket the companion is
/// idle ([`Spec::Idle`]): it has no port on the node, but a blocking call can already wait on it.
#[inline(never)]
pub fn synchronize_udp(socket: Socket) {
    let find = || {
        let kernel = Some(KernelSocket::of(socket.fd)?)
            .filter(is_reachable_from_node)
            .ok_or(CallError::PassThrough)?;
        record_family(socket, &kernel);
        // A socket that has only sent over IP has an ephemeral port, but has not asked to receive
        // from the node.
        let spec = match kernel.address.port() != 0 && socket.slot.has(LocalFlags::BOUND) {
            true => datagram_spec(socket.fd, &kernel, None),
            false => Spec::Idle,
        };
        companion::find_or_open(socket, State::UdpWithCompanion, spec)
    };
    if may_retry(socket)
        && let Err(error) = find()
    {
        record_refusal(socket, error);
    }
}

/// Stops a listener's companion, and resets the connections that wait in it.
pub fn stop_listening(socket: Socket) {
    let _ = companion::set(socket, State::ListenerWithCompanion, Spec::Idle);
    if let Some(companion) = Companion::of(socket.slot) {
        // Each queued message carries a connection's descriptor. Reading the message without a
        // control buffer closes that descriptor, which resets the connection.
        let flags = rustix::net::RecvFlags::DONTWAIT;
        while matches!(
            rustix::net::recv(companion.fd(), &mut [0], flags),
            Ok((1, _))
        ) {}
    }
}
