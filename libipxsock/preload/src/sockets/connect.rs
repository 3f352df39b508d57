//! `connect` on a TCP or SPX socket.
//!
//! [`start`] replaces the socket by a pair and asks the daemon to connect. A blocking call then
//! waits until the pair becomes writable. If the attempt fails, a kernel socket is restored, so
//! that the program can try another address.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::{
    Address, Descriptor, Local, Open, SocketKey, SocketKind, SocketOption, Spec, pair,
};
use rustix::net::sockopt::Timeout;
use rustix::net::{Shutdown, SocketType};

use super::companion::server;
use super::pair::replace::{self, Replacement};
use super::pair::{daemon_options, flags, stream};
use super::{identify, options, unbound_ipx};
use crate::process::hidden;
use crate::process::table::{LocalFlags, Socket, State};
use crate::process::wait::Wait;
use crate::sys::kernel::{self, KernelSocket};
use crate::sys::result::{CallError, Result, fail};

/// `TCP_CLOSE`, the first byte of `TCP_INFO` on a socket that is free to connect.
const CLOSED: u8 = 7;

/// Describes an unused, private TCP socket from the table alone, without system calls.
pub fn known_tcp(socket: Socket) -> Option<KernelSocket> {
    let slot = socket.slot;
    let address = match slot.has(LocalFlags::IPV6) {
        true => (Ipv6Addr::UNSPECIFIED, 0).into(),
        false => (Ipv4Addr::UNSPECIFIED, 0).into(),
    };
    let kernel = KernelSocket {
        protocol: libc::IPPROTO_TCP,
        address,
        v6_only: false,
    };
    (slot.state() == State::KernelTcp && slot.is_private() && !slot.has(LocalFlags::BOUND))
        .then_some(kernel)
}

/// Connects a kernel TCP socket to one of the node's peers.
pub fn to_ip(socket: Socket, kernel: KernelSocket, remote: SocketAddr) -> Result<()> {
    // If the family is wrong or the socket is in use, let the kernel return its error. It does so
    // without routing the address.
    if kernel.address.is_ipv6() != remote.is_ipv6()
        || known_tcp(socket).is_none()
            && kernel::option(socket.fd, libc::IPPROTO_TCP, libc::TCP_INFO, CLOSED)? != CLOSED
    {
        return Err(CallError::PassThrough);
    }
    if !server::is_reachable_from_node(&kernel)
        || kernel.v6_only && remote.ip().to_canonical().is_ipv4()
    {
        return fail(libc::ENETUNREACH);
    }
    // The socket was a listener, and still has its companion.
    if socket.slot.state() == State::ListenerWithCompanion {
        return fail(libc::EISCONN);
    }
    socket.slot.set_flags(LocalFlags::IPV6, remote.is_ipv6());
    socket.slot.set_state(State::KernelTcp);
    start(socket, kernel.local(), Address::Ip(remote), 0)
}

/// Replaces a kernel socket by the pair of a new connection, with `first_flags` set on it. Waits
/// for the handshake if the socket is blocking.
pub fn start(socket: Socket, local: Local, remote: Address, first_flags: u64) -> Result<()> {
    let (slot, open) = (
        socket.slot,
        Open {
            options: daemon_options::of(socket),
            ..Open::new(SocketKey::random(), Spec::Connection { local, remote })
        },
    );
    let (is_nonblocking, send_buffer) = (
        replace::is_nonblocking(socket)?,
        daemon_options::send_buffer(&open.options),
    );
    let has_timeout = !slot.is_private() || slot.has(LocalFlags::TIMEOUTS);
    // After a failure the program may try another address, and expects its options and binding to
    // be intact.
    let is_worth_keeping = has_timeout
        || slot.has(LocalFlags::BOUND)
        || !open.options.is_empty()
        || slot.state() == State::UnboundIpx;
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
            Address::Spx(_) => State::MessagePair,
            _ => State::TcpPair,
        },
        flags: flags::with_field(
            first_flags,
            flags::SEND_BUFFER,
            send_buffer.unwrap_or(0) as u64,
        ),
        holds_port: matches!(local, Local::Ip { .. }) && local.port() != 0,
    }
    .apply(socket)?;
    slot.key.store(key.0, Relaxed);
    slot.set_flags(LocalFlags::ESTABLISHED, false);
    slot.set_flags(LocalFlags::IN_PROGRESS, is_nonblocking && is_private);
    slot.set_flags(LocalFlags::NEEDS_DEFAULT_BUFFER, send_buffer.is_none());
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
        return restore_kernel_socket(socket, original.map(|original| (original, old_state)))
            .and(fail(errno));
    }
    pair::set_send_buffer(socket.fd, send_buffer)?;
    slot.set_flags(LocalFlags::ESTABLISHED, true);
    Ok(())
}

