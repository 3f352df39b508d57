//! The congestion window (RFC 5681). Slow start is common to all algorithms; each has its own way
//! to grow after that, and to give way on loss.

mod cubic;
mod new_reno;
mod short_rtt_clamp;
mod slow_route;

use std::time::Duration;

use self::cubic::Cubic;
use self::new_reno::NewReno;
use super::Algorithm;
use crate::Instant;

/// What sets one algorithm apart. Sizes are in bytes.
trait Controller {
    /// The window after `ack`, in congestion avoidance.
    fn grow(&mut self, cwnd: usize, ack: &Ack) -> usize;

    /// The slow-start threshold after a loss.
    fn reduce(&mut self, cwnd: usize, flight: usize) -> usize;

    /// The window is about to start again from lower down.
    fn restart(&mut self) {}
}

/// News of delivered data.
pub struct Ack {
    pub now: Instant,
    pub bytes: usize,
    pub mss: usize,
    pub rtt: Duration,
}

/// Held by value, so that a connection needs no allocation for it and an undo is a copy.
#[derive(Clone, Copy)]
enum Chosen {
    Cubic(Cubic),
    NewReno(NewReno),
}

impl Chosen {
    fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Cubic => Self::Cubic(Cubic::default()),
            Algorithm::NewReno => Self::NewReno(NewReno::default()),
        }
    }

    fn controller(&mut self) -> &mut dyn Controller {
        match self {
            Self::Cubic(cubic) => cubic,
            Self::NewReno(new_reno) => new_reno,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Congestion {
    pub cwnd: usize,
    pub ssthresh: usize,
    chosen: Chosen,
}

/// RFC 6928 §2: ten segments, unless they are very large.
pub fn initial_window(mss: usize) -> usize {
    (10 * mss).min((2 * mss).max(14_600))
}

impl Congestion {
    pub fn new(algorithm: Algorithm) -> Self {
        Self {
            cwnd: 0,
            ssthresh: usize::MAX,
            chosen: Chosen::new(algorithm),
        }
    }

    pub fn switch_to(&mut self, algorithm: Algorithm) {
        self.chosen = Chosen::new(algorithm);
    }

    pub fn in_slow_start(&self) -> bool {
        self.cwnd < self.ssthresh
    }

    /// Counts bytes and not ACKs, so that one ACK for a whole batch is worth as much as many.
    pub fn on_ack(&mut self, mut ack: Ack) {
        let slow_start = ack.bytes.min(self.ssthresh.saturating_sub(self.cwnd));
        self.cwnd += slow_start;
        ack.bytes -= slow_start;
        if ack.bytes > 0 {
            self.cwnd = self.chosen.controller().grow(self.cwnd, &ack);
        }
    }

    /// Sets the threshold. Recovery decides how the window gets there.
    pub fn on_loss(&mut self, flight: usize, mss: usize) {
        let ssthresh = self.chosen.controller().reduce(self.cwnd, flight);
        self.ssthresh = ssthresh.max(2 * mss);
    }

    /// §3.1: the loss window is one segment.
    pub fn on_timeout(&mut self, mss: usize) {
        self.cwnd = mss;
        self.chosen.controller().restart();
    }

    /// Growth begins afresh from `most`, or all that was denied would come at once when the limit lifts.
    pub fn hold_to(&mut self, most: usize) {
        if self.cwnd > most {
            self.cwnd = most;
            self.chosen.controller().restart();
        }
    }

    /// §4.1: an unused window goes stale. As in Linux, it halves for each timeout of idleness.
    pub fn on_idle(&mut self, timeouts: u32, mss: usize) {
        let floor = initial_window(mss);
        if self.cwnd > floor {
            self.ssthresh = self.ssthresh.max(self.cwnd / 4 * 3);
            self.cwnd = self.cwnd.checked_shr(timeouts).unwrap_or(0).max(floor);
            self.chosen.controller().restart();
        }
    }

    /// RFC 9438 §4.9: goes back to how things were, unless they are better by now.
    pub fn undo(&mut self, before: Self) {
        if self.cwnd <= before.cwnd {
            *self = before;
        }
        self.ssthresh = self.ssthresh.max(before.ssthresh);
    }
}
