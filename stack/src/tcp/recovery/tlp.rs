//! Tail loss probes, or TLP (RFC 8985 §7).
//!
//! If the last segments of a flight are lost, no later segment causes a SACK, and only the
//! retransmission timer would notice. So after about two round trips of silence the sender sends
//! one segment as a probe. From the probe's ACK, loss detection (RACK) learns what is missing.

use std::time::Duration;

use crate::tcp::recovery::delivery::Delivery;
use crate::tcp::rtt::{MIN_RTO_MARGIN, RttEstimator};
use crate::tcp::segment::Segment;
use crate::tcp::seq::Seq;

/// Added to the probe timeout, so that with a tiny RTT a slightly late ACK does not cause a probe.
const MIN_PROBE_MARGIN: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct TailLossProbe {
    /// TLP.end_seq: the sequence number at which the probe ends, if it was a retransmission. It is
    /// kept until we know whether the original segment was lost.
    end_seq: Option<Seq>,
    /// A probe has been sent, and [`TailLossProbe::allow_next`] has not been called since.
    sent: bool,
}

impl TailLossProbe {
    /// The probe timeout (PTO, §7.2), or `None` if no probe is allowed: there is no RTT estimate,
    /// `allow_next` has not been called since the last probe, or it is not yet known whether that
    /// probe repaired a loss. `ack_may_be_delayed` adds time for the peer's delayed ACK.
    pub fn timeout(&self, rtt: &RttEstimator, ack_may_be_delayed: bool) -> Option<Duration> {
        let srtt = (rtt.smoothed()).filter(|_| !self.sent && self.end_seq.is_none())?;
        let margin = match ack_may_be_delayed {
            true => MIN_RTO_MARGIN,
            false => MIN_PROBE_MARGIN,
        };
        Some((srtt * 2 + margin).max(rtt.route_min_rto()))
    }

    /// Records a probe. `retransmitted_end` is its end, if the probe was a retransmission.
    pub fn on_sent(&mut self, retransmitted_end: Option<Seq>) {
        self.sent = true;
        self.end_seq = retransmitted_end;
    }

    /// Allows another probe to be sent.
    pub fn allow_next(&mut self) {
        self.sent = false;
    }

    /// Stops waiting to learn whether the probe repaired a loss, because the congestion window is
    /// being reduced anyway.
    pub fn forget_retransmission(&mut self) {
        self.end_seq = None;
    }

    /// §7.4.2: returns whether this ACK shows that the probe repaired a loss, which calls for a
    /// smaller congestion window. The probe repaired a loss if the peer acknowledges later data
    /// without having reported the probe as a duplicate.
    pub fn on_ack(&mut self, segment: &Segment, delivery: &Delivery) -> bool {
        let Some(end) = self.end_seq.filter(|&end| segment.ack >= end) else {
            return false;
        };
        // The peer has both copies if a D-SACK reports the probe, or if a duplicate ACK arrives
        // without SACK blocks.
        let was_duplicate = (delivery.dsack.as_ref()).is_some_and(|dsack| dsack.end == end)
            || (delivery.is_duplicate && segment.header.options.sack.is_empty());
        let repaired_loss = !was_duplicate && segment.ack > end;
        if was_duplicate || repaired_loss {
            self.end_seq = None;
        }
        repaired_loss
    }

    /// Handles an ACK that arrives while nothing is outstanding. A second ACK for the probe means
    /// that both the original and the probe arrived, so nothing was lost.
    pub fn on_ack_while_idle(&mut self, segment: &Segment) {
        if segment.len() == 0 && self.end_seq == Some(segment.ack) {
            self.end_seq = None;
        }
    }
}
