//! Congestion control: how many bytes a connection may have in flight (RFC 5681).
//!
//! Start at [`Congestion`]. Slow start is the same for every algorithm. [`cubic`] and [`new_reno`]
//! each implement [`Controller`], which decides how the window grows after slow start, and how far
//! it falls after a loss. During fast recovery, `recovery/` sets the window.
//!
//! Two limits apply on top of either algorithm, one for very fast paths and one for very slow ones:
//!
//! - [`ShortRttClamp`] caps the window when the minimum round trip is at most 0.5 ms.
//! - [`slow_route`] applies when IPX's routing protocol (RIP) reports a slow route, such as one
//!   over a serial line. It stops the window from growing while enough data is queued for the line.

mod controller;
mod cubic;
mod new_reno;
mod short_rtt_clamp;
pub mod slow_route;

use std::time::Duration;

pub use self::controller::Ack;
use self::controller::Controller;
use self::cubic::Cubic;
use self::new_reno::NewReno;
pub use self::short_rtt_clamp::ShortRttClamp;
use crate::Instant;
use crate::tcp::Algorithm;
use crate::tcp::rtt::RttEstimator;
use crate::tcp::seq::Seq;

/// The state of the chosen algorithm. This is an enum and not a `Box<dyn Controller>`, so that it
/// needs no allocation and a [`Checkpoint`] can copy it.
#[derive(Clone, Copy)]
enum AnyController {
    Cubic(Cubic),
    NewReno(NewReno),
}

impl AnyController {
    fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Cubic => Self::Cubic(Cubic::default()),
            Algorithm::NewReno => Self::NewReno(NewReno::default()),
        }
    }

    fn get(&mut self) -> &mut dyn Controller {
        match self {
            Self::Cubic(cubic) => cubic,
            Self::NewReno(new_reno) => new_reno,
        }
    }
}

/// The congestion state of one connection. Sizes are in bytes.
pub struct Congestion {
    /// The congestion window. It is zero until the handshake completes.
    cwnd: usize,
    /// The slow-start threshold. It is `usize::MAX` until the first loss.
    ssthresh: usize,
    controller: AnyController,
    /// Data before this sequence number was sent while the window was fully used. Only ACKs for
    /// such data grow the window, since only they show that the path can carry a full window.
    cwnd_limited_until: Seq,
    /// When we last sent data, or last reduced the window for idleness.
    idle_since: Instant,
}

/// The state to go back to if a reduction of the window proves to be spurious.
#[derive(Clone, Copy)]
pub struct Checkpoint {
    cwnd: usize,
    ssthresh: usize,
    controller: AnyController,
}

/// RFC 6928 §2: ten segments, but at most 14,600 bytes, and never less than two segments.
fn initial_window(mss: usize) -> usize {
    (10 * mss).min((2 * mss).max(14_600))
}

impl Congestion {
    pub fn new(algorithm: Algorithm) -> Self {
        Self {
            cwnd: 0,
            ssthresh: usize::MAX,
            controller: AnyController::new(algorithm),
            cwnd_limited_until: Seq::default(),
            idle_since: Instant::ZERO,
        }
    }

    pub fn cwnd(&self) -> usize {
        self.cwnd
    }

    pub fn ssthresh(&self) -> usize {
        self.ssthresh
    }

    /// Changes the algorithm, and keeps the window and the threshold.
    pub fn set_algorithm(&mut self, algorithm: Algorithm) {
        self.controller = AnyController::new(algorithm);
    }

    /// Sets the initial window. It is one segment if `is_congested`, which means that our SYN had
    /// to be retransmitted more than once.
    pub fn on_established(&mut self, mss: usize, rtt: &RttEstimator, is_congested: bool) {
        self.cwnd = match is_congested {
            true => mss,
            false => slow_route::limit_initial_window(initial_window(mss), mss, rtt),
        };
    }

    // Sending.

    /// Whether `len` more bytes may be sent while `pipe` bytes are in the network. One segment is
    /// always allowed if nothing is in the network.
    pub fn allows(&self, pipe: usize, len: usize) -> bool {
        pipe == 0 || pipe + len <= self.cwnd
    }

    /// Records whether the segment just sent has filled the window. `pipe` is the number of bytes
    /// in the network, including that segment.
    pub fn on_sent(&mut self, now: Instant, snd_nxt: Seq, pipe: usize, mss: usize) {
        self.idle_since = now;
        // In slow start, a window that is half used now would be full by the next round trip.
        let in_slow_start = self.cwnd < self.ssthresh;
        if pipe + mss > self.cwnd || (in_slow_start && 2 * pipe > self.cwnd) {
            self.cwnd_limited_until = snd_nxt;
        }
    }

