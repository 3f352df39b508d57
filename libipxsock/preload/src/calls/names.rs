//! `getsockname` and `getpeername`.

use std::ffi::c_int;

use ipxcontrol::{Address, Kind, Label, Local, Names, Reply, Request};
use libc::{sockaddr, socklen_t};

use super::stream;
use crate::blank::Blank;
use crate::edge::{Result, Stop, answer, guarded};
use crate::{descriptors, direct, flags, real, session};

#[unsafe(no_mangle)]
unsafe extern "C" fn getsockname(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        answer(report(fd, local, address, len), || {
            real::getsockname(fd, address, len)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getpeername(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    unsafe {
        answer(report(fd, remote, address, len), || {
            real::getpeername(fd, address, len)
        })
    }
}

unsafe fn report(
    fd: c_int,
    end: fn(c_int) -> Result<Address>,
    to: *mut sockaddr,
    len: *mut socklen_t,
) -> Result<c_int> {
    guarded(|| {
        let address = end(fd)?;
        let packet_type = match address {
            Address::Direct(_) => direct::options::packet_type(fd),
            _ => 0,
        };
        // SAFETY: the caller's buffer and its length.
        unsafe { crate::sockaddr::write(address, packet_type, to, len) }.map(|()| 0)
    })
}

fn local(fd: c_int) -> Result<Address> {
    let Some(label) = descriptors::label(fd) else {
        return Blank::of(fd).ok_or(Stop::NotOurs)?.name();
    };
    let bound = |local| match local {
        Local::Ip { address, .. } => Ok(Address::Ip(address)),
        local => direct::config::name_of(local),
    };
    match label.kind {
        Kind::Stream { local, .. } => Ok(local),
        Kind::Listener(local) => bound(local),
        Kind::Datagram(local) => association(fd, label)
            .and_then(|names| names.local)
            .map_or_else(|| bound(local), Ok),
        Kind::Failed { .. } | Kind::Finished => Err(Stop::NotOurs),
    }
}

fn remote(fd: c_int) -> Result<Address> {
    let label = descriptors::label(fd).ok_or(Stop::NotOurs)?;
    let remote = match label.kind {
        Kind::Stream { remote, .. } => (Label::failure_of(fd).is_none()
            && !stream::is_connecting(fd, label.key))
        .then_some(remote),
        Kind::Datagram(_) => association(fd, label).and_then(|names| names.remote),
        _ => None,
    };
    remote.ok_or(Stop::Fail(libc::ENOTCONN))
}

/// A UDP socket's peer can change, so it is not in the label.
fn association(fd: c_int, label: Label) -> Option<Names> {
    let is_connected = flags::of(fd) & flags::CONNECTED != 0;
    match is_connected.then(|| session::ask(&Request::Names { socket: label.key }))? {
        Ok(Reply::Names(names)) => Some(names),
        _ => None,
    }
}
