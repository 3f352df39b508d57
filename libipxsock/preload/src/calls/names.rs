//! `getsockname` and `getpeername`.

use std::ffi::c_int;

use ipxcontrol::{Address, Description, Kind, Label, Local, Request};
use libc::{sockaddr, socklen_t};

use super::on_socket;
use crate::base::edge::{Result, Stop, fail};
use crate::base::{self, real};
use crate::direct;
use crate::process::session;
use crate::process::table::{Socket, State};
use crate::sockets::{flags, resolve, stream, udp};

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn getsockname(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        let ours = |socket: Socket| report(socket, local(socket)?, address, len);
        on_socket(fd, ours, || real::getsockname(fd, address, len))
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn getpeername(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        let ours = |socket: Socket| report(socket, remote(socket)?, address, len);
        on_socket(fd, ours, || real::getpeername(fd, address, len))
    }
}

/// # Safety
/// `to` is null, or `len` says how many bytes can be written there.
unsafe fn report(
    socket: Socket,
    address: Address,
    to: *mut sockaddr,
    len: *mut socklen_t,
) -> Result<c_int> {
    let packet_type = match address {
        Address::Direct(_) => direct::options::packet_type(socket),
        _ => 0,
    };
    // SAFETY: the caller's promise.
    unsafe { base::sockaddr::write(&base::sockaddr::bytes(address, packet_type), to, len) }
        .map(|()| 0)
}

fn describe(label: Label) -> Result<Description> {
    session::description(session::ask_briefly(&Request::Describe {
        socket: label.key,
    })?)
}

fn is_connected(socket: Socket) -> bool {
    flags::of(socket.fd) & flags::CONNECTED != 0
}

fn local(socket: Socket) -> Result<Address> {
    let label = match resolve::state_of_copy(socket) {
        State::Blank => return direct::blank(socket)?.name(),
        State::Udp => {
            return udp::connection(socket)
                .ok()
                .and_then(|found| found.source)
                .ok_or(Stop::NotOurs);
        }
        State::Stream | State::Labelled => resolve::label(socket)?,
        _ => return Err(Stop::NotOurs),
    };
    let as_bound = |local| match local {
        Local::Ip { address, .. } => Ok(Address::Ip(address)),
        local => direct::config::name_of(local),
    };
    match label.kind {
        Kind::Accepted { local, .. } => Ok(local),
        Kind::Outgoing { local, .. } => {
            // The daemon labels its end before it forgets a connection.
            let at_the_end = || match Label::of_peer(socket.fd)?.kind {
                Kind::Ended { local, .. } => local,
                _ => None,
            };
            let chosen = describe(label)
                .ok()
                .and_then(|found| found.source)
                .or_else(at_the_end);
            chosen.map_or_else(|| as_bound(local), Ok)
        }
        // The label was made before the daemon chose a port.
        Kind::Listener(local) | Kind::Datagram(local)
            if local.port() == 0 || is_connected(socket) =>
        {
            let found = describe(label)?;
            found
                .source
                .map_or_else(|| as_bound(found.spec.local().unwrap_or(local)), Ok)
        }
        Kind::Listener(local) | Kind::Datagram(local) => as_bound(local),
        Kind::Companion | Kind::Ended { .. } => Err(Stop::NotOurs),
    }
}

fn remote(socket: Socket) -> Result<Address> {
    let label = match resolve::state_of_copy(socket) {
        State::Udp => return udp::connection(socket)?.spec.peer().ok_or(Stop::NotOurs),
        State::Stream | State::Labelled => resolve::label(socket)?,
        _ => return Err(Stop::NotOurs),
    };
    let remote = match label.kind {
        Kind::Datagram(_) if is_connected(socket) => describe(label)?.spec.peer(),
        kind => kind.remote().filter(|_| stream::is_connected(socket)),
    };
    remote.map_or(fail(libc::ENOTCONN), Ok)
}
