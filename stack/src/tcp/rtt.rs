//! The round-trip time, and the retransmission timeout that follows from it (RFC 6298).

use std::time::Duration;

use crate::Instant;

/// §2.1.
const INITIAL_RTO: Duration = Duration::from_secs(1);
/// §5.7.
const RTO_AFTER_LOST_SYN: Duration = Duration::from_secs(3);
/// The least that the timeout exceeds the round trip by: enough for a delayed ACK. This is Linux's
/// rule, in place of §2.4's minimum of a second.
pub const MIN_MARGIN: Duration = Duration::from_millis(200);
/// §2.5.
const MAX_RTO: Duration = Duration::from_secs(60);
/// How long a minimum is believed, since the route may change (RFC 8985 §6.2).
const MIN_LIFETIME: Duration = Duration::from_secs(300);

pub struct Rtt {
    smoothed: Option<Duration>,
    variation: Duration,
    /// The timeout before back-off.
    base: Duration,
    backoffs: u32,
    min: Option<(Duration, Instant)>,
    /// The least timeout that the route allows, or `None` if it is yet to be asked.
    pub floor: Option<Duration>,
}

impl Rtt {
    pub fn new() -> Self {
        Self {
            smoothed: None,
            variation: Duration::ZERO,
            base: INITIAL_RTO,
            backoffs: 0,
            min: None,
            floor: None,
        }
    }

    pub fn smoothed(&self) -> Option<Duration> {
        self.smoothed
    }

    pub fn variation(&self) -> Duration {
        self.variation
    }

    /// The smallest of the recent measurements, or zero if there is none.
    pub fn min(&self) -> Duration {
        self.min.map_or(Duration::ZERO, |(min, _)| min)
    }

    pub fn rto(&self) -> Duration {
        self.rto_doubled(self.backoffs)
    }

    pub fn rto_doubled(&self, times: u32) -> Duration {
        (self.base.max(self.floor.unwrap_or_default()) * (1 << times.min(16))).min(MAX_RTO)
    }

    /// §2.2 and §2.3.
    pub fn sample(&mut self, now: Instant, rtt: Duration) {
        let (smoothed, variation) = match self.smoothed {
            None => (rtt, rtt / 2),
            Some(smoothed) => (
                (smoothed * 7 + rtt) / 8,
                (self.variation * 3 + smoothed.abs_diff(rtt)) / 4,
            ),
        };
        (self.smoothed, self.variation) = (Some(smoothed), variation);
        self.base = smoothed + MIN_MARGIN.max(variation * 4);
        self.backoffs = 0;
        if self
            .min
            .is_none_or(|(min, at)| rtt <= min || now - at > MIN_LIFETIME)
        {
            self.min = Some((rtt, now));
        }
    }

    /// §5.5. It lasts until the next sample.
    pub fn back_off(&mut self) {
        self.backoffs = self.backoffs.saturating_add(1);
        self.floor = None;
    }

    /// §5.7: a SYN that timed out hints that the path is slower than the first guess.
    pub fn on_established(&mut self) {
        if std::mem::take(&mut self.backoffs) > 0 {
            self.base = RTO_AFTER_LOST_SYN;
        }
    }
}
