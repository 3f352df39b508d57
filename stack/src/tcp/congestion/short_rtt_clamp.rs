//! The short-RTT clamp: a cap on the congestion window when the round trip is at most 0.5 ms.
//!
//! CUBIC and NewReno grow the window until a packet is lost. Between two nodes on one machine or
//! one switch, the path is full long before that. The excess data waits in the receiver's device
//! queue until that queue overflows. A large window also makes the send and receive buffers too
//! large for the CPU's cache. So all bulk senders (connections with much data to send) on such
//! paths divide one fixed window among them, down to a minimum for each.
//!
//! No RFC describes this. Setting [`Config::short_rtt_clamp`](crate::tcp::Config) to `false` turns
//! it off.

use std::time::Duration;

use crate::tcp::rtt::RttEstimator;

/// The clamp applies only if the minimum RTT is at most this.
const MAX_MIN_RTT: Duration = Duration::from_micros(500);

/// The clamp is lifted while SRTT is above this. Either the route has changed, or other traffic is
/// filling a queue and a clamped connection could not compete with it.
const MAX_SRTT: Duration = Duration::from_millis(10);

/// The window that the bulk senders share. It allows 4 Gbit/s at an RTT of [`MAX_MIN_RTT`].
const SHARED_WINDOW: usize = 256 << 10;

/// The smallest share. With less, a sender would spend its time on ACKs and system calls.
const MIN_SHARE: usize = 32 << 10;

/// The clamp's state. There is one for the whole node.
pub struct ShortRttClamp {
    enabled: bool,
    /// How many connections share the window.
    bulk_senders: usize,
}

impl ShortRttClamp {
    pub fn new(enabled: bool) -> Self {
        Self {
            enabled,
            bulk_senders: 0,
        }
    }

    /// Whether a connection takes a share of the window. It does if its RTT is short, it has more
    /// than the smallest share in its send buffer, and the peer's window is open.
    pub fn is_bulk_sender(rtt: &RttEstimator, buffered: usize, peer_window: usize) -> bool {
        buffered > MIN_SHARE && peer_window > 0 && is_short(rtt)
    }

    /// Updates the number of bulk senders, given the previous and the current result of
    /// [`ShortRttClamp::is_bulk_sender`] for one connection.
    pub fn recount(&mut self, was_bulk_sender: bool, is_bulk_sender: bool) {
        self.bulk_senders -= usize::from(was_bulk_sender);
        self.bulk_senders += usize::from(is_bulk_sender);
    }

    /// The largest window for a connection, or `None` if the clamp does not apply to it.
    pub fn max_cwnd(&self, rtt: &RttEstimator, mss: usize) -> Option<usize> {
        (self.enabled && is_short(rtt)).then(|| {
            let share = SHARED_WINDOW / self.bulk_senders.max(1);
            share.max(MIN_SHARE).max(4 * mss)
        })
    }
}

fn is_short(rtt: &RttEstimator) -> bool {
    rtt.min() <= MAX_MIN_RTT && rtt.smoothed().is_some_and(|srtt| srtt <= MAX_SRTT)
}
