//! Finds out what a descriptor is, and catches up with what other holders have done to its socket.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use ipxcontrol::{Address, FdKind, Local, SocketKind, SocketMetadata};
use rustix::event::PollFlags;

use super::companion::server;
use super::pair::replace;
use super::unbound_ipx::UnboundIpx;
use crate::process::forks;
use crate::process::table::{LocalFlags, Socket, State};
use crate::sys::kernel::{self, KernelSocket};
use crate::sys::result::{CallError, Result};

/// What `socket` is now. For most descriptors this is one look at the table.
#[inline]
pub fn state(socket: Socket) -> State {
    match socket.slot.state() {
        State::Unknown => classify(socket),
        State::KernelTcp | State::UnboundIpx if !socket.slot.is_private() => synchronize(socket),
        state => state,
    }
}

/// The same, for a call that receives or waits.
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

/// The same, for a call that needs the peer which another holder may have given a UDP socket.
pub fn state_of_copy(socket: Socket) -> State {
    match socket.slot.is_private() {
        true => state(socket),
        false => state_for_input(socket),
    }
}

/// The same as [`state`], with no system call under a seccomp filter.
#[inline]
pub fn state_if_allowed(socket: Socket, resolve: fn(Socket) -> State) -> State {
    match socket.slot.state() {
        state @ (State::ListenerWithCompanion | State::UdpWithCompanion | State::MessagePair) => {
            state
        }
        _ if forks::is_sandboxed() => State::Unmanaged,
        _ => resolve(socket),
    }
}

/// The label of a descriptor in the state `Stream` or `Labelled`.
pub fn metadata(socket: Socket) -> Result<SocketMetadata> {
    // If it has none, it was closed behind the library's back, and this is another file.
    let metadata = SocketMetadata::of(socket.fd).ok_or(CallError::PassThrough);
    metadata.inspect_err(|_| socket.slot.reset(State::Unknown, LocalFlags::empty()))
}

fn state_of_pair(kind: SocketKind) -> State {
    match (kind, kind.remote()) {
        // The `ipxsock` crate does its own work on its sockets.
        (SocketKind::Listener(Local::Native(_)) | SocketKind::Datagram(Local::Native(_)), _)
        | (SocketKind::Companion | SocketKind::Closed { .. }, _)
        | (_, Some(Address::Native(_))) => State::Unmanaged,
        (_, Some(Address::Ip(_) | Address::AfIpx(_))) => State::TcpPair,
        (_, Some(Address::Spx(_)) | None) => State::MessagePair,
    }
}

#[inline(never)]
fn classify(socket: Socket) -> State {
    let (new, local_flags) = inspect(socket.fd).unwrap_or((State::Unmanaged, LocalFlags::empty()));
    socket
        .slot
        .set_flags(local_flags | LocalFlags::UNKNOWN_HISTORY, true);
    socket.slot.change_state(State::Unknown, new);
    match socket.slot.state() {
        State::KernelTcp | State::UnboundIpx => synchronize(socket),
        state => state,
    }
}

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

/// A socket that has been replaced elsewhere is shut down. A TCP socket that is still free has hung up
/// without that.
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
            state => replace::replace(socket, end.as_fd(), state),
        }
    };
    match replace() {
        Ok(()) => socket.slot.set_flags(LocalFlags::ESTABLISHED, false),
        // It is a connection of the kernel's that has ended.
        Err(CallError::PassThrough | CallError::Errno(libc::ENOENT)) => {
            _ = socket.slot.change_state(State::KernelTcp, State::Unmanaged)
        }
        Err(_) => server::retry_later(socket),
    }
}
