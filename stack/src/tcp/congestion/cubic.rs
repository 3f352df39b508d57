//! CUBIC congestion control (RFC 9438).
//!
//! After a loss, the window follows a cubic curve in time. It grows quickly towards the size at
//! which the loss happened, stays near that plateau for a while, and then grows ever faster.
//!
//! Section numbers and variable names are those of the RFC.

use super::controller::{Ack, Controller};
use crate::Instant;

/// How steep the curve is, in segments per second cubed.
const C: f64 = 0.4;
/// The factor by which a loss reduces the window.
const BETA: f64 = 0.7;
/// §4.3: the segments added per round trip that, with `BETA`, give the same average window as Reno.
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

/// CUBIC's state for one connection. Windows are in bytes.
#[derive(Clone, Copy, Default)]
pub struct Cubic {
    /// The plateau of the curve.
    w_max: f64,
    /// The window just before the last reduction.
    cwnd_prior: f64,
    epoch: Option<Epoch>,
}

/// One period of congestion avoidance, between two reductions of the window. Times are in seconds.
#[derive(Clone, Copy)]
struct Epoch {
    /// The time since the period began.
    t: f64,
    /// The value of `t` at which the curve reaches its plateau.
    k: f64,
    /// The window that Reno would have.
    w_est: f64,
    /// Growth of less than a byte, carried to the next ACK.
    fraction: f64,
    last_ack: Instant,
}

impl Controller for Cubic {
    fn grow(&mut self, cwnd: usize, ack: &Ack) -> usize {
        let (mss, acked, rtt) = (ack.mss as f64, ack.bytes as f64, ack.rtt.as_secs_f64());
        let cwnd = cwnd as f64;
        let epoch = self.epoch.get_or_insert_with(|| {
            self.w_max = self.w_max.max(cwnd);
            Epoch {
                t: 0.0,
                k: ((self.w_max - cwnd) / mss / C).cbrt(),
                w_est: cwnd,
                fraction: 0.0,
                last_ack: ack.now,
            }
        });
        // §4.2: time in which the window went unused must not count. So a pause between two ACKs
        // counts as two round trips at most.
        epoch.t += (ack.now - epoch.last_ack).as_secs_f64().min(2.0 * rtt);
        epoch.last_ack = ack.now;

        // §4.3: once Reno's window has regained the size that it had before the reduction, it grows
        // by a whole segment per round trip.
        let caught_up = epoch.w_est >= self.cwnd_prior;
        epoch.w_est += if caught_up { 1.0 } else { ALPHA } * mss * acked / cwnd;

        let w_cubic = |t: f64| C * (t - epoch.k).powi(3) * mss + self.w_max;
        let grown = if w_cubic(epoch.t) < epoch.w_est {
            epoch.w_est.max(cwnd)
        } else {
            // §4.4 and §4.5: aim at the value that the curve will have one round trip from now.
            let target = w_cubic(epoch.t + rtt).clamp(cwnd, 1.5 * cwnd);
            cwnd + epoch.fraction + (target - cwnd) * (acked / cwnd).min(1.0)
        };
        epoch.fraction = grown.fract();
        grown as usize
    }

    /// Computes the reduction from cwnd instead of FlightSize. §4.6 allows that if the window grows
    /// only while it is fully used, as ours does.
    fn reduce(&mut self, cwnd: usize, _flight_size: usize) -> usize {
        let cwnd = cwnd as f64;
        // Fast convergence (§4.7): a loss below the plateau suggests that a new flow needs room, so
        // the next plateau is set below the current window.
        let converging = cwnd < self.w_max;
        self.w_max = cwnd * if converging { (1.0 + BETA) / 2.0 } else { 1.0 };
        self.cwnd_prior = cwnd;
        self.epoch = None;
        (cwnd * BETA).round() as usize
    }

    /// §4.8: forgets the plateau, for example after a timeout. `grow` then starts the next curve
    /// with the current window as its plateau.
    fn restart(&mut self) {
        self.w_max = 0.0;
        self.epoch = None;
    }
}
