//! Receives the requests to the [relay](super) and to the workers that run `fusermount` for it.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use ipxcontrol::passing;
use rustix::event::{PollFd, PollFlags, poll};

/// Waits for a message. Returns its length, and any descriptors that came with it.
pub(super) fn receive(socket: BorrowedFd, buffer: &mut [u8]) -> io::Result<(usize, Vec<OwnedFd>)> {
    poll(&mut [PollFd::new(&socket, PollFlags::IN)], None)?;
    let message = passing::receive(socket, buffer)?;
    Ok((
        message.len,
        message.descriptors.into_iter().map(Into::into).collect(),
    ))
}
