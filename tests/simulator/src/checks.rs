//! The invariants that every run must keep.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use ipxstack::tcp::{Limits, Usage};
use ipxstack::{Error, Instant, Stack};

use crate::random::Rng;

/// An invariant that the stack broke. The first number is the index of a transfer, datagram or
/// node. In the SPX simulation (`spx.rs`) it is always a node's index, and an offset counts
/// messages instead of bytes.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's error message documents it")]
pub enum Violation {
    #[error("transfer {0} read bytes that were not sent, at offset {1}")]
    WrongBytes(usize, usize),
    #[error("transfer {0} saw end-of-file at offset {1}, which is not the end")]
    EarlyEof(usize, usize),
    #[error("transfer {0} read a byte as urgent that was not, or missed the last, at offset {1}")]
    WrongUrgentMark(usize, usize),
    #[error("transfer {0} failed though neither end gave up: {1}")]
    Broken(usize, Error),
    #[error("transfer {0} never finished")]
    Unfinished(usize),
    #[error("datagram {0} arrived changed")]
    WrongDatagram(usize),
    #[error("datagram {0} was sent after the faults ended, and never arrived")]
    LostDatagram(usize),
    #[error("a call on node {0} was refused: {1}")]
    Refused(usize, Error),
    #[error("node {0} sent a frame of {1} bytes, more than its MTU")]
    Oversize(usize, usize),
    #[error("node {0} is past a limit: {1:?}")]
    OverLimit(usize, Usage),
    #[error("node {0} never becomes idle")]
    BusyLoop(usize),
    #[error("node {0} still holds a connection, a buffer or a timer: {1:?}")]
    Leak(usize, Usage),
    #[error("the stack panicked")]
    Panic,
}

/// The length after which the test data repeats. It is prime, so that data shifted by a power of
/// two or by a segment size does not match.
const PERIOD: usize = 131_071;

/// The `len` bytes that belong at `offset` in the stream or datagram numbered `source`. At most
/// `PERIOD` bytes are returned, which is more than any datagram holds.
pub fn pattern(source: usize, offset: usize, len: usize) -> &'static [u8] {
    static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut rng = Rng::new(0, 0);
        let once: Vec<u8> = (0..PERIOD).map(|_| rng.within(0..=255) as u8).collect();
        once.repeat(2)
    });
    // The factor is an arbitrary prime, which starts each source at a different place.
    &BYTES[(source * 7919 + offset) % PERIOD..][..len.min(PERIOD)]
}

/// Checks one direction of a TCP connection, by comparing what one peer reads with what the other
/// wrote.
#[derive(Debug)]
pub struct StreamChecker {
    transfer: usize,
    /// Selects this direction's test data. See [`pattern`].
    source: usize,
    pub written: usize,
    pub read: usize,
    /// The writer has shut down or closed normally, so the reader may see end-of-file.
    pub closed: bool,
    /// When the reader saw end-of-file.
    pub eof_time: Option<Instant>,
    /// The offsets of the bytes that the writer has marked as urgent.
    pub urgent_written: BTreeSet<usize>,
    /// The offset of the latest urgent byte that the reader has been told of.
    urgent_seen: Option<usize>,
}

impl StreamChecker {
    pub fn new(transfer: usize, direction: usize) -> Self {
        Self {
            transfer,
            source: 2 * transfer + direction,
            written: 0,
            read: 0,
            closed: false,
            eof_time: None,
            urgent_written: BTreeSet::new(),
            urgent_seen: None,
        }
    }

