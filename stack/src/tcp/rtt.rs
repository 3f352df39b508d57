//! Estimates the round-trip time (RTT), and computes the retransmission timeout (RTO) from it.
//!
//! Section numbers refer to RFC 6298. SPX, Novell's transport, uses this estimator too.

use std::time::Duration;

use crate::Instant;

/// §2.1: the RTO before the first sample.
const INITIAL_RTO: Duration = Duration::from_secs(1);
/// §5.7: the RTO for the first data, if a SYN timed out.
const RTO_AFTER_LOST_SYN: Duration = Duration::from_secs(3);
/// The RTO exceeds SRTT by at least this much, which leaves time for a delayed ACK. This is Linux's
/// rule, in place of §2.4's minimum RTO of one second.
pub const MIN_RTO_MARGIN: Duration = Duration::from_millis(200);
/// §2.5: the upper bound on the RTO, with its back-off.
const MAX_RTO: Duration = Duration::from_secs(60);
/// The minimum RTT expires after this long, because the route may change (RFC 8985 §6.2).
const MIN_RTT_LIFETIME: Duration = Duration::from_secs(300);
/// How many times in a row the socket option `TCP_THIN_LINEAR_TIMEOUTS` prevents the back-off, as
/// in Linux.
const MAX_LINEAR_TIMEOUTS: u8 = 6;

pub struct RttEstimator {
    /// SRTT, the smoothed RTT, or `None` before the first sample.
    srtt: Option<Duration>,
    /// RTTVAR: the variation of the RTT.
    rttvar: Duration,
    /// The RTO before back-off.
    base_rto: Duration,
    /// How many times the RTO has doubled since the last sample.
    backoffs: u32,
    /// How many timeouts since the last sample have left the RTO unchanged.
    linear_timeouts: u8,
    /// The smallest recent sample, and when it was taken.
    min_rtt: Option<(Duration, Instant)>,
    /// The lower bound that the route puts on the RTO, or `None` if the route must be looked up.
    route_min_rto: Option<Duration>,
}

impl RttEstimator {
    pub fn new() -> Self {
        Self {
            srtt: None,
            rttvar: Duration::ZERO,
            base_rto: INITIAL_RTO,
            backoffs: 0,
            linear_timeouts: 0,
            min_rtt: None,
            route_min_rto: None,
        }
    }

    /// SRTT, or `None` before the first sample.
    pub fn smoothed(&self) -> Option<Duration> {
        self.srtt
    }

    /// RTTVAR.
    pub fn variation(&self) -> Duration {
        self.rttvar
    }

    /// The smallest recent sample, or zero if there is none.
    pub fn min(&self) -> Duration {
        self.min_rtt.map_or(Duration::ZERO, |(min, _)| min)
    }

    /// The RTO, with its back-off.
    pub fn rto(&self) -> Duration {
        self.rto_doubled(self.backoffs)
    }

    /// The RTO before back-off, doubled `times` times. Zero-window probes use this, because they
    /// count their own back-off.
    pub fn rto_doubled(&self, times: u32) -> Duration {
        (self.base_rto.max(self.route_min_rto()) * (1 << times.min(16))).min(MAX_RTO)
    }

    /// The lower bound that the route puts on the RTO. It is zero unless IPX's routing protocol
    /// reports a slow route (see `congestion/slow_route.rs`).
    pub fn route_min_rto(&self) -> Duration {
        self.route_min_rto.unwrap_or_default()
    }

    /// Stores the route's lower bound on the RTO. `look_up` supplies it, and is called only the
    /// first time and after each back-off, because a timeout may mean that the route has changed.
    pub fn refresh_route_min_rto(&mut self, look_up: impl FnOnce() -> Duration) {
        self.route_min_rto.get_or_insert_with(look_up);
    }

    /// Updates the estimates with one measured round trip (§2.2 and §2.3).
    pub fn sample(&mut self, now: Instant, rtt: Duration) {
        let (srtt, rttvar) = match self.srtt {
            None => (rtt, rtt / 2),
            Some(srtt) => (
                (srtt * 7 + rtt) / 8,
                (self.rttvar * 3 + srtt.abs_diff(rtt)) / 4,
            ),
        };
        (self.srtt, self.rttvar) = (Some(srtt), rttvar);
        self.base_rto = srtt + MIN_RTO_MARGIN.max(rttvar * 4);
        (self.backoffs, self.linear_timeouts) = (0, 0);
        if (self.min_rtt).is_none_or(|(min, at)| rtt <= min || now - at > MIN_RTT_LIFETIME) {
            self.min_rtt = Some((rtt, now));
        }
    }

    /// Doubles the RTO after a timeout (§5.5). The back-off lasts until the next sample.
    pub fn back_off(&mut self) {
        self.backoffs = self.backoffs.saturating_add(1);
        self.route_min_rto = None;
    }

    /// Like [`RttEstimator::back_off`], but for `TCP_THIN_LINEAR_TIMEOUTS`: the first six timeouts
    /// in a row leave the RTO unchanged.
    pub fn back_off_late(&mut self) {
        match self.linear_timeouts < MAX_LINEAR_TIMEOUTS {
            true => self.linear_timeouts += 1,
            false => self.back_off(),
        }
    }

    /// Called when a handshake ends without a sample. If a SYN timed out, the path may be slower
    /// than the initial RTO assumes, so §5.7 raises the RTO.
    pub fn on_handshake_without_sample(&mut self) {
        if std::mem::take(&mut self.backoffs) > 0 {
            self.base_rto = RTO_AFTER_LOST_SYN;
        }
    }
}