    /// Called before sending when nothing is in flight. An unused window says little about the path
    /// (RFC 5681 §4.1). So, as in Linux, the window halves for each RTO that the connection was
    /// idle, down to the initial window.
    pub fn decay_if_idle(&mut self, now: Instant, rto: Duration, mss: usize) {
        let idle = now - self.idle_since;
        if idle <= rto {
            return;
        }
        self.idle_since = now;
        let restart_window = initial_window(mss);
        if self.cwnd > restart_window {
            let halvings = idle.div_duration_f32(rto) as u32;
            // RFC 2861: let slow start regain three quarters of the old window.
            self.ssthresh = self.ssthresh.max(self.cwnd / 4 * 3);
            self.cwnd = (self.cwnd.checked_shr(halvings).unwrap_or(0)).max(restart_window);
            self.controller.get().restart();
        }
    }

    // ACKs outside fast recovery.

    /// Grows the window if it was fully used. On a [slow route](slow_route), the window does not
    /// grow while enough data is already queued along the path. `old_una` is SND.UNA before the
    /// ACK, and `sample` is the RTT that the ACK measured.
    ///
    /// Growth counts bytes and not ACKs, so one ACK for a whole batch of segments grows the window
    /// as much as an ACK for each would.
    pub fn on_ack(
        &mut self,
        mut ack: Ack,
        old_una: Seq,
        sample: Option<Duration>,
        rtt: &RttEstimator,
    ) {
        if old_una >= self.cwnd_limited_until
            || slow_route::is_queue_full(self.cwnd, ack.mss, sample, rtt)
        {
            return;
        }
        // Slow start uses the acknowledged bytes until the window reaches the threshold. Any that
        // remain count towards congestion avoidance.
        let slow_start = ack.bytes.min(self.ssthresh.saturating_sub(self.cwnd));
        self.cwnd += slow_start;
        ack.bytes -= slow_start;
        if ack.bytes > 0 {
            self.cwnd = self.controller.get().grow(self.cwnd, &ack);
        }
    }

    /// Bulk senders with a very short round trip divide one fixed window among them. If this
    /// connection's round trip is that short, lowers its window to one share.
    pub fn apply_clamp(&mut self, clamp: &ShortRttClamp, rtt: &RttEstimator, mss: usize) {
        if let Some(max_cwnd) = clamp.max_cwnd(rtt, mss)
            && self.cwnd > max_cwnd
        {
            self.cwnd = max_cwnd;
            // Without a restart, CUBIC's curve would keep rising, and the window would jump up to
            // it as soon as the clamp no longer applied.
            self.controller.get().restart();
        }
    }

    // Loss.

    /// Lowers the slow-start threshold. The caller decides how to reduce the window to it.
    pub fn on_loss(&mut self, flight_size: usize, mss: usize) {
        let ssthresh = self.controller.get().reduce(self.cwnd, flight_size);
        self.ssthresh = ssthresh.max(2 * mss);
    }

    /// Sets the window during fast recovery, when proportional rate reduction (PRR) controls it in
    /// place of the algorithm.
    pub fn set_recovery_window(&mut self, cwnd: usize) {
        self.cwnd = cwnd;
    }

    pub fn on_fast_recovery_end(&mut self) {
        self.cwnd = self.ssthresh;
    }

    /// Reduces the window in one step, for a loss that a tail loss probe has already repaired.
    pub fn on_repaired_loss(&mut self, flight_size: usize, mss: usize) {
        self.on_loss(flight_size, mss);
        self.cwnd = self.cwnd.min(self.ssthresh);
        // ACKs for the data that is already in flight must not grow the reduced window. The
        // default `Seq` precedes all data, so none of it counts as sent with a full window.
        self.cwnd_limited_until = Seq::default();
    }

    /// RFC 5681 §3.1: after a retransmission timeout the window is one segment.
    pub fn on_timeout(&mut self, mss: usize) {
        self.cwnd = mss;
        self.controller.get().restart();
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            cwnd: self.cwnd,
            ssthresh: self.ssthresh,
            controller: self.controller,
        }
    }

    /// Undoes a spurious reduction (RFC 9438 §4.9). A window that has since grown larger is kept.
    pub fn undo(&mut self, before: Checkpoint) {
        if self.cwnd <= before.cwnd {
            (self.cwnd, self.ssthresh) = (before.cwnd, before.ssthresh);
            self.controller = before.controller;
        }
        self.ssthresh = self.ssthresh.max(before.ssthresh);
    }
}
