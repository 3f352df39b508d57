//! Logs a warning when the wall clock jumps.
//!
//! Timestamps come from the wall clock: those in the log and in captures, and the arrival times
//! that `AF_IPX` programs get. Timers use the monotonic clock.

use std::time::{Duration, SystemTime};

use ipxstack::Instant;

/// The minimum time between comparisons of the two clocks. An idle daemon does not wake up just to
/// compare them.
const INTERVAL: Duration = Duration::from_secs(1);

/// The smallest jump that is logged.
const MIN_JUMP: Duration = Duration::from_secs(2);

/// If more time than this passes between reading the two clocks, the sample is discarded, because
/// the delay would look like a jump.
const MAX_READ_DELAY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct WallClockMonitor {
    /// The monotonic and wall-clock times of the previous sample.
    last: Option<(Instant, SystemTime)>,
}

impl WallClockMonitor {
    /// Compares the two clocks. `now` is a recent reading of the monotonic clock, and `clock` takes
    /// a new reading.
    pub fn check(&mut self, now: Instant, clock: impl Fn() -> Instant) {
        if self.last.is_some_and(|(then, _)| now - then < INTERVAL) {
            return;
        }
        let wall = SystemTime::now();
        if clock() - now > MAX_READ_DELAY {
            return;
        }
        let Some((then, wall_then)) = self.last.replace((now, wall)) else {
            return;
        };
        let (direction, jump) = match wall.duration_since(wall_then + (now - then)) {
            Ok(jump) => ("forward", jump),
            Err(error) => ("back", error.duration()),
        };
        if jump >= MIN_JUMP {
            log::warn!(
                "the wall clock has jumped {direction} by {:.0} s: times in this log and in captures follow it, and timers do not",
                jump.as_secs_f64()
            );
        }
    }
}
