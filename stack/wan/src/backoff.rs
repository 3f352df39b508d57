//! Exponential back-off with jitter, for reconnecting and renegotiating.

use std::time::Duration;

use super::context::Context;
use ipxstack::Instant;

const INITIAL_DELAY: Duration = Duration::from_secs(1);
const MAX_DELAY: Duration = Duration::from_secs(20);

/// Schedules the next attempt. The delay doubles with each failure, up to `MAX_DELAY`.
pub struct Backoff {
    /// When the next attempt is due, if one is scheduled.
    at: Option<Instant>,
    /// The delay that follows the next failure, before jitter is added.
    delay: Duration,
}

impl Backoff {
    /// With `is_due`, the first attempt is due at once. Otherwise none is scheduled.
    pub fn new(is_due: bool) -> Self {
        Self {
            at: is_due.then_some(Instant::ZERO),
            delay: INITIAL_DELAY,
        }
    }

    /// Returns whether an attempt is due. A due attempt is removed from the schedule.
    pub fn take_due(&mut self, now: Instant) -> bool {
        self.at.take_if(|at| *at <= now).is_some()
    }

    /// Schedules the next attempt, and doubles the delay for the one after it.
    pub fn failed(&mut self, cx: &mut Context) {
        self.schedule_after(cx, self.delay);
        self.delay = MAX_DELAY.min(self.delay * 2);
    }

    /// Schedules an attempt after `delay` plus a random jitter of up to half of `delay`, so that
    /// two ends that failed together do not collide again.
    pub fn schedule_after(&mut self, cx: &mut Context, delay: Duration) {
        let thousandths = (cx.port.random.next_u64() % 500) as u32;
        self.at = Some(cx.now + delay + delay * thousandths / 1000);
    }

    /// When the next attempt is due, if one is scheduled.
    pub fn deadline(&self) -> Option<Instant> {
        self.at
    }

    pub fn cancel(&mut self) {
        self.at = None;
    }

    /// Resets the delay to its initial value.
    pub fn succeeded(&mut self) {
        self.delay = INITIAL_DELAY;
    }
}
