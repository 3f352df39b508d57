//! Congestion and timeout limits for a slow route, such as one over a serial line.
//!
//! On a slow line, most of a packet's delay is the time that it takes to transmit. The handshake's
//! packets are short, so they measure an RTT far below that of a full segment, and the first RTO
//! would be too short. An initial window of ten segments would also queue for seconds.
//!
//! We can avoid both problems, the short RTO and the long queue, because IPX tells us a route's
//! delay in advance. IPXWAN, the handshake that starts a WAN link, measures the round trip of a
//! 576-byte packet, and multiplies it by six (RFC 1362 §4.3). IPX's routing protocol (RIP)
//! takes the result as that link's delay. The sum over a route's links is its *RIP delay*.

use std::time::Duration;

use crate::tcp::rtt::RttEstimator;

/// A route is slow if its RIP delay is at least this, which is twelve of RIP's 55 ms ticks. On a
/// single WAN link, it means a round trip of at least 110 ms (a sixth of 660 ms) for a 576-byte
/// packet. A route over two WAN links always reaches it, because each counts as at least 330 ms.
const SLOW_ROUTE_DELAY: Duration = Duration::from_millis(660);

/// How many segments of one connection may be queued for the line. With fewer, a delayed ACK or a
/// loss would leave the line idle.
const MAX_QUEUED_SEGMENTS: usize = 4;

/// A queueing delay up to this does no harm, so it does not stop the window from growing.
const HARMLESS_QUEUE_DELAY: Duration = Duration::from_millis(100);

/// The lower bound on the RTO for a route with this RIP delay. It is zero unless the route is slow.
pub fn min_rto(route_delay: Duration) -> Duration {
    // The RIP delay is six round trips of a 576-byte packet, so half of it makes the RTO at least
    // three such round trips.
    match route_delay >= SLOW_ROUTE_DELAY {
        true => route_delay / 2,
        false => Duration::ZERO,
    }
}

/// Whether the route is slow. The estimator stores the result of [`min_rto`], which is zero for
/// every other route.
fn is_slow(rtt: &RttEstimator) -> bool {
    !rtt.route_min_rto().is_zero()
}

pub fn limit_initial_window(window: usize, mss: usize, rtt: &RttEstimator) -> usize {
    match is_slow(rtt) {
        true => window.min(MAX_QUEUED_SEGMENTS * mss),
        false => window,
    }
}

/// Whether the route is slow, and a larger window would only make the line's queue longer. `sample`
/// is the latest RTT, if the ACK measured one.
pub fn is_queue_full(
    cwnd: usize,
    mss: usize,
    sample: Option<Duration>,
    rtt: &RttEstimator,
) -> bool {
    let Some(current) = sample.or(rtt.smoothed()).filter(|_| is_slow(rtt)) else {
        return false;
    };
    // As in TCP Vegas, the bytes in the queue are about `cwnd * queue_delay / current`. To avoid
    // the division, both sides of the second comparison are multiplied by `current`.
    let queue_delay = current.saturating_sub(rtt.min());
    queue_delay > HARMLESS_QUEUE_DELAY
        && queue_delay.as_micros() * cwnd as u128
            >= current.as_micros() * (MAX_QUEUED_SEGMENTS * mss) as u128
}
