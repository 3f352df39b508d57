//! Reports a jump of the wall clock. Only the times in the log and in captures come from that clock.

use std::time::{Duration, SystemTime};

use ipxstack::Instant;

/// How often the clocks are compared, if the daemon is awake.
const INTERVAL: Duration = Duration::from_secs(1);

const MIN_JUMP: Duration = Duration::from_secs(2);

/// A daemon that was held up for longer between reading the two clocks would see a jump.
const MAX_READ_DELAY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct WallClockMonitor {
    last: Option<(Instant, SystemTime)>,
}

impl WallClockMonitor {
    /// `now` is the time by `clock`, which never jumps.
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
