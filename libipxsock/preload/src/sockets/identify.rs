//! Identifies a descriptor, and synchronises it with changes that other holders have made to the
//! same socket.
//!
//! A socket is shared after `dup`, `fork` or `SCM_RIGHTS`. Each descriptor that then refers to it
//! is a *holder*. When one holder connects or listens, the others must get the pair or the
//! [companion](crate::sockets::companion) too. They fetch it from the daemon here, at their next
//! call.
//!
//! The [crate root](crate) defines *pair*, *metadata* and *private*.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use ipxcontrol::{Address, FdKind, Local, SocketKind, SocketMetadata};
use rustix::event::PollFlags;

use super::companion::server;
use super::pair::{original, replace, stream};
use super::unbound_ipx::UnboundIpx;
use crate::process::forks;
use crate::process::table::{LocalFlags, Socket, State};
use crate::sys::kernel::{self, KernelSocket};
use crate::sys::result::{CallError, Result};

/// The current state of `socket`. For most descriptors this is one load from the table.
#[inline]
pub fn state(socket: Socket) -> State {
    match socket.slot.state() {
        State::Unknown => classify(socket),
        State::KernelTcp | State::UnboundIpx if !socket.slot.is_private() => synchronize(socket),
        State::TcpPair
            if !socket.slot.has(LocalFlags::ESTABLISHED) && !socket.slot.is_private() =>
        {
            synchronize_pair(socket)
        }
        state => state,
    }
}

/// Like [`state`], for a call that receives or waits. A UDP socket gets a companion first if
/// another holder or thread could bind it while this call waits. Without a companion, the call
/// would miss the datagrams from the node.
#[inline]
pub fn state_for_input(socket: Socket) -> State {
    match state(socket) {
        State::KernelUdp if !socket.slot.is_private() || forks::may_have_threads() => {
            server::synchronize_udp(socket);
            socket.slot.state()
        }
        state => state,
    }
}

/// Like [`state`], for a call that needs a UDP socket's peer. Another holder may have connected the
/// socket to a peer on the node, which the kernel socket does not show. So a UDP socket that is not
/// private first gets its companion, through which the peer can be found.
pub fn state_for_peer(socket: Socket) -> State {
    match socket.slot.is_private() {
        true => state(socket),
        false => state_for_input(socket),
    }
}

/// Returns the state that `resolve` gives, for `read`, `write`, `poll` and other calls that
/// programs also make on files. `resolve` is [`state`] or a variant of it.
///
/// A seccomp filter might forbid the system calls that `resolve` makes. So under a filter the
/// descriptor is treated as unmanaged. That suits even a TCP pair, because plain `read` and `write`
/// work on it. They are not enough for a `MessagePair` or a socket with a companion, so for those
/// the recorded state is returned, with or without a filter.
#[inline]
pub fn state_unless_sandboxed(socket: Socket, resolve: fn(Socket) -> State) -> State {
    match socket.slot.state() {
        state @ (State::ListenerWithCompanion | State::UdpWithCompanion | State::MessagePair) => {
            state
        }
        _ if forks::is_sandboxed() => State::Unmanaged,
        _ => resolve(socket),
    }
}

/// Returns the state that `resolve` gives, for `send`, `recv`, their relatives and `shutdown`.
/// Under a seccomp filter, a descriptor that has not been identified yet is treated as unmanaged.
/// Browsers' sandboxes allow those calls for their Unix sockets, but kill the process for
/// `getsockname`.
#[inline]
pub fn state_for_transfer(socket: Socket, resolve: fn(Socket) -> State) -> State {
    match socket.slot.state() {
        State::Unknown if forks::is_sandboxed() => State::Unmanaged,
        _ => resolve(socket),
    }
}

/// The metadata of a descriptor in the state `TcpPair` or `MessagePair`.
pub fn metadata(socket: Socket) -> Result<SocketMetadata> {
    // Without metadata, the pair was closed by a call that bypassed the library, and this is
    // another file.
    let metadata = SocketMetadata::of(socket.fd).ok_or(CallError::PassThrough);
    metadata.inspect_err(|_| socket.slot.reset(State::Unknown, LocalFlags::empty()))
}

/// The state in which the table records a pair of this kind.
fn state_of_pair(kind: SocketKind) -> State {
    match (kind, kind.remote()) {
        // A `Native` address marks a socket of the `ipxsock` crate, which manages its own sockets.
        (SocketKind::Listener(Local::Native(_)) | SocketKind::Datagram(Local::Native(_)), _)
        | (SocketKind::Companion | SocketKind::Closed { .. }, _)
        | (_, Some(Address::Native(_))) => State::Unmanaged,
        (_, Some(Address::Ip(_) | Address::AfIpx(_))) => State::TcpPair,
        (_, Some(Address::Spx(_)) | None) => State::MessagePair,
    }
}

