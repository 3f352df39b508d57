//! When to try again.

use std::time::Duration;

use super::context::Context;
use ipxstack::Instant;

const INITIAL_DELAY: Duration = Duration::from_secs(1);
const MAX_DELAY: Duration = Duration::from_secs(20);

/// A wait that doubles with each failure.
pub struct Backoff {
    at: Option<Instant>,
    delay: Duration,
}

impl Backoff {
    /// The first try is due at once, if there is to be one.
    pub fn new(is_due: bool) -> Self {
        Self {
            at: is_due.then_some(Instant::ZERO),
            delay: INITIAL_DELAY,
        }
    }

    /// Whether it is time. It says so once.
    pub fn is_due(&mut self, now: Instant) -> bool {
        self.at.take_if(|at| *at <= now).is_some()
    }

    pub fn failed(&mut self, cx: &mut Context) {
        self.after(cx, self.delay);
        self.delay = MAX_DELAY.min(self.delay * 2);
    }

    /// Waits up to half as long again, so that two ends that failed together do not meet again.
    pub fn after(&mut self, cx: &mut Context, delay: Duration) {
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

    pub fn succeeded(&mut self) {
        self.delay = INITIAL_DELAY;
    }
}
