//! Limits how often something may happen, such as a log line, or a reply that a peer can provoke.

use std::time::Duration;

use super::time::Instant;

/// A fixed-window rate limiter. A window lasts `SECONDS` plus `MILLIS`, and starts with its first
/// event.
///
/// The limit is an argument of [`RateLimiter::take`] and not a field. That keeps the struct small,
/// which matters because every TCP connection has a rate limiter.
#[derive(Debug, Default)]
pub struct RateLimiter<const SECONDS: u64 = 1, const MILLIS: u64 = 0> {
    window_start: Instant,
    /// The total amount requested in this window, including what was refused.
    requested: u32,
}

impl<const SECONDS: u64, const MILLIS: u64> RateLimiter<SECONDS, MILLIS> {
    const WINDOW: Duration = Duration::from_millis(1000 * SECONDS + MILLIS);

    /// Counts `amount`, and returns whether the window's total is still within `limit`.
    pub fn take(&mut self, now: Instant, amount: u32, limit: u32) -> bool {
        if self.requested == 0 || now - self.window_start >= Self::WINDOW {
            (self.window_start, self.requested) = (now, 0);
        }
        self.requested = self.requested.saturating_add(amount);
        self.requested <= limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    #[test]
    fn the_limit_applies_afresh_in_each_window() {
        let mut limiter = RateLimiter::<1>::default();
        assert!(limiter.take(at(0), 2, 3) && limiter.take(at(500), 1, 3));
        assert!(!limiter.take(at(999), 1, 3));
        assert!(limiter.take(at(1000), 3, 3));
        assert!(!limiter.take(at(1000), u32::MAX, 3));
    }

    #[test]
    fn the_first_window_starts_with_the_first_event() {
        let mut limiter = RateLimiter::<5>::default();
        assert!(limiter.take(at(4900), 1, 1));
        assert!(!limiter.take(at(9899), 1, 1));
        assert!(limiter.take(at(9900), 1, 1));
    }
}
