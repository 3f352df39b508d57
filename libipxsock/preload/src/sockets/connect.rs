//! `connect` on a TCP or SPX socket.
//!
//! [`start`] replaces the socket by a pair and asks the daemon to connect. A blocking call then
//! waits until the pair becomes writable. If the attempt fails, a kernel socket is restored, so
//! that the program can try another address. If the descriptor may have duplicates, the failed pair
//! can stay in place until that next attempt, so that the duplicates can be given the new pair too:
//! see [`renew`].
//!
//! The [crate root](crate) defines *node*, *pair*, *companion*, *holder* and *SPX*.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxaddress::Scope;
use ipxcontrol::{
    Address, Descriptor, Local, Open, SocketKey, SocketKind, SocketOption, SocketOptions, Spec,
    pair,
};
use rustix::event::PollFlags;
use rustix::net::sockopt::Timeout;
use rustix::net::{Shutdown, SocketType};

use super::companion::server;
use super::companion::waiters::Waiter;
use super::pair::replace::{self, Replacement};
use super::pair::stream::{self, PairStatus};
use super::pair::{daemon_options, flags};
use super::unbound_ipx::{self, UnboundIpx};
use super::{identify, options};
use crate::process::daemon;
use crate::process::hidden;
use crate::process::table::{LocalFlags, Socket, State};
use crate::process::wait::{self, Wait};
use crate::sys::kernel::{self, KernelSocket};
use crate::sys::result::{CallError, Result, fail};

/// The TCP state, in the first byte of `TCP_INFO`, of a socket that is free to connect.
const TCP_CLOSE: u8 = 7;

