//! Caution on a route that RIP says is slow.
//!
//! On a slow line the time is mostly in the length of a packet. So the handshake, whose packets are
//! short, promises a round trip that a full segment cannot keep, and a window of ten segments is
//! seconds of queue. IPXWAN times a full packet, and RIP passes that on, for just this reason.

use std::time::Duration;

use crate::network::Network;
use crate::tcp::congestion::initial_window;
use crate::tcp::connection::Connection;

/// Twelve ticks: a line that takes more than a ninth of a second to bring 576 bytes back.
const SLOW: Duration = Duration::from_millis(660);

/// How many segments of one connection may wait at the line. With fewer, a delayed ACK or a loss
/// would leave it idle.
const QUEUED_SEGMENTS: usize = 4;

/// A shorter wait than this is not worth holding back for.
const HARMLESS_WAIT: Duration = Duration::from_millis(100);

impl Connection {
    /// Asks at the start, and again after each timeout, since the route may have changed.
    pub fn consult_route(&mut self, network: &impl Network) {
        if self.rtt.floor.is_none() {
            let delay = network.path_delay(self.flow.remote.host);
            // RFC 1362 §4.3: the delay is six round trips of a full packet.
            self.rtt.floor = Some(if delay >= SLOW {
                delay / 2
            } else {
                Duration::ZERO
            });
        }
    }

    fn is_on_slow_route(&self) -> bool {
        self.rtt.floor > Some(Duration::ZERO)
    }

    pub fn first_window(&self) -> usize {
        match self.is_on_slow_route() {
            true => initial_window(self.mss()).min(QUEUED_SEGMENTS * self.mss()),
            false => initial_window(self.mss()),
        }
    }

    /// Whether a larger window would only lengthen a queue, going by the round trip `rtt`.
    pub fn has_filled_slow_route(&self, rtt: Option<Duration>) -> bool {
        let Some(rtt) = rtt
            .or(self.rtt.smoothed())
            .filter(|_| self.is_on_slow_route())
        else {
            return false;
        };
        let wait = rtt.saturating_sub(self.rtt.min());
        wait > HARMLESS_WAIT
            && wait.as_micros() * self.congestion.cwnd as u128
                >= rtt.as_micros() * (QUEUED_SEGMENTS * self.mss()) as u128
    }
}
