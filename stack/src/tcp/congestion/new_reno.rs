//! NewReno congestion control (RFC 5681 §3.1). In congestion avoidance, the window grows by one
//! segment in each round trip. It halves after a loss.

use super::controller::{Ack, Controller};

#[derive(Clone, Copy, Default)]
pub struct NewReno {
    /// Bytes acknowledged since the window last grew.
    acked: usize,
}

impl Controller for NewReno {
    fn grow(&mut self, cwnd: usize, ack: &Ack) -> usize {
        self.acked += ack.bytes;
        if self.acked < cwnd {
            return cwnd;
        }
        self.acked -= cwnd;
        cwnd + ack.mss
    }

    fn reduce(&mut self, cwnd: usize, flight_size: usize) -> usize {
        self.acked = 0;
        // Limited transmit (RFC 3042) can make FlightSize exceed the window. RFC 5681 §3.2 excludes
        // that excess from the amount that is halved.
        flight_size.min(cwnd) / 2
    }
}
