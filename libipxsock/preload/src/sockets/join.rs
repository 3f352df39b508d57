//! When a kernel socket serves the node's peers too, and what its companion then is.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::{Address, Reply, Request, Spec};

use super::companion::{self, Companion};
use super::ports;
use crate::base::edge::{Result, Stop};
use crate::base::kernel::{self, KernelSocket};
use crate::process::table::{Marks, Socket, State};
use crate::process::{policy, session};

/// Whether the node's peers could reach a socket with this address.
pub fn can_join(kernel: &KernelSocket) -> bool {
    kernel.is_wildcard() || session::is_the_nodes(kernel.address.ip())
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
    policy::confine(socket.fd)?;
    socket.slot.mark(Marks::BOUND, true);
    let wanted = KernelSocket { address, ..unbound };
    let identify = Request::Identify {
        address: address.ip(),
    };
    let is_own = session::is_the_nodes(address.ip())
        && matches!(
            session::ask(&identify),
            Ok(Reply::Host { is_local: true, .. })
        );
    let may_join = (is_own || wanted.is_wildcard())
        && unbound.address.port() == 0
        && unbound.address.is_ipv6() == address.is_ipv6();
    let bind = || match wanted.protocol {
        // It may yet be a client's, as libnfs's are. So it joins only at `listen`.
        libc::IPPROTO_TCP if may_join => ports::bind_tcp(socket.fd, address.port(), &kernel_bind),
        libc::IPPROTO_UDP if may_join => bind_udp(socket, wanted, &kernel_bind),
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
    socket.slot.mark(Marks::IPV6, kernel.address.is_ipv6());
    socket
        .slot
        .mark(Marks::NO_IPV4, kernel.v6_only || is_bound_to_ipv6);
}

fn bind_udp(
    socket: Socket,
    wanted: KernelSocket,
    kernel_bind: impl Fn() -> Result<()>,
) -> Result<()> {
    note_family(socket, &wanted);
    if wanted.address.port() == 0 {
        return bind_any_udp_port(socket, kernel_bind, None)
            .or_else(|stop| go_without(socket, &wanted, stop));
    }
    // The node comes first, since a `bind` in the kernel cannot be undone.
    let join = || companion::set(socket, State::Udp, datagram_spec(socket.fd, &wanted, None));
    match join() {
        Ok(()) => kernel_bind().inspect_err(|_| _ = companion::set(socket, State::Udp, Spec::Idle)),
        // The daemon wants to see that the kernel allows the port.
        Err(Stop::Fail(libc::EACCES)) => {
            kernel_bind().and_then(|()| join().or_else(|stop| go_without(socket, &wanted, stop)))
        }
        Err(stop) => go_without(socket, &wanted, stop).and_then(|()| kernel_bind()),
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
        match companion::set(socket, State::Udp, spec) {
            // That gives back a port which the kernel chose.
            Err(Stop::Fail(libc::EADDRINUSE)) => rustix::net::connect_unspec(socket.fd)?,
            joined => return joined,
        }
    }
    Err(Stop::Fail(libc::EADDRINUSE))
}

/// `listen` on an IP socket.
pub fn listen(socket: Socket, backlog: c_int) -> Result<()> {
    let before = KernelSocket::of(socket.fd)?;
    policy::confine(socket.fd)?;
    if before.protocol != libc::IPPROTO_TCP {
        return Err(Stop::NotOurs);
    }
    let kernel_listen = || Ok(rustix::net::listen(socket.fd, backlog)?);
    match before.address.port() == 0 && can_join(&before) {
        true => ports::take_any_port(socket.fd, kernel_listen)?,
        false => kernel_listen()?,
    }
    socket.slot.mark(Marks::BOUND, true);
    // Only now is it sure to have a port.
    let kernel = KernelSocket::of(socket.fd)?;
    let Some(spec) = listener_spec(&kernel, backlog) else {
        socket.slot.change_state(State::KernelTcp, State::Raw);
        return Ok(());
    };
    companion::set(socket, State::Listener, spec)
        .or_else(|stop| go_without(socket, &kernel, stop))
        // That makes the kernel's socket stop listening again.
        .inspect_err(|_| _ = rustix::net::shutdown(socket.fd, rustix::net::Shutdown::Read))
}

fn listener_spec(kernel: &KernelSocket, backlog: c_int) -> Option<Spec> {
    let spec = Spec::Listener {
        local: kernel.local(),
        backlog: backlog as u32,
    };
    (can_join(kernel) && policy::get().publishes(kernel.address.port())).then_some(spec)
}

/// Lets a server that could not join the node go on with the kernel's socket alone, if it should.
fn go_without(socket: Socket, kernel: &KernelSocket, stop: Stop) -> Result<()> {
    match stop {
        // Of the listeners that share a port, the first has the node's clients.
        Stop::Fail(libc::EADDRINUSE) if kernel::shares_port(socket.fd, kernel.protocol) => {}
        // Likewise of those that each serve one device. `--only-ipx` binds them all to loopback.
        Stop::Fail(libc::EADDRINUSE)
            if !policy::get().only_ipx
                && kernel::is_on(socket.fd, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX) => {}
        // It is the host's own address on a subnet that the node is on too.
        Stop::Fail(libc::EADDRNOTAVAIL) if session::is_the_nodes(kernel.address.ip()) => {}
        Stop::Fail(libc::ENETDOWN | libc::EMFILE | libc::ENFILE | libc::EPROTO)
        | session::UNANSWERED
            if !session::is_stand_in(kernel.address.ip()) =>
        {
            policy::warn_of_no_daemon(kernel.address.port());
        }
        stop => return Err(stop),
    }
    note_refusal(socket, stop);
    Ok(())
}

fn note_refusal(socket: Socket, stop: Stop) {
    let slot = socket.slot;
    match stop {
        Stop::Fail(libc::EADDRINUSE | libc::EADDRNOTAVAIL | libc::EACCES) | Stop::NotOurs => {
            let _ = slot.change_state(State::KernelTcp, State::Raw)
                || slot.change_state(State::KernelUdp, State::Raw);
        }
        _ => ask_later(socket),
    }
}

/// Has a later use of the socket ask the daemon again, but not within this second.
pub fn ask_later(socket: Socket) {
    socket.slot.note_copy();
    socket.slot.retry_at.store(session::seconds() + 1, Relaxed);
}

/// Whether the daemon may be asked about the socket now.
pub fn may_ask(socket: Socket) -> bool {
    let retry_at = socket.slot.retry_at.load(Relaxed);
    retry_at == 0 || retry_at != session::seconds() + 1
}

/// Gives a companion to a listener that another holder has made one, or whose daemon was away.
#[inline(never)]
pub fn catch_up_listener(socket: Socket) {
    let find = || {
        let spec = listener_spec(&KernelSocket::of(socket.fd)?, libc::SOMAXCONN);
        companion::find_or_open(socket, State::Listener, spec.ok_or(Stop::NotOurs)?)
    };
    if may_ask(socket)
        && let Err(stop) = find()
    {
        note_refusal(socket, stop);
    }
}

/// Gives one to a UDP socket that is about to be read, if another holder or thread could bring it to
/// the node. Until then the companion may be idle, but it is there to be waited on.
#[inline(never)]
pub fn catch_up_udp(socket: Socket) {
    let find = || {
        let kernel = Some(KernelSocket::of(socket.fd)?)
            .filter(can_join)
            .ok_or(Stop::NotOurs)?;
        note_family(socket, &kernel);
        // A socket that has only sent over IP has a port, but no wish for the node's datagrams.
        let spec = match kernel.address.port() != 0 && socket.slot.has(Marks::BOUND) {
            true => datagram_spec(socket.fd, &kernel, None),
            false => Spec::Idle,
        };
        companion::find_or_open(socket, State::Udp, spec)
    };
    if may_ask(socket)
        && let Err(stop) = find()
    {
        note_refusal(socket, stop);
    }
}

/// Stops a listener's companion, and resets the connections that wait in it.
pub fn stop_listening(socket: Socket) {
    let _ = companion::set(socket, State::Listener, Spec::Idle);
    if let Some(companion) = Companion::of(socket.slot) {
        let flags = rustix::net::RecvFlags::DONTWAIT;
        while matches!(
            rustix::net::recv(companion.queue(), &mut [0], flags),
            Ok((1, _))
        ) {}
    }
}
