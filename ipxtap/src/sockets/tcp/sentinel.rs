//! Reads a TCP connection's data from its program, but leaves one byte, the *sentinel*, unread.
//! The data arrives over the connection's *pair*, two connected Unix sockets.
//!
//! When a Unix socket is closed with unread data, its peer gets `ECONNRESET`. Otherwise the peer
//! gets end-of-file. A TCP reset closes the daemon's end of the pair, and so does the daemon's
//! death, even by SIGKILL. With a byte left unread, the program cannot mistake either for the end
//! of a transfer.
//!
//! The first sentinel is a dummy byte. Each later one is the last byte that was passed to the
//! stack, which stays in the pair because it is read with `MSG_PEEK`. No sentinel is kept after a
//! write that is long compared with the program's `SO_SNDBUF`: see [`Sentinel::set_send_buffer`].

use std::io::{self, ErrorKind, IoSliceMut};

use ipxcontrol::pair::SEND_BUFFER;
use rustix::io::Errno;
use rustix::net::{RecvAncillaryBuffer, RecvFlags, recv, recvmsg};
use socket2::Socket;

const PEEK: RecvFlags = RecvFlags::DONTWAIT.union(RecvFlags::PEEK);

/// Tracks the bytes at the front of the daemon's end that must be skipped: any filler, and then the
/// sentinel. *Filler* is dummy data with which the program's library keeps the program's end
/// unwritable while connecting, as a TCP socket would be.
pub(crate) struct Sentinel {
    /// The number of bytes to skip.
    prefix_len: usize,
    /// The bytes read in the current burst. A burst ends when no data waits behind the sentinel.
    current_burst: usize,
    /// The bytes read in the burst before it.
    previous_burst: usize,
    /// The longest write whose last byte may serve as the sentinel.
    longest_write: usize,
}

impl Sentinel {
    /// The state of an outgoing connection, whose pair starts with filler and a sentinel.
    pub fn behind_filler(filler: usize) -> Self {
        Self {
            prefix_len: filler + 1,
            current_burst: 0,
            previous_burst: 0,
            longest_write: usize::MAX,
        }
    }

    /// Writes the first sentinel through the program's end, before that end goes to the program.
    pub fn write(program_end: impl std::os::fd::AsFd) -> io::Result<Self> {
        Ok(Self {
            prefix_len: rustix::io::write(program_end, &[0])?,
            current_burst: 0,
            previous_burst: 0,
            longest_write: usize::MAX,
        })
    }

    /// Adapts to the program's `SO_SNDBUF`. The kernel charges a whole write to that buffer until
    /// its last byte is read, and the socket is unwritable while half of `SO_SNDBUF` (a quarter of
    /// the kernel's doubled value) is in use. The sentinel of a long write would therefore block
    /// the program for ever, because a sentinel is consumed only when more data follows it. The
    /// default buffer, `SEND_BUFFER`, is large enough to need no limit on the length of a write.
    pub fn set_send_buffer(&mut self, send_buffer: usize) {
        const OVERHEAD: usize = 1024;
        self.longest_write = match send_buffer < SEND_BUFFER {
            // Stay well below half of the buffer, because the kernel charges a write for more than
            // its data. So subtract `OVERHEAD` from that half, and then halve again.
            true => (send_buffer / 2).saturating_sub(OVERHEAD) / 2,
            false => usize::MAX,
        };
    }

    /// Ends the current burst, because no data waits behind the sentinel, and then calls `trim`.
    pub fn end_burst(&mut self, socket: &Socket, scratch: &mut [u8]) {
        if self.current_burst > 0 {
            self.previous_burst = std::mem::take(&mut self.current_burst);
        }
        self.trim(socket, scratch);
    }

    /// Discards the filler. Also discards the sentinel, if it would keep the program from writing.
    /// Returns `false` if some of the bytes to discard have not arrived yet.
    pub fn trim(&mut self, socket: &Socket, scratch: &mut [u8]) -> bool {
        // Keep one byte while a burst is in progress, or if the last burst was short enough. The
        // daemon cannot see where writes begin, so it treats a whole burst as one write.
        let kept = usize::from(self.current_burst > 0 || self.previous_burst <= self.longest_write);
        self.prefix_len -= discard(socket, scratch, self.prefix_len.saturating_sub(kept));
        self.prefix_len <= kept
    }

