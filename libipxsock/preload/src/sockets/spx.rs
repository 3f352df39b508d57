//! SPX messages, which travel behind envelopes as datagrams do.

use std::ffi::c_int;

use ipxcontrol::{Envelope, Kind, Label, SocketKey};
use libc::msghdr;

use super::ancillary;
use super::message::{behind_envelope, header, read_sealed, total_len};
use crate::direct::options::{SOL_IPX, SPX_DATASTREAM};
use crate::edge::{Result, Stop, checked};
use crate::kernel::borrow;
use crate::{descriptors, flags, real};

/// # Safety
/// `message` is as `sendmsg` requires. Its address is not looked at.
pub(super) unsafe fn send(
    fd: c_int,
    key: SocketKey,
    message: &msghdr,
    call_flags: c_int,
) -> Result<isize> {
    let envelope = Envelope {
        packet_type: flags::packet_type(flags::of(fd)),
        is_part: call_flags & libc::MSG_MORE != 0,
        ..Envelope::default()
    };
    let mut sealed = envelope.seal(key);
    // SAFETY: the caller's promise. The parts are the envelope and the program's own.
    unsafe {
        let (mut parts, len) = (behind_envelope(&mut sealed, message)?, total_len(message));
        if len > Envelope::MAX_MESSAGE {
            return Err(Stop::Fail(libc::EMSGSIZE));
        }
        checked(real::sendmsg(
            fd,
            &header(&mut parts),
            call_flags & (libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL),
        ))
        .map(|_| len as isize)
    }
}

/// Receives without waiting.
///
/// # Safety
/// `message` is as `recvmsg` requires.
pub(super) unsafe fn receive(
    fd: c_int,
    key: SocketKey,
    message: &mut msghdr,
    call_flags: c_int,
) -> Result<isize> {
    let mut sealed = [0; Envelope::LEN];
    // SAFETY: the caller's promise.
    let mut read = || unsafe { read_sealed(fd, &mut sealed, message, call_flags) };
    let (len, truncated) = match read() {
        // The kernel reports it before the messages that came first.
        Err(Stop::Fail(libc::ECONNRESET)) => read()?,
        result => result?,
    };
    let room = std::mem::take(&mut message.msg_controllen);
    let name_room = std::mem::take(&mut message.msg_namelen);
    message.msg_flags = truncated;
    if len == 0 {
        return match Label::of_peer(borrow(fd)).map(|label| label.kind) {
            Some(Kind::Finished) => Ok(0),
            Some(Kind::Failed { errno }) => Err(Stop::Fail(errno)),
            _ if flags::of(fd) & flags::READ_SHUT != 0 => Ok(0),
            _ => Err(Stop::Fail(libc::ECONNRESET)),
        };
    }
    let (envelope, _) = Envelope::open(key, &sealed).ok_or(Stop::Fail(libc::EPROTO))?;
    if !envelope.is_part {
        message.msg_flags |= libc::MSG_EOR;
    }
    // SAFETY: the caller's promise, for both buffers.
    unsafe {
        if room > 0 && !message.msg_control.is_null() {
            ancillary::append(
                message,
                room,
                (SOL_IPX, SPX_DATASTREAM),
                &[&c_int::from(envelope.packet_type).to_ne_bytes()],
            );
        }
        if let Some(Kind::Stream { remote, .. }) = (!message.msg_name.is_null())
            .then(|| descriptors::label(fd))
            .flatten()
            .map(|label| label.kind)
        {
            message.msg_namelen = name_room;
            crate::sockaddr::write(remote, 0, message.msg_name.cast(), &mut message.msg_namelen)?;
        }
    }
    Ok(len - Envelope::LEN as isize)
}
