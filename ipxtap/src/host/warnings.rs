//! Rate-limits warnings, so that a peer or a program cannot fill the log.

use std::collections::HashMap;
use std::fmt::Arguments;
use std::panic::Location;

use ipxstack::{Instant, RateLimiter};

/// Logs each kind of warning at most once in five seconds, and counts those that it suppresses.
///
/// Each call site of [`Warnings::warn`] is one kind. So a flood of one warning never hides another,
/// and the number of call sites bounds the table.
pub(crate) struct Warnings {
    started: std::time::Instant,
    kinds: HashMap<&'static Location<'static>, Kind>,
}

#[derive(Default)]
struct Kind {
    /// Its period is five seconds, and `admit` allows one warning in each.
    limiter: RateLimiter<5>,
    suppressed: u64,
}

impl Default for Warnings {
    fn default() -> Self {
        Self {
            started: std::time::Instant::now(),
            kinds: HashMap::new(),
        }
    }
}

impl Warnings {
    #[track_caller]
    pub fn warn(&mut self, message: Arguments) {
        match self.admit(Instant::ZERO + self.started.elapsed(), Location::caller()) {
            None => {}
            Some(0) => log::warn!("{message}"),
            Some(suppressed) => log::warn!("{message} (and {suppressed} more like it)"),
        }
    }

    /// If this warning may be logged, returns how many of its kind were suppressed since one was
    /// last logged.
    fn admit(&mut self, now: Instant, location: &'static Location) -> Option<u64> {
        let kind = self.kinds.entry(location).or_default();
        // Count one warning, against a limit of one in each period.
        if kind.limiter.take(now, 1, 1) {
            return Some(std::mem::take(&mut kind.suppressed));
        }
        kind.suppressed += 1;
        None
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_flood_of_one_kind_does_not_suppress_another() {
        let mut warnings = Warnings::default();
        for _ in 0..3 {
            warnings.warn(format_args!("a malformed request"));
        }
        warnings.warn(format_args!("out of descriptors"));
        let mut suppressed: Vec<_> = warnings.kinds.values().map(|it| it.suppressed).collect();
        suppressed.sort();
        assert_eq!(suppressed, [0, 2]);
    }

    #[test]
    fn the_next_warning_reports_how_many_were_suppressed() {
        let (mut warnings, here) = (Warnings::default(), Location::caller());
        // The warnings at 1 s and 4 s are suppressed, and the one at 5 s reports those two.
        let outcomes = [0, 1, 4, 5, 10]
            .map(|seconds| warnings.admit(Instant::ZERO + Duration::from_secs(seconds), here));
        assert_eq!(outcomes, [Some(0), None, None, Some(2), Some(0)]);
    }
}
