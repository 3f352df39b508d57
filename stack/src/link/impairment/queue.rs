//! The frames that are in flight in one direction of an impaired link: one that loses, delays or
//! damages frames on purpose, as with Linux's netem. The *line* is the simulated cable, which has a
//! rate and a delay.

use std::collections::VecDeque;
use std::time::Duration;

use super::Impairment;
use crate::wire::ethernet;
use crate::{Instant, Random};

/// The most memory for frames in flight. Further frames are dropped.
const MAX_BYTES: usize = 16 << 20;

/// The most buffers to keep for reuse.
const MAX_SPARE_BUFFERS: usize = 256;

/// The longest that a frame which is chosen for reordering waits for another to overtake it, unless
/// `max_extra_delay` is set. The time that the line takes to send [`FULL_FRAME_LEN`] bytes is
/// added, so that a slow line has time to send the overtaking frame.
const MAX_HOLD: Duration = Duration::from_millis(100);
const FULL_FRAME_LEN: usize = ethernet::HEADER_LEN + 1500;

/// What a [`DelayQueue`] did with a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PushOutcome {
    /// The queue had no room, and dropped the frame.
    QueueFull,
    /// The frame was chosen to be lost.
    Lost,
    /// The frame will arrive.
    Queued {
        /// It will arrive twice.
        is_duplicated: bool,
        /// It is held back, so that later frames can overtake it.
        is_reordered: bool,
        /// It was passed to the function that corrupts frames.
        is_corrupted: bool,
    },
}

struct InFlight {
    arrival: Instant,
    bytes: Vec<u8>,
}

/// One direction of a line. A frame waits until the line is free, is sent at the line's rate, and
/// then travels for the line's delay. On the way it may be lost, corrupted, duplicated or held
/// back.
#[derive(Default)]
pub struct DelayQueue {
    /// Sorted by arrival time. Frames with equal times are in the order in which they were queued.
    frames: VecDeque<InFlight>,
    /// The memory that `frames` uses.
    bytes: usize,
    /// Buffers for reuse, so that queueing a frame seldom allocates.
    spare_buffers: Vec<Vec<u8>>,
    /// The time at which the line will have sent every queued frame, measured from
    /// [`Instant::ZERO`]. An `Instant` is too coarse: a fast line sends a short frame in less than
    /// a microsecond.
    busy_until: Duration,
    /// The arrival time of the latest frame that was not held back.
    last_in_order: Instant,
}

impl DelayQueue {
    /// How long a frame that is queued now must wait for the line.
    pub fn backlog(&self, now: Instant) -> Duration {
        self.busy_until.saturating_sub(now - Instant::ZERO)
    }

    /// Queues a frame. `random` is a generator for this frame alone, which decides its faults. If
    /// the frame is to be corrupted, `corrupt` is called on the queued copy.
    pub fn push(
        &mut self,
        now: Instant,
        impairment: &Impairment,
        mut random: Random,
        frame: &[u8],
        corrupt: impl FnOnce(&mut [u8], &mut Random),
    ) -> PushOutcome {
        let backlog = self.backlog(now);
        if backlog > impairment.queue_time() || self.bytes >= MAX_BYTES {
            return PushOutcome::QueueFull;
        }
        self.busy_until =
            (now - Instant::ZERO) + backlog + impairment.transmission_time(frame.len());

        // Draw a random number for every impairment, even one that is off. Changing one setting
        // then does not change which frames the others affect.
        let [is_lost, is_duplicated, is_reordered, is_corrupted] = [
            impairment.loss,
            impairment.duplicate,
            impairment.reorder,
            impairment.corrupt,
        ]
        .map(|probability| random.fraction() < probability);
        if is_lost {
            return PushOutcome::Lost;
        }
        // Adding 0 to 2 × jitter and then subtracting jitter gives delay ± jitter, without a
        // negative `Duration`.
        let variation = impairment.jitter.mul_f64(2.0 * random.fraction());
        let delay = (impairment.delay + variation).saturating_sub(impairment.jitter);
        // Jitter must not reorder frames, so no frame arrives before the previous one.
        let on_time = (Instant::ZERO + (self.busy_until + delay)).max(self.last_in_order);
        // With `max_extra_delay`, these say how late a reordered frame and a duplicate are.
        let [extra_delay, copy_extra_delay] =
            [random.fraction(), random.fraction()].map(|fraction| {
                impairment
                    .max_extra_delay
                    .map(|longest| longest.mul_f64(fraction))
            });

        let mut bytes = self.copy_of(frame);
        if is_corrupted {
            corrupt(&mut bytes, &mut random);
        }
        let copy = is_duplicated.then(|| self.copy_of(&bytes));
        let mut arrival = on_time;
        if is_reordered {
            arrival +=
                extra_delay.unwrap_or(MAX_HOLD + impairment.transmission_time(FULL_FRAME_LEN));
        }
        let position = self.insert(arrival, bytes);
        if let Some(copy) = copy {
            self.insert(
                copy_extra_delay.map_or(arrival, |late| on_time + late),
                copy,
            );
        }
        if !is_reordered {
            self.last_in_order = arrival;
            if impairment.max_extra_delay.is_none() {
                // Any frame that is due later than this one was held back for reordering. It has
                // now been overtaken, so let it arrive directly after this one.
                (self.frames.range_mut(position..)).for_each(|held| held.arrival = arrival);
            }
        }
        PushOutcome::Queued {
            is_duplicated,
            is_reordered,
            is_corrupted,
        }
    }

    /// The next frame, if it has arrived by `now`. It stays in the queue until [`Self::pop`].
    pub fn arrived(&self, now: Instant) -> Option<&[u8]> {
        let first = self.frames.front().filter(|frame| frame.arrival <= now)?;
        Some(&first.bytes)
    }

    /// Removes the next frame.
    pub fn pop(&mut self) {
        if let Some(InFlight { bytes, .. }) = self.frames.pop_front() {
            self.bytes -= memory_of(&bytes);
            if self.spare_buffers.len() < MAX_SPARE_BUFFERS {
                self.spare_buffers.push(bytes);
            }
        }
    }

    /// The arrival time of the next frame, or `None` if the queue is empty.
    pub fn next_arrival(&self) -> Option<Instant> {
        Some(self.frames.front()?.arrival)
    }

    /// The first arrival time that is later than `time`.
    pub(super) fn first_arrival_after(&self, time: Instant) -> Option<Instant> {
        Some(self.frames.get(self.count_arrived(time))?.arrival)
    }

    /// Makes every queued frame arrive immediately, and makes the line idle.
    pub(super) fn release_all(&mut self) {
        (self.frames.iter_mut()).for_each(|frame| frame.arrival = Instant::ZERO);
        (self.busy_until, self.last_in_order) = (Duration::ZERO, Instant::ZERO);
    }

    fn count_arrived(&self, time: Instant) -> usize {
        self.frames.partition_point(|frame| frame.arrival <= time)
    }

    fn copy_of(&mut self, frame: &[u8]) -> Vec<u8> {
        let mut bytes = self.spare_buffers.pop().unwrap_or_default();
        frame.clone_into(&mut bytes);
        bytes
    }

    /// Inserts a frame in order of arrival time, and returns its position in the queue.
    fn insert(&mut self, arrival: Instant, bytes: Vec<u8>) -> usize {
        let position = self.count_arrived(arrival);
        self.bytes += memory_of(&bytes);
        self.frames.insert(position, InFlight { arrival, bytes });
        position
    }
}

fn memory_of(bytes: &Vec<u8>) -> usize {
    bytes.capacity() + size_of::<InFlight>()
}
