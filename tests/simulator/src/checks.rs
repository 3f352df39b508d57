//! What must hold in every run.

use std::sync::LazyLock;

use ipxstack::tcp::{Limits, Usage};
use ipxstack::{Error, Instant, Stack};

use crate::random::Rng;

/// A promise that the stack broke. A number names a conversation, a datagram or a node.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says it")]
pub enum Violation {
    #[error("transfer {0} read bytes that were not sent, at offset {1}")]
    WrongBytes(usize, usize),
    #[error("transfer {0} saw end-of-file at offset {1}, which is not the end")]
    EarlyEof(usize, usize),
    #[error("transfer {0} failed though neither end gave up: {1}")]
    Broken(usize, Error),
    #[error("transfer {0} never finished")]
    Unfinished(usize),
    #[error("datagram {0} arrived changed")]
    WrongDatagram(usize),
    #[error("datagram {0} was sent after the network healed, and never arrived")]
    LostDatagram(usize),
    #[error("a call on node {0} was refused: {1}")]
    Refused(usize, Error),
    #[error("node {0} sent a frame of {1} bytes, more than its MTU")]
    Oversize(usize, usize),
    #[error("node {0} is past a limit: {1:?}")]
    OverLimit(usize, Usage),
    #[error("node {0} has a deadline that stays in the past")]
    BusyLoop(usize),
    #[error("node {0} still holds a connection, a buffer or a timer: {1:?}")]
    Leak(usize, Usage),
    #[error("the stack panicked")]
    Panic,
}

/// A prime, so that data misplaced by any round number shows.
const PERIOD: usize = 131_071;

/// The data that belongs at `offset` in the stream or datagram numbered `source`. It may be cut
/// short of `len`, but only if that is more than any datagram.
pub fn pattern(source: usize, offset: usize, len: usize) -> &'static [u8] {
    static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut rng = Rng::new(0, 0);
        let once: Vec<u8> = (0..PERIOD).map(|_| rng.within(0..=255) as u8).collect();
        once.repeat(2)
    });
    &BYTES[(source * 7919 + offset) % PERIOD..][..len.min(PERIOD)]
}

/// One direction of a conversation, as an observer of both ends sees it.
#[derive(Debug)]
pub struct StreamChecker {
    transfer: usize,
    source: usize,
    pub written: usize,
    pub read: usize,
    /// The writer has said, in good order, that there is no more.
    pub closed: bool,
    /// When the reader saw end-of-file.
    pub eof_time: Option<Instant>,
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
        }
    }

    pub fn next_to_write(&self, max_len: usize) -> &'static [u8] {
        pattern(self.source, self.written, max_len)
    }

    /// What is read is a prefix of what was written.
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

    /// End-of-file comes only after all of it.
    pub fn on_eof(&mut self, now: Instant) -> Result<(), Violation> {
        if !self.closed || self.read != self.written {
            return Err(Violation::EarlyEof(self.transfer, self.read));
        }
        self.eof_time = Some(now);
        Ok(())
    }
}

pub fn within_limits(node: usize, stack: &mut Stack, limits: &Limits) -> Result<(), Violation> {
    let usage = stack.tcp().usage();
    let each_way = 2 * usage.connections;
    let within = usage.buffer_bytes <= limits.memory + each_way * Limits::MIN_BUFFER
        && usage.buffer_bytes <= each_way * limits.buffer
        && usage.connections <= limits.connections
        && usage.half_open <= limits.half_open
        && usage.time_wait <= limits.time_wait
        && usage.orphans <= limits.orphans
        && usage.timers <= usage.connections;
    within
        .then_some(())
        .ok_or(Violation::OverLimit(node, usage))
}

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
    fn the_checker_rejects_wrong_bytes_extra_bytes_and_an_early_eof() {
        let mut checker = StreamChecker::new(3, 0);
        let sent = checker.next_to_write(11);
        checker.written = 10;
        let wrong_bytes = Err(Violation::WrongBytes(3, 0));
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

        checker.closed = false;
        assert_eq!(
            checker.on_eof(Instant::ZERO),
            Err(Violation::EarlyEof(3, 10))
        );
    }
}
