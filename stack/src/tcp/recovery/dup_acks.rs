//! Counts duplicate ACKs, which are the only sign of loss from a peer without SACK (RFC 6582).

use crate::tcp::recovery::delivery::Delivery;

/// DupThresh (RFC 5681): a segment is presumed lost once this many later ones have arrived.
pub const DUP_THRESH: usize = 3;

/// Each duplicate ACK means that one segment beyond a gap has reached the peer.
#[derive(Default)]
pub struct DupAcks {
    count: usize,
}

impl DupAcks {
    /// An estimate of the bytes that the peer holds beyond the gap.
    pub fn delivered(&self, mss: usize) -> usize {
        self.count * mss
    }

    pub fn reached_threshold(&self) -> bool {
        self.count >= DUP_THRESH
    }

    /// `outstanding` is how many segments are still unacknowledged after this ACK.
    pub fn on_ack(&mut self, delivery: &Delivery, mss: usize, outstanding: usize) {
        let count = match delivery.bytes {
            0 => self.count + usize::from(delivery.is_duplicate),
            // Of the segments that a partial ACK covers, one was retransmitted. The others were
            // counted through duplicate ACKs. They are no longer beyond the gap, so subtract them.
            bytes => self.count.saturating_sub(bytes.div_ceil(mss) - 1),
        };
        // An honest peer cannot send more duplicate ACKs than there are segments beyond the gap.
        self.count = count.min(outstanding.saturating_sub(1));
    }

    pub fn reset(&mut self) {
        self.count = 0;
    }
}
