//! Proportional rate reduction, or PRR (RFC 6937).
//!
//! PRR spreads the reduction of the window over the round trip of fast recovery, so that the sender
//! neither pauses nor sends a burst.

#[derive(Debug, Clone, Copy)]
pub struct Prr {
    /// The RFC's RecoverFS: the bytes outstanding when recovery began.
    recover_fs: usize,
    /// prr_delivered: the bytes delivered since then.
    delivered: usize,
    /// prr_out: the bytes sent since then.
    out: usize,
}

impl Prr {
    pub fn new(flight_size: usize) -> Self {
        Self {
            recover_fs: flight_size.max(1),
            delivered: 0,
            out: 0,
        }
    }

    pub fn on_sent(&mut self, len: usize) {
        self.out += len;
    }

    /// Counts `delivered` more bytes, and returns "sndcnt": how many bytes may be sent in response.
    /// `pipe` is the number of bytes thought to be in the network.
    pub fn on_delivered(
        &mut self,
        delivered: usize,
        pipe: usize,
        ssthresh: usize,
        mss: usize,
    ) -> usize {
        self.delivered += delivered;
        let sndcnt = if pipe > ssthresh {
            // Send `ssthresh / recover_fs` bytes for each byte delivered, so that `ssthresh` bytes
            // are in flight when recovery ends.
            let share = (self.delivered as u64 * ssthresh as u64).div_ceil(self.recover_fs as u64);
            (share as usize).saturating_sub(self.out)
        } else {
            // The slow-start reduction bound: grow back to ssthresh, no faster than slow start.
            let limit = self.delivered.saturating_sub(self.out).max(delivered) + mss;
            limit.min(ssthresh - pipe)
        };
        // If nothing has been sent in this recovery, always allow one segment: the first
        // retransmission.
        if self.out == 0 {
            sndcnt.max(mss)
        } else {
            sndcnt
        }
    }
}