    pub fn next_to_write(&self, max_len: usize) -> &'static [u8] {
        pattern(self.source, self.written, max_len)
    }

    /// Checks that the bytes read so far are a prefix of the bytes written.
    pub fn on_read(&mut self, data: &[u8]) -> Result<(), Violation> {
        for part in data.chunks(PERIOD) {
            let expected = pattern(self.source, self.read, part.len());
            if self.read + part.len() > self.written || part != expected {
                return Err(Violation::WrongBytes(self.transfer, self.read));
            }
            self.read += part.len();
        }
        Ok(())
    }

    /// Checks that the writer has marked the byte that the reader reaches after `distance` more.
    pub fn on_urgent_mark(&mut self, distance: usize) -> Result<(), Violation> {
        let offset = *self.urgent_seen.insert(self.read + distance);
        (self.urgent_written.contains(&offset).then_some(()))
            .ok_or(Violation::WrongUrgentMark(self.transfer, offset))
    }

    /// Checks that the writer has closed, and that the reader has received every byte and the last
    /// urgent mark. TCP may lose an earlier mark, because a later one replaces it.
    pub fn on_eof(&mut self, now: Instant) -> Result<(), Violation> {
        if !self.closed || self.read != self.written {
            return Err(Violation::EarlyEof(self.transfer, self.read));
        }
        if self.urgent_seen.as_ref() != self.urgent_written.last() {
            return Err(Violation::WrongUrgentMark(self.transfer, self.read));
        }
        self.eof_time = Some(now);
        Ok(())
    }
}

/// Checks TCP's memory and tables against their limits. The memory may exceed `limits.memory`,
/// because each connection may always have two buffers of the minimum size.
pub fn within_limits(node: usize, stack: &mut Stack, limits: &Limits) -> Result<(), Violation> {
    let usage = stack.tcp().usage();
    let buffers = 2 * usage.connections;
    let within = usage.buffer_bytes <= limits.memory + buffers * Limits::MIN_BUFFER
        && usage.buffer_bytes <= buffers * limits.buffer
        && usage.connections <= limits.connections
        && usage.half_open <= limits.half_open
        && usage.time_wait <= limits.time_wait
        && usage.orphans <= limits.orphans
        && usage.timers <= usage.connections;
    within
        .then_some(())
        .ok_or(Violation::OverLimit(node, usage))
}

/// Checks that the node holds nothing but its listener at the end of a run.
pub fn nothing_left(node: usize, stack: &mut Stack) -> Result<(), Violation> {
    let mut usage = stack.tcp().usage();
    usage.listeners = 0;
    let clean =
        usage == Usage::default() && stack.deadline().is_none() && stack.reassembly_bytes() == 0;
    clean.then_some(()).ok_or(Violation::Leak(node, usage))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checker_rejects_a_wrong_urgent_mark_and_a_missed_one() {
        let mut checker = StreamChecker::new(3, 0);
        let sent = checker.next_to_write(10);
        (checker.written, checker.closed) = (10, true);
        checker.urgent_written.extend([4, 9]);
        let wrong_at = |offset| Err(Violation::WrongUrgentMark(3, offset));
        assert_eq!(checker.on_urgent_mark(5), wrong_at(5));
        assert_eq!(checker.on_urgent_mark(4), Ok(()));
        assert_eq!(checker.on_read(sent), Ok(()));
        assert_eq!(checker.on_eof(Instant::ZERO), wrong_at(10));
    }

    #[test]
    fn the_checker_rejects_wrong_bytes_extra_bytes_and_an_early_eof() {
        let mut checker = StreamChecker::new(3, 0);
        let sent = checker.next_to_write(11);
        checker.written = 10;
        let wrong_bytes = Err(Violation::WrongBytes(3, 0));
        // Ten bytes were written. Ten shifted bytes are wrong, and so are eleven correct ones.
        assert_eq!(checker.on_read(&sent[1..]), wrong_bytes);
        assert_eq!(checker.on_read(sent), wrong_bytes);

        checker.closed = true;
        assert_eq!(checker.on_read(&sent[..9]), Ok(()));
        assert_eq!(
            checker.on_eof(Instant::ZERO),
            Err(Violation::EarlyEof(3, 9))
        );
        assert_eq!(checker.on_read(&sent[9..10]), Ok(()));
        assert_eq!(checker.on_eof(Instant::ZERO), Ok(()));

        // Even after every byte, an end-of-file is early if the writer has not closed.
        checker.closed = false;
        assert_eq!(
            checker.on_eof(Instant::ZERO),
            Err(Violation::EarlyEof(3, 10))
        );
    }
}
