//! When to try again.

use std::time::Duration;

use super::context::Context;
use ipxstack::Instant;

const FIRST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(20);

/// A wait that doubles with each failure.
pub struct Retry {
    pub at: Option<Instant>,
    wait: Duration,
}

impl Retry {
    /// The first try is due at once, if there is to be one.
    pub fn new(wanted: bool) -> Self {
        Self {
            at: wanted.then_some(Instant::ZERO),
            wait: FIRST,
        }
    }

    /// Whether it is time. It says so once.
    pub fn is_due(&mut self, now: Instant) -> bool {
        self.at.take_if(|at| *at <= now).is_some()
    }

    pub fn failed(&mut self, cx: &mut Context) {
        self.after(cx, self.wait);
        self.wait = LONGEST.min(self.wait * 2);
    }

    /// Waits up to half as long again, so that two ends that failed together do not meet again.
    pub fn after(&mut self, cx: &mut Context, wait: Duration) {
        let thousandths = (cx.port.random.next_u64() % 500) as u32;
        self.at = Some(cx.now + wait + wait * thousandths / 1000);
    }

    pub fn succeeded(&mut self) {
        self.wait = FIRST;
    }
}
