//! The settings of an impaired link: one that loses, delays or damages frames on purpose, as with
//! Linux's netem. The *line* is the simulated cable, which has a rate and a delay.

use std::time::Duration;

/// By default, the queue of a rate-limited line holds what the line sends in this time.
const QUEUE_TIME: Duration = Duration::from_millis(100);

/// The default queue holds at least this many bytes, so that all the fragments of the largest
/// datagram fit, whatever their size.
const MIN_QUEUE_BYTES: usize = 80 << 10;

/// The faults of one direction of a link. Each `f64` is a probability for each frame. The default
/// value has no faults.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Impairment {
    /// A frame is lost.
    pub loss: f64,
    /// A frame arrives twice.
    pub duplicate: f64,
    /// A frame is held back until the next one has overtaken it or, if none comes, for 100 ms plus
    /// the time to send a full frame. `max_extra_delay` replaces this rule.
    pub reorder: f64,
    /// A frame is corrupted.
    pub corrupt: f64,
    /// The one-way delay.
    pub delay: Duration,
    /// The delay varies uniformly by up to this much either way. Jitter does not reorder frames.
    pub jitter: Duration,
    /// The line's rate in bits per second, if it is limited.
    pub rate: Option<u64>,
    /// A frame is dropped if it would wait longer than this for the line. `None` selects 100 ms, or
    /// the time to send 80 KiB if that is longer.
    pub queue: Option<Duration>,
    /// If set, a duplicate or a reordered frame is late by a random time up to this, however many
    /// frames overtake it. That models a frame which took another path.
    pub max_extra_delay: Option<Duration>,
}

impl Impairment {
    /// How long the line takes to send `len` bytes.
    pub(super) fn transmission_time(&self, len: usize) -> Duration {
        let nanos = |rate: u64| (len as u64 * 8_000_000_000).div_ceil(rate.max(1));
        Duration::from_nanos(self.rate.map_or(0, nanos))
    }

    /// The longest that a frame may wait for the line.
    pub(super) fn queue_time(&self) -> Duration {
        let default = || QUEUE_TIME.max(self.transmission_time(MIN_QUEUE_BYTES));
        self.queue.unwrap_or_else(default)
    }
}
