//! The interface that each congestion control algorithm implements.

use std::time::Duration;

use crate::Instant;

/// The decisions in which algorithms differ. Sizes are in bytes.
pub trait Controller {
    /// Returns the window after `ack`, in congestion avoidance.
    fn grow(&mut self, cwnd: usize, ack: &Ack) -> usize;

    /// Returns the slow-start threshold after a loss.
    fn reduce(&mut self, cwnd: usize, flight_size: usize) -> usize;

    /// Called when a timeout, an idle period or the [cap for very short round
    /// trips](super::short_rtt_clamp) has lowered the window.
    fn restart(&mut self) {}
}

/// What an algorithm is told about one ACK.
pub struct Ack {
    pub now: Instant,
    /// The bytes that the ACK newly reports as delivered. `Controller::grow` gets only those that
    /// slow start has not used.
    pub bytes: usize,
    pub mss: usize,
    /// The smoothed round-trip time.
    pub rtt: Duration,
}
