//! Sends and receives SPX messages on a pair. Like a datagram, each is preceded by a [`Header`].

use std::ffi::c_int;

use ipxcontrol::{Address, CloseReason, Header, SocketKey};

use super::{datagram, flags, stream};
use crate::process::table::Socket;
use crate::sys::message::{Incoming, Outgoing};
use crate::sys::result::{Result, fail};

pub const SOL_IPX: c_int = 256;
/// From `ipxsock.h`.
pub const SPX_DATASTREAM: c_int = 1792;

/// Sends one message, or part of one with `MSG_MORE`. An address in `message` is ignored.
pub fn send(
    socket: Socket,
    key: SocketKey,
    message: &Outgoing,
    call_flags: c_int,
) -> Result<isize> {
    let len = message.len()?;
    if len > Header::MAX_MESSAGE {
        return fail(libc::EMSGSIZE);
    }
    stream::prepare_to_write(socket, call_flags)?;
    let header = Header {
        packet_type: flags::field(flags::load(socket.fd), flags::PACKET_TYPE) as u8,
        has_more: call_flags & libc::MSG_MORE != 0,
        ..Header::default()
    };
    let call_flags = call_flags & (libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    let sent = message.send_with_header(socket.fd, &header.to_bytes(key), 0..len, call_flags);
    stream::after_write(socket, sent.map(|()| len as isize))
}

pub fn receive(
    socket: Socket,
    key: SocketKey,
    remote: Address,
    message: &mut Incoming,
    call_flags: c_int,
) -> Result<isize> {
    let Some((header, len)) = datagram::receive(socket.fd, key, message, call_flags)? else {
        return match CloseReason::of(socket.fd).map(CloseReason::errno) {
            Some(errno) => errno.map_or(Ok(0), fail),
            None if flags::load(socket.fd) & flags::READ_SHUT != 0 => Ok(0),
            None => fail(libc::ECONNRESET),
        };
    };
    if !header.has_more {
        message.add_flags(libc::MSG_EOR);
    }
    if message.wants_control() {
        let datastream = c_int::from(header.packet_type).to_ne_bytes();
        message.add_control((SOL_IPX, SPX_DATASTREAM), &[&datastream]);
    }
    message.set_name(remote, 0).map(|()| len)
}
