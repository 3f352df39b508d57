//! A limit on how much of something peers can cause in a second.

use std::time::Duration;

use crate::Instant;

/// What has been asked for in the current second.
#[derive(Debug, Default)]
pub struct RateLimiter {
    since: Instant,
    asked: u32,
}

impl RateLimiter {
    /// Counts `amount`, and returns whether this second's total is still within `per_second`.
    pub fn take(&mut self, now: Instant, amount: u32, per_second: u32) -> bool {
        if now - self.since >= Duration::from_secs(1) {
            (self.since, self.asked) = (now, 0);
        }
        self.asked = self.asked.saturating_add(amount);
        self.asked <= per_second
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spent_ration_is_whole_again_a_second_later() {
        let mut ration = RateLimiter::default();
        let mut take =
            |millis, amount| ration.take(Instant::ZERO + Duration::from_millis(millis), amount, 3);
        assert!(take(0, 2) && take(500, 1));
        assert!(!take(999, 1));
        assert!(take(1000, 3));
        assert!(!take(1000, u32::MAX));
    }
}