    /// The number of data bytes waiting to be read.
    pub fn data_len(&self, socket: &Socket) -> usize {
        unread(socket).saturating_sub(self.prefix_len)
    }

    /// Copies the front of the daemon's end into `scratch`, and returns the data that follows the
    /// sentinel. This consumes nothing: call [`Sentinel::skip`] to consume the data.
    pub fn peek<'a>(&self, socket: &Socket, scratch: &'a mut [u8]) -> io::Result<&'a [u8]> {
        match recv(socket, &mut *scratch, PEEK) {
            Ok((len, _)) => Ok(scratch.get(self.prefix_len..len).unwrap_or_default()),
            // `ECONNRESET` means that the program closed its end without reading all that the
            // daemon had written to it. The hang-up event reports that close too.
            Err(Errno::AGAIN | Errno::CONNRESET) => Ok(&[]),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Reads as much waiting data as fits in `scratch`, and leaves no sentinel.
    pub fn take_without_sentinel<'a>(
        &mut self,
        socket: &Socket,
        scratch: &'a mut [u8],
    ) -> &'a [u8] {
        let len = recv(socket, &mut *scratch, RecvFlags::DONTWAIT).map_or(0, |(len, _)| len);
        &scratch[std::mem::take(&mut self.prefix_len).min(len)..len]
    }

    /// Consumes `len` bytes of data, leaving the last as the sentinel.
    pub fn skip(&mut self, socket: &Socket, scratch: &mut [u8], len: usize) {
        self.prefix_len += len;
        self.current_burst += len;
        self.trim(socket, scratch);
    }

    /// Reads data into the two slices, which together must not be longer than
    /// [`Sentinel::data_len`]. Returns the number of bytes read. One system call consumes the old
    /// sentinel and all the data but its last byte. A second peeks at that byte, which becomes the
    /// new sentinel. The filler must have been discarded already.
    pub fn take(&mut self, socket: &Socket, [first, second]: [&mut [u8]; 2]) -> io::Result<usize> {
        // `wanted` is the length of the data without its last byte.
        let Some(wanted) = (first.len() + second.len()).checked_sub(1) else {
            return Ok(0);
        };
        let in_first = wanted.min(first.len());
        let mut old_sentinel = [0];
        let mut parts = [
            &mut old_sentinel[..self.prefix_len],
            &mut first[..in_first],
            &mut second[..wanted - in_first],
        ]
        .map(IoSliceMut::new);
        let no_control = &mut RecvAncillaryBuffer::default();
        let read = recvmsg(socket, &mut parts, no_control, RecvFlags::DONTWAIT)?.bytes;
        let taken = read
            .checked_sub(self.prefix_len)
            .ok_or(ErrorKind::UnexpectedEof)?;
        self.prefix_len = 1;
        self.current_burst += taken + 1;
        let last = first.iter_mut().chain(second).nth(taken);
        let last = std::slice::from_mut(last.ok_or(ErrorKind::UnexpectedEof)?);
        match recv(socket, last, PEEK)? {
            (1, _) => Ok(taken + 1),
            _ => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    /// Discards the sentinel, so that the daemon's end can close without a reset.
    pub fn remove(&mut self, socket: &Socket, scratch: &mut [u8]) {
        self.prefix_len -= discard(socket, scratch, self.prefix_len);
    }
}

/// How many bytes the daemon's end holds.
pub(crate) fn unread(socket: &Socket) -> usize {
    rustix::io::ioctl_fionread(socket).unwrap_or(0) as usize
}

/// Throws away `len` bytes, or as many as there are, and returns how many.
pub(crate) fn discard(socket: &Socket, scratch: &mut [u8], len: usize) -> usize {
    let mut done = 0;
    while done < len {
        let most = (len - done).min(scratch.len());
        match recv(socket, &mut scratch[..most], RecvFlags::DONTWAIT) {
            Ok((read @ 1.., _)) => done += read,
            _ => break,
        }
    }
    done
}
