//! Sends a link's frames on its packet socket, in batches, with `sendmmsg`.
//!
//! Unlike a TAP device, a socket refuses frames, with `EAGAIN`, while the network card is busy. The
//! refused frames must then wait, and keep their order. `sendmmsg` stops at the first refusal, and
//! so keeps that order. We write to TAP devices with io_uring, but cannot use it here: after a
//! refusal, io_uring would go on to the following frames.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::BorrowedFd;

use arrayvec::ArrayVec;
use rustix::io::Errno;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, sendmmsg};

use super::unsent::Unsent;

/// The most frames that can be queued, and so the most in one system call.
const BATCH: usize = 32;

#[derive(Default)]
pub(super) struct SendBatch {
    unsent: Unsent,
    /// One error for each frame that has been dropped since the last [`SendBatch::flush`].
    errors: Vec<io::Error>,
}

impl SendBatch {
    /// Queues a frame. Fails with `WouldBlock` if the batch is full and the socket accepts no
    /// frame.
    pub fn send(&mut self, socket: BorrowedFd, frame: &[u8]) -> io::Result<()> {
        if self.unsent.len() == BATCH {
            self.write(socket);
        }
        if self.unsent.len() == BATCH {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.unsent.push(frame);
        Ok(())
    }

    /// Sends as many frames as the socket takes, and calls `on_error` for each one that failed.
    pub fn flush(&mut self, socket: BorrowedFd, on_error: &mut dyn FnMut(io::Error)) {
        self.write(socket);
        self.errors.drain(..).for_each(on_error);
    }

    fn write(&mut self, socket: BorrowedFd) {
        while self.unsent.len() > 0 {
            match self.write_once(socket) {
                Ok(count) => self.unsent.remove(count),
                Err(Errno::AGAIN) => break,
                Err(errno) => {
                    self.errors.push(errno.into());
                    self.unsent.remove(1);
                }
            }
        }
    }

    /// Calls `sendmmsg` once. Returns how many frames were sent, or the error if the first frame
    /// failed.
    fn write_once(&self, socket: BorrowedFd) -> rustix::io::Result<usize> {
        let mut parts: ArrayVec<_, BATCH> = (self.unsent.iter())
            .map(|frame| ([IoSlice::new(frame)], SendAncillaryBuffer::default()))
            .collect();
        let mut messages: ArrayVec<_, BATCH> = (parts.iter_mut())
            .map(|(frame, no_control)| MMsgHdr::new(frame, no_control))
            .collect();
        sendmmsg(socket, &mut messages, SendFlags::DONTWAIT)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::AsFd;

    use socket2::{Domain, Socket, Type};

    use super::*;

    #[test]
    fn frames_wait_in_order_while_the_socket_is_full_and_only_a_bad_one_is_dropped() {
        let (from, mut to) =
            Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None).unwrap();
        from.set_send_buffer_size(8 << 10).unwrap();
        let (mut batch, mut errors, mut received) = (SendBatch::default(), Vec::new(), Vec::new());
        // Send 200 frames, each filled with its number. Frame 50 exceeds the send buffer, and so
        // fails.
        let too_long = 50;
        let frame = |number| vec![number; if number == too_long { 1 << 20 } else { 100 }];
        let (mut next, mut refusals) = (0u8, 0);
        for _ in 0..200 {
            while next < 200 && batch.send(from.as_fd(), &frame(next)).is_ok() {
                next += 1;
            }
            refusals += usize::from(next < 200);
            batch.flush(from.as_fd(), &mut |error| errors.push(error.raw_os_error()));
            let mut buffer = [0];
            received.extend(std::iter::from_fn(|| {
                to.read(&mut buffer).ok().map(|_| buffer[0])
            }));
        }
        assert!(refusals > 0);
        assert_eq!(errors, [Some(libc::EMSGSIZE)]);
        assert_eq!(
            received,
            Vec::from_iter((0..200).filter(|&it| it != too_long))
        );
    }
}
