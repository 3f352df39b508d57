//! `connect` on a TCP or SPX socket.
//!
//! [`start`] replaces the socket by a pair and asks the daemon to connect. A blocking call then
//! waits until the pair becomes writable. If the attempt fails, a kernel socket is restored, so
//! that the program can try another address: the [`original`] (the one that the pair replaced) if
//! it was kept, and otherwise a new one.
//!
//! The [crate root](crate) defines *node*, *pair*, *companion*, *holder*, *private* and *SPX*.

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
use super::pair::{daemon_options, flags, original};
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
/// that this process created it and it has no duplicate. *Unused* means that the program has not
/// bound or connected it, or set `IPV6_V6ONLY` on it.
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
    (slot.state() == State::KernelTcp
        && slot.is_private()
        && !slot.has(LocalFlags::BOUND | LocalFlags::V6_ONLY_SET))
    .then_some(kernel)
}

/// Connects a kernel TCP socket to one of the node's peers.
pub fn from_ip_socket(socket: Socket, kernel: KernelSocket, remote: SocketAddr) -> Result<()> {
    // If the family is wrong or the socket is in use, let the kernel return its error. The kernel
    // detects both before it looks up a route, so it sends nothing to the address. The `TCP_CLOSE`
    // passed to `option` serves only as a one-byte buffer, which receives the socket's state.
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
    // The 0 means that the pair starts with no flags set.
    start(socket, kernel.local(), Address::Ip(remote), 0)
}

/// Describes the pair of a new connection. This is a separate function so that its copies of the
/// options are off the call stack while the library talks to the daemon.
#[inline(never)]
fn replacement(socket: Socket, local: Local, remote: Address, initial_flags: u64) -> Replacement {
    let options = daemon_options::of(socket);
    let send_buffer = pair::chosen_send_buffer(&options).unwrap_or(0);
    Replacement {
        open: Open {
            options,
            ..Open::new(SocketKey::random(), Spec::Connection { local, remote })
        },
        state: match remote {
            Address::Spx(_) => State::MessagePair,
            _ => State::TcpPair,
        },
        flags: flags::with_field(initial_flags, flags::SEND_BUFFER, send_buffer as u64),
        holds_port: matches!(local, Local::Ip { .. }) && local.port() != 0,
    }
}

/// Replaces a kernel socket by the pair of a new connection, whose [`flags`] start as
/// `initial_flags`. Waits for the handshake if the socket is blocking.
pub fn start(socket: Socket, local: Local, remote: Address, initial_flags: u64) -> Result<()> {
    let slot = socket.slot;
    let is_nonblocking = replace::is_nonblocking(socket)?;
    // A blocking call will itself return the result, so `CONNECT_REPORTED` is set from the start.
    let initial_flags = flags::with_field(
        initial_flags,
        flags::CONNECT_REPORTED,
        (!is_nonblocking).into(),
    );
    let mut replacement = replacement(socket, local, remote, initial_flags);
    let (key, options) = (replacement.open.key, &replacement.open.options);
    let send_buffer = pair::chosen_send_buffer(options);
    let may_have_timeout = !slot.is_private() || slot.has(LocalFlags::PAIR_OPTIONS);
    // After a failure the program may try another address, and expects its options and binding to
    // be intact. A new socket could be given those, but would not be the one that other holders
    // still have. So keep the original if the socket may be shared. Also keep it if this is a
    // blocking call on a socket that the program has configured.
    let is_configured = may_have_timeout
        || slot.has(LocalFlags::BOUND | LocalFlags::V6_ONLY_SET)
        || !options.is_empty()
        || slot.state() == State::UnboundIpx;
    if !slot.is_private() || is_configured && !is_nonblocking {
        original::keep(slot, socket.fd);
    }
    (replacement.apply(socket)).inspect_err(|_| original::release(slot))?;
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
        let options = match is_configured {
            true => daemon::stored_options(key),
            false => SocketOptions::new(),
        };
        return restore(socket, &options).and(fail(errno));
    }
    pair::set_send_buffer(socket.fd, send_buffer)?;
    stream::record_established(socket);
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
    restore(socket, &daemon::stored_options(key))?;
    fail(errno.unwrap_or(libc::ECONNABORTED))
}

/// Replaces the pair of a failed attempt by a new kernel socket, if another holder of the pair has
/// already gone back to a kernel socket. Callers run [`identify::state`] first, which puts back the
/// [`original`] if it was kept. So this acts only on a descriptor that has no original.
pub fn renew(socket: Socket) -> Result<()> {
    match socket.slot.state() == State::TcpPair && stream::may_reconnect(socket) {
        true => restore(socket, &daemon::stored_options(stream::key(socket)?)),
        false => Ok(()),
    }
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
    // The `shutdown` below wakes blocked readers. `MAY_RECONNECT` must be set before then, or they
    // would report end-of-file.
    if !stream::is_connecting(socket) && socket.slot.has(LocalFlags::ESTABLISHED) {
        flags::set(socket.fd, flags::MAY_RECONNECT, true);
    }
    let _ = stream::shutdown(socket, Shutdown::Both);
    // The daemon refuses another `connect` from the same kernel socket until it has seen this
    // connection end. It handles the `shutdown` above before it answers a request for statistics,
    // so request statistics and ignore the answer.
    if !socket.slot.is_private() {
        options::info(key);
    }
    restore(socket, &stored)
}

/// Puts a kernel socket with `options` in the place of a pair whose connection has ended or failed.
/// That socket is the [`original`] if it was kept, and otherwise a new one with the same binding.
///
/// A new socket is not shared with the pair's other holders. To share it, the daemon would have to
/// hold it open for them, and the program's `close` of an IP connection would then depend on the
/// daemon.
#[inline(never)]
fn restore(socket: Socket, options: &SocketOptions) -> Result<()> {
    let kernel_socket = match (
        original::take(socket.slot),
        identify::metadata(socket)?.kind,
    ) {
        (Some(original), _) => {
            // `Replacement::apply` shuts a shared socket down, to tell its other holders to fetch
            // the pair. Disconnecting undoes that shutdown.
            let _ = rustix::net::connect_unspec(&original);
            daemon_options::apply(original.as_fd(), options);
            original
        }
        (None, SocketKind::Outgoing { local, .. }) => new_socket(local, options)?,
        (None, SocketKind::Accepted { local, .. }) => {
            new_socket(Local::from(local).with_port(0), options)?
        }
        _ => return Ok(()),
    };
    replace::copy_file_flags(socket.fd, kernel_socket.as_fd())?;
    replace::copy_pair_options(socket.fd, kernel_socket.as_fd())?;
    // Tell the pair's other holders to go back to a kernel socket too.
    if socket.slot.state() == State::TcpPair && !socket.slot.is_private() {
        flags::set(socket.fd, flags::MAY_RECONNECT, true);
    }
    replace::restore(socket, kernel_socket.as_fd())
}

fn new_socket(local: Local, options: &SocketOptions) -> Result<Descriptor> {
    hidden::retry_beyond_limit(|| match local {
        Local::Ip { address, v6_only } => new_ip_socket(address, v6_only, options),
        _ => new_ipx_socket(local, options),
    })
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
    // The `bind` fails if a duplicate of the original socket still holds the port. The new socket
    // then stays unbound.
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
