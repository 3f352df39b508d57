//! Proportional rate reduction (RFC 6937): spreads the cut in the window over a round trip, so
//! that the sender neither falls silent nor sends a burst.

#[derive(Debug, Clone, Copy)]
pub struct Prr {
    /// RecoverFS: the bytes outstanding when recovery began.
    flight: usize,
    delivered: usize,
    out: usize,
}

impl Prr {
    pub fn new(flight: usize) -> Self {
        Self {
            flight: flight.max(1),
            delivered: 0,
            out: 0,
        }
    }

    pub fn on_sent(&mut self, len: usize) {
        self.out += len;
    }

    /// "sndcnt": how much may be sent, now that `delivered` more bytes have arrived.
    pub fn quota(&mut self, delivered: usize, pipe: usize, ssthresh: usize, mss: usize) -> usize {
        self.delivered += delivered;
        let quota = if pipe > ssthresh {
            let share = (self.delivered as u64 * ssthresh as u64).div_ceil(self.flight as u64);
            (share as usize).saturating_sub(self.out)
        } else {
            // The slow-start reduction bound: climb back to the threshold, but no faster than that.
            let limit = self.delivered.saturating_sub(self.out).max(delivered) + mss;
            limit.min(ssthresh - pipe)
        };
        // The fast retransmission itself never waits.
        if self.out == 0 { quota.max(mss) } else { quota }
    }
}
