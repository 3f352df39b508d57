//! The receive buffer, which collects TCP's byte stream into complete TPKTs (packets with a length
//! header).

use crate::wire::{ParseError, tpkt};

/// The buffer's first size. It is enough for a connect request, and is small so that a client that
/// sends little costs little memory.
const INITIAL_CAPACITY: usize = 1024;

/// The size to which the buffer grows once it has been filled. It is enough for several packets of
/// the maximum length, so that data is seldom moved to the front.
const FULL_CAPACITY: usize = 4 * tpkt::MAX_LEN;

#[derive(Debug, Default)]
pub(crate) struct ReceiveBuffer {
    buffer: Vec<u8>,
    /// `buffer[start..end]` holds the bytes that have been received and not yet processed.
    start: usize,
    end: usize,
}

impl ReceiveBuffer {
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// Whether the buffer holds a complete packet or an invalid header. Either must be processed
    /// before more is read.
    pub fn has_packet(&self) -> bool {
        let unread = &self.buffer[self.start..self.end];
        tpkt::packet_len(unread).map_or(true, |len| len.is_some_and(|len| len <= unread.len()))
    }

    /// Passes the free space to `read`, which returns how many bytes it wrote. There is always free
    /// space unless the buffer [has a packet](Self::has_packet).
    pub fn fill_with(&mut self, read: impl FnOnce(&mut [u8]) -> usize) -> usize {
        if self.end == self.buffer.len() {
            self.buffer.resize(
                if self.end == 0 {
                    INITIAL_CAPACITY
                } else {
                    FULL_CAPACITY
                },
                0,
            );
        }
        // Move the unread bytes to the front, if a packet of the maximum length might not fit
        // otherwise.
        if self.is_empty() || self.buffer.len() - self.start < tpkt::MAX_LEN {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let len = read(&mut self.buffer[self.end..]);
        self.end += len;
        len
    }

    /// The body of the next packet, if the whole packet has arrived.
    pub fn peek(&self) -> Result<Option<&[u8]>, ParseError> {
        let unread = &self.buffer[self.start..self.end];
        Ok(tpkt::packet_len(unread)?.and_then(|len| unread.get(tpkt::HEADER_LEN..len)))
    }

    /// Drops the next packet, whose body is `len` long.
    pub fn skip(&mut self, len: usize) {
        self.start += tpkt::HEADER_LEN + len;
    }
}
