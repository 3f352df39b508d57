//! Spaces a connection's segments so that they stay within `SO_MAX_PACING_RATE`.

use std::num::NonZeroU32;
use std::time::Duration;

use crate::Instant;

/// A segment may be sent this much earlier than the rate allows. Without that margin, every late
/// timer would lower the rate.
const MARGIN: Duration = Duration::from_millis(4);

#[derive(Default)]
pub struct Pacer {
    /// The time at which the next segment is due, if data is sent at exactly the rate. It is a
    /// `Duration` since [`Instant::ZERO`], and not an `Instant`, because at high rates a segment
    /// takes less than the microsecond that an `Instant` can resolve.
    next_turn: Duration,
}

impl Pacer {
    /// The earliest time at which the next segment may be sent, or `None` if it may be sent now.
    pub fn blocked_until(&self, now: Instant) -> Option<Instant> {
        Some(Instant::ZERO + self.next_turn.saturating_sub(MARGIN)).filter(|&turn| turn > now)
    }

    pub fn on_sent(&mut self, now: Instant, len: usize, bytes_per_second: NonZeroU32) {
        let time = Duration::from_secs(len as u64) / bytes_per_second.get();
        self.next_turn = self.next_turn.max(now - Instant::ZERO) + time;
    }
}
