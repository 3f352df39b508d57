//! Finds out what a descriptor is, and catches up with what other holders have done to its socket.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use ipxcontrol::{Address, Kind, Label, Local, Use};
use rustix::event::PollFlags;

use super::blank::Blank;
use super::{join, swap};
use crate::base::edge::{Result, Stop};
use crate::base::kernel::{self, KernelSocket};
use crate::process::forks;
use crate::process::table::{Marks, Socket, State};

/// What `socket` is now. For most descriptors this is one look at the table.
#[inline]
pub fn state(socket: Socket) -> State {
    match socket.slot.state() {
        State::Unknown => classify(socket),
        State::KernelTcp | State::Blank if !socket.slot.is_private() => catch_up(socket),
        state => state,
    }
}

/// The same, for a call that receives or waits.
#[inline]
pub fn state_for_input(socket: Socket) -> State {
    match state(socket) {
        State::KernelUdp if !socket.slot.is_private() || forks::may_have_threads() => {
            join::catch_up_udp(socket);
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
        state @ (State::Listener | State::Udp | State::Labelled) => state,
        _ if forks::is_sandboxed() => State::Raw,
        _ => resolve(socket),
    }
}

/// The label of a descriptor in the state `Stream` or `Labelled`.
pub fn label(socket: Socket) -> Result<Label> {
    // If it has none, it was closed behind the library's back, and this is another file.
    let label = Label::of(socket.fd).ok_or(Stop::NotOurs);
    label.inspect_err(|_| socket.slot.reset(State::Unknown, Marks::empty()))
}

fn state_of_pair(kind: Kind) -> State {
    match (kind, kind.remote()) {
        // The `ipxsock` crate does its own work on its sockets.
        (Kind::Listener(Local::Native(_)) | Kind::Datagram(Local::Native(_)), _)
        | (Kind::Companion | Kind::Ended { .. }, _)
        | (_, Some(Address::Native(_))) => State::Raw,
        (_, Some(Address::Ip(_) | Address::Direct(_))) => State::Stream,
        (_, Some(Address::Spx(_)) | None) => State::Labelled,
    }
}

#[inline(never)]
fn classify(socket: Socket) -> State {
    let (new, marks) = look_at(socket.fd).unwrap_or((State::Raw, Marks::empty()));
    socket.slot.mark(marks | Marks::UNSEEN, true);
    socket.slot.change_state(State::Unknown, new);
    match socket.slot.state() {
        State::KernelTcp | State::Blank => catch_up(socket),
        state => state,
    }
}

fn look_at(fd: BorrowedFd) -> Option<(State, Marks)> {
    let name = rustix::net::getsockname(fd).ok()?;
    let Ok(address) = SocketAddr::try_from(name.clone()) else {
        return Some(match Label::in_address(name)?.kind {
            kind @ Kind::Accepted { .. } => (state_of_pair(kind), Marks::ESTABLISHED),
            kind => (state_of_pair(kind), Marks::empty()),
        });
    };
    let state = match KernelSocket::of(fd).ok().filter(join::can_join)?.protocol {
        _ if address.port() == 0 && Blank::of(fd).is_some() => State::Blank,
        libc::IPPROTO_TCP => State::KernelTcp,
        libc::IPPROTO_UDP => State::KernelUdp,
        _ => State::Raw,
    };
    Some((
        state,
        if address.is_ipv6() {
            Marks::IPV6
        } else {
            Marks::empty()
        },
    ))
}

/// A socket that has been replaced elsewhere is shut down. A TCP socket that is still free has hung up
/// without that.
#[inline(never)]
fn catch_up(socket: Socket) -> State {
    let (slot, events) = (socket.slot, kernel::events(socket.fd, PollFlags::RDHUP));
    if events.contains(PollFlags::HUP | PollFlags::RDHUP) {
        if join::may_ask(socket) {
            take_replacement(socket);
        }
    } else if slot.state() == State::KernelTcp && !events.contains(PollFlags::HUP) {
        match kernel::is_on(socket.fd, libc::SOL_SOCKET, libc::SO_ACCEPTCONN) {
            true => join::catch_up_listener(socket),
            false => _ = slot.change_state(State::KernelTcp, State::Raw),
        }
    }
    slot.state()
}

fn take_replacement(socket: Socket) {
    let replace = || {
        let (_, mut attachments) = swap::attach(socket.fd)?;
        let end = attachments.take(Use::ProgramEnd).ok_or(Stop::NotOurs)?;
        let kind = Label::of(end.as_fd()).ok_or(Stop::NotOurs)?.kind;
        match state_of_pair(kind) {
            State::Raw => Err(Stop::NotOurs),
            state => swap::replace(socket, end.as_fd(), state),
        }
    };
    match replace() {
        Ok(()) => socket.slot.mark(Marks::ESTABLISHED, false),
        // It is a connection of the kernel's that has ended.
        Err(Stop::NotOurs | Stop::Fail(libc::ENOENT)) => {
            _ = socket.slot.change_state(State::KernelTcp, State::Raw)
        }
        Err(_) => join::ask_later(socket),
    }
}
