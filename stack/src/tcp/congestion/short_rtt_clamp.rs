//! Restraint on a path whose round trip is next to nothing.
//!
//! Such a path is full long before anything is lost. What is sent beyond that waits in the
//! receiver's device, which overflows, and in buffers that no longer fit the processor's cache.

use std::time::Duration;

use crate::tcp::connection::Connection;

/// The longest round trip of an empty path that counts as near.
const NEAR: Duration = Duration::from_micros(500);

/// A longer one means that the route has changed, or that others fill a queue and must be competed with.
const CROWDED: Duration = Duration::from_millis(10);

/// What the bulk senders on near paths have in flight together: 4 Gbit/s at the longest round trip.
const SHARED_WINDOW: usize = 256 << 10;

/// With less, each would spend its time on ACKs and system calls.
const LEAST_SHARE: usize = 32 << 10;

impl Connection {
    fn is_on_near_path(&self) -> bool {
        self.rtt.min() <= NEAR && self.rtt.smoothed().is_some_and(|rtt| rtt <= CROWDED)
    }

    pub fn is_near_bulk_sender(&self) -> bool {
        self.snd.buffer.len() > LEAST_SHARE && self.snd.wnd > 0 && self.is_on_near_path()
    }

    /// Keeps the congestion window within its share among `senders`.
    pub fn share_near_path(&mut self, senders: usize) {
        if self.is_on_near_path() {
            let share = (SHARED_WINDOW / senders.max(1))
                .max(LEAST_SHARE)
                .max(4 * self.mss());
            self.congestion.hold_to(share);
        }
    }
}