/// Identifies a descriptor in the state `Unknown`, and records the result in the table.
#[inline(never)]
fn classify(socket: Socket) -> State {
    // If a call that bypassed the library closed a connecting pair, the slot may still hold the
    // kernel socket that the pair replaced. Close that socket.
    original::release(socket.slot);
    let (new, local_flags) = inspect(socket.fd).unwrap_or((State::Unmanaged, LocalFlags::empty()));
    socket
        .slot
        .set_flags(local_flags | LocalFlags::UNKNOWN_HISTORY, true);
    socket.slot.change_state(State::Unknown, new);
    match socket.slot.state() {
        State::KernelTcp | State::UnboundIpx => synchronize(socket),
        State::TcpPair => synchronize_pair(socket),
        state => state,
    }
}

/// Asks the kernel what `fd` is. Returns `None` if it does not concern the library.
fn inspect(fd: BorrowedFd) -> Option<(State, LocalFlags)> {
    let name = rustix::net::getsockname(fd).ok()?;
    let Ok(address) = SocketAddr::try_from(name.clone()) else {
        return Some(match SocketMetadata::in_address(name)?.kind {
            kind @ SocketKind::Accepted { .. } => (state_of_pair(kind), LocalFlags::ESTABLISHED),
            kind => (state_of_pair(kind), LocalFlags::empty()),
        });
    };
    let state = match KernelSocket::of(fd)
        .ok()
        .filter(server::is_reachable_from_node)?
        .protocol
    {
        _ if address.port() == 0 && UnboundIpx::of(fd).is_some() => State::UnboundIpx,
        libc::IPPROTO_TCP => State::KernelTcp,
        libc::IPPROTO_UDP => State::KernelUdp,
        _ => State::Unmanaged,
    };
    Some((
        state,
        if address.is_ipv6() {
            LocalFlags::IPV6
        } else {
            LocalFlags::empty()
        },
    ))
}

/// Checks whether another holder has connected this kernel socket or made it a listener.
///
/// A holder that replaces the kernel socket by a pair tells the others by shutting the kernel
/// socket down, which shows as `POLLHUP | POLLRDHUP`. An unused TCP socket shows only `POLLHUP`,
/// and a listener or an open IP connection shows no `POLLHUP`.
#[inline(never)]
fn synchronize(socket: Socket) -> State {
    let (slot, events) = (socket.slot, kernel::events(socket.fd, PollFlags::RDHUP));
    if events.contains(PollFlags::HUP | PollFlags::RDHUP) {
        if server::may_retry(socket) {
            take_replacement(socket);
        }
    } else if slot.state() == State::KernelTcp && !events.contains(PollFlags::HUP) {
        match kernel::is_on(socket.fd, libc::SOL_SOCKET, libc::SO_ACCEPTCONN) {
            true => server::synchronize_listener(socket),
            false => _ = slot.change_state(State::KernelTcp, State::Unmanaged),
        }
    }
    slot.state()
}

/// Goes back to the [`original`] kernel socket if this pair's attempt to connect has failed, and
/// another holder has already gone back to a kernel socket.
#[inline(never)]
fn synchronize_pair(socket: Socket) -> State {
    if stream::may_reconnect(socket)
        && let Some(original) = original::take(socket.slot)
        && replace::restore(socket, original.as_fd()).is_ok()
    {
        return synchronize(socket);
    }
    socket.slot.state()
}

/// Fetches from the daemon the pair by which another holder has replaced this socket.
fn take_replacement(socket: Socket) {
    let replace = || {
        let (_, mut attachments) = replace::attach(socket.fd)?;
        let end = attachments
            .take(FdKind::ProgramEnd)
            .ok_or(CallError::PassThrough)?;
        let kind = SocketMetadata::of(end.as_fd())
            .ok_or(CallError::PassThrough)?
            .kind;
        match state_of_pair(kind) {
            State::Unmanaged => Err(CallError::PassThrough),
            state => {
                if kind.remote().is_some() {
                    original::keep(socket.slot, socket.fd);
                }
                replace::replace(socket, end.as_fd(), state).map(|()| kind)
            }
        }
    };
    match replace() {
        Ok(kind) => {
            socket.slot.set_flags(LocalFlags::ESTABLISHED, false);
            socket.slot.set_flags(LocalFlags::DAEMON_HAS_COPY, true);
            // Called for its side effect: it closes the kernel socket that `original::keep` saved
            // above, if the handshake has already succeeded.
            if kind.remote().is_some() {
                stream::is_connecting(socket);
            }
        }
        // No holder has replaced the socket. So if its state is `KernelTcp`, its hang-up means that
        // it is an IP connection that has ended.
        Err(CallError::PassThrough | CallError::Errno(libc::ENOENT)) => {
            _ = socket.slot.change_state(State::KernelTcp, State::Unmanaged)
        }
        Err(_) => server::retry_later(socket),
    }
}
