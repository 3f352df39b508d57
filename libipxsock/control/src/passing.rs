//! Sends and receives messages with descriptors attached (`SCM_RIGHTS`).

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;

use arrayvec::ArrayVec;
use rustix::io::Result;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::attachments::FD_KINDS;
use crate::codec::encode_into;
use crate::{Attachments, DecodeError, Descriptor, decode};

/// The size of the ancillary buffer. The kernel closes any descriptors that do not fit.
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(FD_KINDS), ScmCredentials(1));

/// A message that has been received.
pub struct Received {
    /// The message's length, which is 0 when the other end has closed.
    pub len: usize,
    /// The descriptors that came with it.
    pub descriptors: ArrayVec<Descriptor, FD_KINDS>,
    /// Whether descriptors were dropped, because there were too many or this process is at its
    /// descriptor limit.
    pub lost_descriptors: bool,
    /// The user id that the sender had when it sent the message, if the socket has `SO_PASSCRED`.
    pub user: Option<u32>,
}

impl Received {
    /// Decodes the message of the daemon's control protocol that is in `buffer`. The descriptors
    /// move from `self` into the `Attachments` that are returned with it.
    pub fn decode<'a, T: Deserialize<'a>>(
        &mut self,
        buffer: &'a [u8],
    ) -> std::result::Result<(T, Attachments), DecodeError> {
        // Each message starts with a mask, which has a bit for each kind of descriptor that the
        // sender attached. Ignore bits that stand for no known kind. The message is malformed if it
        // came with more descriptors than the bits of known kinds announce.
        let (mask, message): (u16, T) = decode(&buffer[..self.len])?;
        if self.descriptors.len() > (mask % (1 << FD_KINDS)).count_ones() as usize {
            return Err(DecodeError::Malformed);
        }
        Ok((
            message,
            Attachments::from_mask(mask, self.descriptors.drain(..)),
        ))
    }
}

/// Sends a message of the daemon's control protocol without blocking.
pub fn send_message(
    socket: BorrowedFd,
    message: &impl Serialize,
    attachments: &Attachments<BorrowedFd>,
) -> Result<()> {
    let descriptors: ArrayVec<_, FD_KINDS> = attachments.iter().copied().collect();
    let mut bytes = SmallVec::new();
    encode_into(&(attachments.mask(), message), &mut bytes);
    send(socket, &bytes, &descriptors)
}

/// Sends `bytes` as one message without blocking.
pub fn send(socket: BorrowedFd, bytes: &[u8], descriptors: &[BorrowedFd]) -> Result<()> {
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(rustix::io::Errno::TOOMANYREFS);
    }
    let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
    sendmsg(socket, &[IoSlice::new(bytes)], &mut control, flags).map(drop)
}

/// Receives one message without blocking. Its descriptors are close-on-exec.
pub fn receive(socket: BorrowedFd, buffer: &mut [u8]) -> Result<Received> {
    receive_with(
        socket,
        buffer,
        RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC,
    )
}

/// Receives one message with these flags.
pub fn receive_with(socket: BorrowedFd, buffer: &mut [u8], flags: RecvFlags) -> Result<Received> {
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let message = recvmsg(socket, &mut [IoSliceMut::new(buffer)], &mut control, flags)?;
    let mut received = Received {
        len: message.bytes,
        descriptors: ArrayVec::new(),
        lost_descriptors: message.flags.contains(ReturnFlags::CTRUNC),
        user: None,
    };
    for item in control.drain() {
        match item {
            RecvAncillaryMessage::ScmRights(descriptors) => {
                for descriptor in descriptors.map(Descriptor::from) {
                    received.lost_descriptors |= received.descriptors.try_push(descriptor).is_err();
                }
            }
            RecvAncillaryMessage::ScmCredentials(sender) => {
                received.user = Some(sender.uid.as_raw());
            }
            _ => {}
        }
    }
    Ok(received)
}