fn wait_for_handshake(socket: Socket, wait: &Wait) -> Result<bool> {
    stream::wait_for_handshake(socket, wait).map_err(|error| match error {
        CallError::Errno(libc::EAGAIN) => CallError::Errno(libc::EINPROGRESS),
        error => error,
    })
}

/// `connect` on a socket that is already a pair. Some programs call it to learn the result of a
/// non-blocking attempt.
pub fn repeat(socket: Socket) -> Result<()> {
    if stream::is_connecting(socket) {
        if kernel::is_nonblocking(socket.fd, 0)? {
            return fail(libc::EALREADY);
        }
        wait_for_handshake(socket, &Wait::new(socket.fd, Timeout::Send)?)?;
    }
    let was_in_progress =
        socket.slot.has(LocalFlags::IN_PROGRESS) || flags::of(socket.fd) & flags::IN_PROGRESS != 0;
    socket.slot.set_flags(LocalFlags::IN_PROGRESS, false);
    flags::set(socket.fd, flags::IN_PROGRESS, false);
    match (was_in_progress, kernel::has_hung_up(socket.fd)) {
        (false, _) => return fail(libc::EISCONN),
        (true, false) => return Ok(()),
        (true, true) => {}
    }
    // As in the kernel, a failure is reported once, and then the socket can connect again.
    let errno = Some(stream::take_error(socket)).filter(|&errno| errno != 0);
    restore_kernel_socket(socket, None).and(fail(errno.unwrap_or(libc::ECONNABORTED)))
}

/// `connect` with `AF_UNSPEC`: resets the connection, and leaves the socket free to make another.
pub fn disconnect(socket: Socket) -> Result<()> {
    let reset_on_close = SocketOption {
        level: libc::SOL_SOCKET,
        name: libc::SO_LINGER,
        value: 0,
    };
    options::send_to_daemon(identify::metadata(socket)?.key, reset_on_close);
    let _ = stream::shutdown(socket, Shutdown::Both);
    restore_kernel_socket(socket, None)
}

/// Replaces a pair by the original kernel socket, or by a new one like it.
fn restore_kernel_socket(socket: Socket, original: Option<(Descriptor, State)>) -> Result<()> {
    if let Some((original, state)) = original {
        // Undo the `shutdown` that told the socket's duplicates to fetch the pair.
        let _ = rustix::net::connect_unspec(&original);
        return replace::replace(socket, original.as_fd(), state);
    }
    let local = match identify::metadata(socket)?.kind {
        SocketKind::Outgoing { local, .. } => local,
        SocketKind::Accepted { local, .. } => Local::from(local).with_port(0),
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
        Local::AfIpx(binding) if binding.scope == ipxaddress::Scope::Unspec => (
            unbound_ipx::create(libc::AF_UNSPEC, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0)?,
            State::UnboundIpx,
        ),
        Local::Spx(_) => (
            unbound_ipx::create(libc::AF_IPX, libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC, 0)?,
            State::UnboundIpx,
        ),
        _ => (
            unbound_ipx::create(libc::AF_IPX, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0)?,
            State::UnboundIpx,
        ),
    };
    replace::copy_file_flags(socket.fd, new.as_fd())?;
    replace::copy_timeouts(socket.fd, new.as_fd())?;
    replace::replace(socket, new.as_fd(), state)
}
