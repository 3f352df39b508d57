//! Sends and receives SPX messages on a pair. Like a datagram, each is preceded by a [`Header`].
//!
//! The daemon joins the SPX packets of a message into one message on the pair. A short read of the
//! pair would discard the rest of the message, but a program that reads one packet at a time must
//! not lose the other packets. So if the program's buffer has room for one packet but not for the
//! whole message, the message is read in parts. The message stays in the pair until its last part
//! is read, which keeps the socket readable.
//!
//! The [crate root](crate) defines *pair*, *holder* and *SPX*.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use ipxcontrol::{Address, CloseReason, Header, SocketKey};
use rustix::io::Errno;
use rustix::net::RecvFlags;

use super::{datagram, flags, stream};
use crate::process::table::Socket;
use crate::sys::kernel;
use crate::sys::message::{Incoming, Outgoing};
use crate::sys::result::{Result, fail};
use crate::sys::small_array::SmallArray;

/// The level of IPX's socket options and control messages.
pub const SOL_IPX: c_int = 256;
/// From `ipxsock.h`: the option and control message for the datastream type, a byte with which a
/// program labels its messages.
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
    // For SPX, `packet_type` and `PACKET_TYPE` hold the datastream type.
    let header = Header {
        packet_type: flags::field(flags::load(socket.fd), flags::PACKET_TYPE) as u8,
        has_more: call_flags & libc::MSG_MORE != 0,
        ..Header::default()
    };
    let call_flags = call_flags & (libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    let sent = message.send_with_header(socket.fd, &header.to_bytes(key), 0..len, call_flags);
    stream::after_write(socket, sent.map(|()| len as isize))
}

/// Receives a message, or a part of one. `MSG_EOR` marks the end of the message.
pub fn receive(
    socket: Socket,
    key: SocketKey,
    remote: Address,
    message: &mut Incoming,
    call_flags: c_int,
) -> Result<isize> {
    let Some((header, len)) = receive_part(socket.fd, key, message, call_flags)? else {
        // The pair has hung up. The daemon records a reason before it closes its end, so with no
        // reason and no shutdown by the program, the daemon has died.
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
    // 0 is the packet type in the `sockaddr_ipx` that the program gets.
    message.set_name(remote, 0).map(|()| len)
}

/// How many bytes of the first message in the pair have been read. Every holder must see this, so
/// it is kept in `SO_INCOMING_CPU`, which has no effect on a Unix socket and starts at -1.
pub fn read_offset(pair_fd: BorrowedFd) -> usize {
    let offset = kernel::int_option(pair_fd, libc::SOL_SOCKET, libc::SO_INCOMING_CPU);
    offset.map_or(0, |offset| offset.max(0) as usize)
}

/// Like [`datagram::receive`], but takes only as many of the message's packets as fit the buffer.
/// If not even one fits, the program gets as many bytes as fit, and the rest of the message is
/// discarded.
fn receive_part(
    pair_fd: BorrowedFd,
    key: SocketKey,
    message: &mut Incoming,
    call_flags: c_int,
) -> Result<Option<(Header, isize)>> {
    let capacity = message.capacity()?;
    if capacity >= Header::MAX_MESSAGE && read_offset(pair_fd) == 0 {
        return datagram::receive(pair_fd, key, message, call_flags);
    }
    let peek_flags = call_flags | libc::MSG_PEEK | libc::MSG_TRUNC;
    let Some((mut header, len)) = datagram::receive(pair_fd, key, message, peek_flags)? else {
        return Ok(None);
    };
    let (len, packet_len) = (len as usize, usize::from(header.packet_len).max(1));
    let start = read_offset(pair_fd).min(len);
    // This call consumes the bytes `start..end`: the rest of the message, or else the largest
    // number of whole packets that fits.
    let end = match capacity < packet_len || len - start <= capacity {
        true => len,
        false => start + capacity - capacity % packet_len,
    };
    if end - start == len {
        return datagram::receive(pair_fd, key, message, call_flags);
    }
    // A peek always starts at the beginning of the message, so read up to `end` into a temporary
    // buffer, and copy the part from `start`.
    let mut bytes = SmallArray::<u8, 256>::new(0, Header::LEN + end)?;
    read_queued(pair_fd, &mut bytes, RecvFlags::PEEK)?;
    let copied = message.fill(&bytes[Header::LEN + start..])?;
    if call_flags & libc::MSG_PEEK == 0 {
        let next = if end == len { 0 } else { end as c_int };
        kernel::set_option(pair_fd, libc::SOL_SOCKET, libc::SO_INCOMING_CPU, next)?;
        if end == len {
            // Reading one byte removes the whole message from the pair.
            read_queued(pair_fd, &mut [0], RecvFlags::empty())?;
        }
    }
    header.has_more |= end < len;
    Ok(Some(match call_flags & libc::MSG_TRUNC {
        0 => (header, copied as isize),
        _ => (header, (end - start) as isize),
    }))
}

/// Reads from a message that is known to be in the pair.
fn read_queued(pair_fd: BorrowedFd, buffer: &mut [u8], flags: RecvFlags) -> Result<()> {
    let mut read = || rustix::net::recv(pair_fd, &mut *buffer, flags | RecvFlags::DONTWAIT);
    match read() {
        // If the daemon closed its end with data unread, the kernel reports a reset once, ahead of
        // the messages that were queued before it. So read again to get the message.
        Err(Errno::CONNRESET) => read()?,
        result => result?,
    };
    Ok(())
}