/// Describes a TCP socket from the descriptor table alone, without system calls. Returns `None`
/// unless the socket is unused and [private](crate::process::table::Slot::is_private), which means
/// that this process created it and it has no duplicate.
pub fn unused_private_tcp(socket: Socket) -> Option<KernelSocket> {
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

/// Connects a kernel TCP socket to one of the node's peers. `failed_pair` is the weak reference
/// that [`renew`] returned, if this call follows a failed attempt.
pub fn from_ip_socket(
    socket: Socket,
    kernel: KernelSocket,
    remote: SocketAddr,
    failed_pair: Option<Descriptor>,
) -> Result<()> {
    // If the family is wrong or the socket is in use, let the kernel return its error. The kernel
    // detects both before it looks up a route, so it sends nothing to the address.
    if kernel.address.is_ipv6() != remote.is_ipv6()
        || unused_private_tcp(socket).is_none()
            && kernel::option(socket.fd, libc::IPPROTO_TCP, libc::TCP_INFO, TCP_CLOSE)? != TCP_CLOSE
    {
        return Err(CallError::PassThrough);
    }
    if !server::is_reachable_from_node(&kernel)
        || kernel.v6_only && remote.ip().to_canonical().is_ipv4()
    {
        return fail(libc::ENETUNREACH);
    }
    // A socket in `TCP_CLOSE` that still has a companion is a listener that has been shut down. The
    // kernel gives `EINVAL` for such a listener too, as of Linux 7.3.
    if socket.slot.state() == State::ListenerWithCompanion {
        return fail(libc::EINVAL);
    }
    socket.slot.set_flags(LocalFlags::IPV6, remote.is_ipv6());
    socket.slot.set_state(State::KernelTcp);
    start(socket, kernel.local(), Address::Ip(remote), 0, failed_pair)
}

/// Replaces a kernel socket by the pair of a new connection, whose [`flags`] start as
/// `initial_flags`. Waits for the handshake if the socket is blocking. `failed_pair` is as for
/// [`from_ip_socket`].
pub fn start(
    socket: Socket,
    local: Local,
    remote: Address,
    initial_flags: u64,
    failed_pair: Option<Descriptor>,
) -> Result<()> {
    let is_retry = failed_pair.is_some();
    let slot = socket.slot;
    let open = Open {
        options: daemon_options::of(socket),
        ..Open::new(SocketKey::random(), Spec::Connection { local, remote })
    };
    let is_nonblocking = replace::is_nonblocking(socket)?;
    let send_buffer = pair::chosen_send_buffer(&open.options);
    let may_have_timeout = !slot.is_private() || slot.has(LocalFlags::TIMEOUTS);
    // After a failure the program may try another address, and expects its options and binding to
    // be intact. If the socket may have options or a binding, keep a duplicate of it to restore.
    let must_keep_original = may_have_timeout
        || slot.has(LocalFlags::BOUND)
        || !open.options.is_empty()
        || slot.state() == State::UnboundIpx;
    let original = (!is_nonblocking && !is_retry && must_keep_original)
        .then(|| hidden::duplicate(socket.fd).ok())
        .flatten();
    let old_state = slot.state();
    let key = open.key;
    let initial_flags = flags::with_field(
        initial_flags,
        flags::CONNECT_REPORTED,
        (!is_nonblocking).into(),
    );

    Replacement {
        open,
        state: match remote {
            Address::Spx(_) => State::MessagePair,
            _ => State::TcpPair,
        },
        flags: flags::with_field(
            initial_flags,
            flags::SEND_BUFFER,
            send_buffer.unwrap_or(0) as u64,
        ),
        holds_port: matches!(local, Local::Ip { .. }) && local.port() != 0,
        failed_pair,
    }
    .apply(socket)?;
    slot.key.store(key.0, Relaxed);
    slot.set_flags(LocalFlags::ESTABLISHED, false);
    slot.set_flags(LocalFlags::NEEDS_DEFAULT_BUFFER, send_buffer.is_none());
    if is_nonblocking {
        return fail(libc::EINPROGRESS);
    }
    let wait = match may_have_timeout {
        true => Wait::new(socket.fd, Timeout::Send)?,
        false => Wait::forever(),
    };
    let waiter = Waiter::on(socket);
    socket.check_open()?;
    let status = match wait_for_handshake(socket, &wait) {
        Ok(status) => status,
        Err(error) if socket.check_open().is_err() => return after_close(waiter, error),
        // A signal or a timeout ended the wait. The program will call again to learn the result.
        Err(error) => {
            flags::set(socket.fd, flags::CONNECT_REPORTED, false);
            return Err(error);
        }
    };
    if status == PairStatus::HungUp
        && let Some(errno) = stream::connect_failure(socket.fd)
    {
        let restored = match original {
            Some(original) => restore_original(socket, original, old_state),
            None if is_retry => allow_reconnect(socket, key),
            None => restore_new(socket, &SocketOptions::new()),
        };
        return restored.and(fail(errno));
    }
    pair::set_send_buffer(socket.fd, send_buffer)?;
    slot.set_flags(LocalFlags::ESTABLISHED, true);
    Ok(())
}

/// The result of a blocking `connect` whose descriptor another thread has closed. As in the kernel,
/// the attempt has continued, on a duplicate that the closing thread made. If the attempt has not
/// finished, a signal ended the wait. The call then gives `EINTR` if any handler lacks
/// `SA_RESTART`, and otherwise `error`, as a restarted call on the closed descriptor would.
fn after_close(waiter: Option<Waiter>, error: CallError) -> Result<()> {
    let duplicate = waiter.as_ref().and_then(Waiter::duplicate).ok_or(error)?;
    match kernel::events(duplicate.fd, PollFlags::OUT) {
        events if events.is_empty() && wait::can_be_interrupted() => fail(libc::EINTR),
        events if events.is_empty() => Err(error),
        PollFlags::OUT => Ok(()),
        _ => stream::connect_failure(duplicate.fd).map_or(Ok(()), fail),
    }
}

/// Like [`stream::wait_for_handshake`], but a timeout gives `EINPROGRESS`, as in the kernel's
/// `connect`.
fn wait_for_handshake(socket: Socket, wait: &Wait) -> Result<PairStatus> {
    stream::wait_for_handshake(socket, wait).map_err(|error| match error {
        CallError::Errno(libc::EAGAIN) => CallError::Errno(libc::EINPROGRESS),
        error => error,
    })
}

/// `connect` on a socket that is already a pair. Some programs call it to learn the result of a
/// non-blocking attempt.
pub fn repeat(socket: Socket, key: SocketKey) -> Result<()> {
    if stream::is_connecting(socket) {
        if kernel::is_nonblocking(socket.fd, 0)? {
            return fail(libc::EALREADY);
        }
        wait_for_handshake(socket, &Wait::new(socket.fd, Timeout::Send)?)?;
    }
    if flags::load(socket.fd) & flags::CONNECT_REPORTED != 0 {
        return fail(libc::EISCONN);
    }
    if !kernel::has_hung_up(socket.fd) {
        flags::set(socket.fd, flags::CONNECT_REPORTED, true);
        return Ok(());
    }
    // As in the kernel, a failure is reported once, and then the socket can connect again.
    let errno = Some(stream::take_error(socket)).filter(|&errno| errno != 0);
    allow_reconnect(socket, key)?;
    fail(errno.unwrap_or(libc::ECONNABORTED))
}

/// Lets a socket connect again after its connection or attempt has ended. Usually a kernel socket
/// replaces the pair at once. The exception is an IP socket that failed to connect and may have
/// other holders. Its pair is only marked `MAY_RECONNECT`, and [`renew`] replaces it later.
fn allow_reconnect(socket: Socket, key: SocketKey) -> Result<()> {
    let is_ip = matches!(
        identify::metadata(socket)?.kind.remote(),
        Some(Address::Ip(_))
    );
    if socket.slot.is_private() || !is_ip || stream::connect_failure(socket.fd).is_none() {
        return restore_new(socket, &daemon::stored_options(key));
    }
    flags::set(
        socket.fd,
        flags::MAY_RECONNECT | flags::ERROR_REPORTED,
        true,
    );
    Ok(())
}

/// If the socket is a failed pair that is free to connect again, replaces it by a kernel socket and
/// returns a [weak reference](replace::weak_reference) to the pair. The daemon uses that reference
/// to recognise the duplicates that still hold the failed pair, and gives them the pair of the next
/// attempt.
pub fn renew(socket: Socket) -> Result<Option<Descriptor>> {
    if socket.slot.state() != State::TcpPair || !stream::may_reconnect(socket) {
        return Ok(None);
    }
    let failed_pair = replace::weak_reference(socket.fd).ok();
    restore_new(
        socket,
        &daemon::stored_options(identify::metadata(socket)?.key),
    )?;
    Ok(failed_pair)
}

/// `connect` with `AF_UNSPEC`: resets the connection, and leaves the socket free to make another.
pub fn disconnect(socket: Socket, key: SocketKey) -> Result<()> {
    let stored = daemon::stored_options(key);
    let reset_on_close = SocketOption {
        level: libc::SOL_SOCKET,
        name: libc::SO_LINGER,
        value: 0,
    };
    options::send_to_daemon(key, reset_on_close);
    let _ = stream::shutdown(socket, Shutdown::Both);
    restore_new(socket, &stored)
}

/// Puts the original kernel socket back in the place of the pair.
fn restore_original(socket: Socket, original: Descriptor, state: State) -> Result<()> {
    // Disconnecting undoes the `shutdown` that told the socket's duplicates to fetch the pair.
    let _ = rustix::net::connect_unspec(&original);
    replace::replace(socket, original.as_fd(), state)
}

/// Replaces a pair by a new kernel socket with the same binding, and with `options`.
///
/// Duplicates of the descriptor keep the old pair. They cannot be given the new socket, because the
/// daemon would have to keep a copy of it. If the program then connected the socket over IP, that
/// copy would keep the connection open after `close`.
fn restore_new(socket: Socket, options: &SocketOptions) -> Result<()> {
    let local = match identify::metadata(socket)?.kind {
        SocketKind::Outgoing { local, .. } => local,
        SocketKind::Accepted { local, .. } => Local::from(local).with_port(0),
        _ => return Ok(()),
    };
    let (new, state) = hidden::retry_beyond_limit(|| match local {
        Local::Ip { address, v6_only } => {
            Ok((new_ip_socket(address, v6_only, options)?, State::KernelTcp))
        }
        _ => Ok((new_ipx_socket(local, options)?, State::UnboundIpx)),
    })?;
    replace::copy_file_flags(socket.fd, new.as_fd())?;
    replace::copy_timeouts(socket.fd, new.as_fd())?;
    replace::replace(socket, new.as_fd(), state)
}

fn new_ip_socket(
    address: SocketAddr,
    v6_only: bool,
    options: &SocketOptions,
) -> Result<Descriptor> {
    let new = kernel::new_socket(address.is_ipv6(), SocketType::STREAM)?;
    if v6_only {
        rustix::net::sockopt::set_ipv6_v6only(&new, true)?;
    }
    daemon_options::apply(new.as_fd(), options);
    // This fails if a duplicate of the original socket still holds the port.
    if address.port() != 0 {
        let _ = server::with_free_bind(new.as_fd(), || Ok(rustix::net::bind(&new, &address)?));
    }
    Ok(new)
}

fn new_ipx_socket(local: Local, options: &SocketOptions) -> Result<Descriptor> {
    let (family, kind) = match local {
        Local::AfIpx(binding) if binding.scope == Scope::Unspec => {
            (libc::AF_UNSPEC, libc::SOCK_STREAM)
        }
        Local::Spx(_) => (libc::AF_IPX, libc::SOCK_SEQPACKET),
        _ => (libc::AF_IPX, libc::SOCK_STREAM),
    };
    let new = unbound_ipx::create(family, kind | libc::SOCK_CLOEXEC, 0)?;
    daemon_options::apply(new.as_fd(), options);
    if let Some(unbound) = UnboundIpx::of(new.as_fd()) {
        let port = local.port();
        UnboundIpx { port, ..unbound }.save(new.as_fd())?;
    }
    Ok(new)
}
