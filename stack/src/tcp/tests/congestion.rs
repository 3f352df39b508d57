//! Tests of how the congestion window grows and shrinks.
//!
//! The short-RTT clamp limits the bulk senders on paths with a very short round trip to 256 KiB
//! (262 segments) together, but leaves each at least 32 KiB. A flight is the segments sent in one
//! round trip.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use super::recovery::recovering;
use super::*;
use crate::Instant;
use crate::tcp::congestion::ShortRttClamp;
use crate::tcp::rtt::RttEstimator;

/// A sender with endless data, and a peer that acknowledges each flight after a round trip.
struct BulkSender {
    tcp: Script,
    sent: i64,
    /// In milliseconds.
    round_trip: u64,
}

impl BulkSender {
    fn new(algorithm: Algorithm) -> Self {
        Self::on(closed(), algorithm)
    }

    fn on(tcp: Script, algorithm: Algorithm) -> Self {
        let answer = syn_ack().mss(1000).sack_permitted().shift(7);
        let mut tcp = tcp.connected_to(answer);
        tcp.sets(|options| options.congestion = algorithm);
        Self {
            tcp,
            sent: 1,
            round_trip: 100,
        }
    }

    /// Sends all that the window allows, and returns the first sequence number of that flight.
    fn flight(&mut self) -> i64 {
        let start = self.sent;
        let room = self.tcp.send_room(self.tcp.stream);
        self.tcp.writes(room / 1000 * 1000);
        self.sent += 1000 * self.tcp.sent().len() as i64;
        self.tcp.waits(self.round_trip);
        start
    }

    /// The window in segments after `rounds` more round trips.
    fn window_after(&mut self, rounds: usize) -> usize {
        for _ in 0..rounds {
            self.flight();
            self.tcp.receives(ack(self.sent));
        }
        self.tcp.info().cwnd / 1000
    }

    /// Loses the first segment of a flight, and returns the window in segments after the recovery.
    fn loses_a_segment(&mut self) -> usize {
        let start = self.flight();
        let sacked = ack(start).sack(start + 1000..self.sent);
        self.tcp.receives(sacked);
        self.tcp.sends(data(start..start + 1000));
        self.sent += 1000 * self.tcp.sent().len() as i64;
        self.tcp.waits(self.round_trip);
        self.tcp.receives(ack(self.sent));
        self.window_after(0)
    }
}

#[test]
fn initial_window_is_ten_segments() {
    let mut tcp = established();
    tcp.writes(20_000);
    tcp.sends_data(1..10_001);
    tcp.sends_nothing();
}

#[test]
fn slow_start_doubles_each_round_trip() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    assert_eq!(
        [1; 4].map(|rounds| bulk.window_after(rounds)),
        [20, 40, 80, 160]
    );
}

#[test]
fn short_rtt_clamp_applies_only_while_the_rtt_is_short() {
    let windows = |round_trip| {
        let mut bulk = BulkSender::new(Algorithm::Cubic);
        bulk.round_trip = round_trip;
        // At first the smoothed round trip is still the handshake's 100 ms.
        [5, 25].map(|rounds| bulk.window_after(rounds))
    };
    assert_eq!(windows(0), [320, 262]);
    assert!(windows(1)[1] > 1000);
}

#[test]
fn short_rtt_clamp_can_be_turned_off() {
    let window = |enabled| {
        let tcp = with_config(|config| config.short_rtt_clamp = enabled);
        let mut bulk = BulkSender::on(tcp, Algorithm::Cubic);
        bulk.round_trip = 0;
        bulk.window_after(30)
    };
    assert_eq!(window(true), 262);
    assert!(window(false) > 1000);
}

#[test]
fn short_rtt_clamp_divides_one_window_among_the_bulk_senders() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    bulk.round_trip = 0;
    assert_eq!(bulk.window_after(30), 262);
    let mut others = Vec::new();
    let windows = [1, 2, 3, 4, 5, 6, 7, 8, 9].map(|number| {
        bulk.flight();
        let (tcp, port) = (&mut bulk.tcp, PEER_PORT + number);
        let other = tcp.try_connect(PORT, port).unwrap();
        tcp.sends(syn());
        tcp.receives(syn_ack().mss(1000).port(port));
        tcp.sends(ack(1));
        tcp.send(other, &bytes(1, 40_000)).unwrap();
        tcp.sent();
        others.push(other);
        bulk.window_after(1)
    });
    assert_eq!(windows, [131, 87, 65, 52, 43, 37, 32, 32, 32]);
    bulk.flight();
    others.into_iter().for_each(|other| bulk.tcp.abort(other));
    bulk.tcp.sent();
    assert_eq!(bulk.window_after(5), 262);
}

#[test]
fn window_does_not_jump_when_the_short_rtt_clamp_lifts() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    bulk.round_trip = 0;
    bulk.window_after(30);
    bulk.loses_a_segment();
    assert_eq!(bulk.window_after(400), 262);
    // A queue builds up, too slowly to cause a tail loss probe. The clamp lifts when the smoothed
    // round trip exceeds 10 ms.
    for round_trip in 1..=13 {
        bulk.round_trip = round_trip;
        bulk.window_after(4);
    }
    let window = bulk.window_after(0);
    assert!((263..280).contains(&window), "{window}");
}

#[test]
fn split_acks_do_not_grow_the_window_faster() {
    let mut tcp = established().with_flight(10);
    tcp.receives_batch((2..=1001).map(ack));
    assert_eq!(tcp.info().cwnd, 11_000);
}

#[test]
fn unused_window_does_not_grow() {
    let mut tcp = established().with_flight(2);
    tcp.receives(ack(2001));
    assert_eq!(tcp.info().cwnd, 10_000);
}

#[test]
fn idle_window_decays_to_the_initial_one() {
    let mut tcp = established().with_flight(10);
    tcp.receives(ack(10_001));
    tcp.waits(SECOND);
    tcp.writes(20_000);
    assert_eq!(tcp.sent().len(), 10);
}

#[test]
fn new_reno_halves_and_then_adds_a_segment_each_round_trip() {
    let mut bulk = BulkSender::new(Algorithm::NewReno);
    assert_eq!(bulk.window_after(2), 40);
    assert_eq!(bulk.loses_a_segment(), 20);
    assert_eq!(bulk.window_after(5), 25);
}

/// The plateau is RFC 9438's W_max: the window at the time of the loss.
#[test]
fn cubic_returns_to_its_plateau_stays_there_and_then_grows() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    assert_eq!(bulk.window_after(5), 320);
    assert_eq!(bulk.loses_a_segment(), 224);
    // The time to reach the plateau is K = cbrt((320 - 224) / 0.4) = 6.2 s, or 62 round trips. At K
    // / 2, 1/8 of the reduction remains.
    assert_eq!(
        [31, 31, 10, 40].map(|rounds| bulk.window_after(rounds)),
        [307, 320, 320, 369]
    );
}

#[test]
fn cubic_lowers_its_plateau_after_a_loss_below_it() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    bulk.window_after(5);
    bulk.loses_a_segment();
    bulk.loses_a_segment();
    // The second loss was at a window of 224. Fast convergence sets the plateau to 85% of that,
    // which the curve reaches in 4.4 seconds.
    assert_eq!(bulk.window_after(46), 190);
}

#[test]
fn cubic_keeps_up_with_reno_when_the_window_is_small() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    assert_eq!(bulk.loses_a_segment(), 7);
    // CUBIC's curve alone would still be at 10.
    assert_eq!(bulk.window_after(20), 24);
}

#[test]
fn timeout_in_recovery_does_not_lower_the_threshold_again() {
    let mut tcp = recovering(established());
    tcp.waits(10 * SECOND);
    assert_eq!((tcp.info().cwnd, tcp.info().ssthresh), (1000, Some(7000)));
}

#[test]
fn initial_window_is_at_most_14_600_bytes_but_at_least_two_segments() {
    for (mss, window) in [(526, 5260), (2000, 14_600), (8000, 16_000)] {
        let mut tcp = closed();
        tcp.network.max_payload = 9000;
        assert_eq!(tcp.connected_to(syn_ack().mss(mss)).info().cwnd, window);
    }
}

#[test]
fn sack_alone_grows_the_window_only_on_a_path_that_reorders() {
    for (is_reordered, growth) in [(false, 0), (true, 1000)] {
        let mut tcp = established().with_flight(10);
        tcp.receives_batch(is_reordered.then(|| ack(1).sack(1001..2001)));
        tcp.receives(ack(2001));
        let before = tcp.info().cwnd;
        tcp.receives(ack(2001).sack(3001..4001));
        assert_eq!(tcp.info().cwnd - before, growth);
    }
}

/// A route is slow if the delay that RIP reports for it is at least 660 ms.
#[test]
fn slow_route_starts_with_four_segments_and_an_rto_of_half_its_delay() {
    for (delay, window, rto) in [(659, 10_000, 300), (660, 4000, 330), (6000, 4000, 3000)] {
        let mut tcp = closed();
        tcp.network.path_delay = Duration::from_millis(delay);
        let info = tcp.connected_to(syn_ack().mss(1000)).info();
        assert_eq!((info.cwnd, info.rto.as_millis()), (window, rto));
    }
}

#[test]
fn window_on_a_slow_route_stops_growing_when_four_segments_queue_for_over_100_ms() {
    // The handshake measures 100 ms, so the rest of each round trip is spent in the queue.
    for (round_trip, windows) in [(200, [8, 16, 32]), (201, [8, 8, 8]), (1000, [8, 8, 8])] {
        let mut tcp = closed();
        tcp.network.path_delay = Duration::from_secs(6);
        let mut bulk = BulkSender::on(tcp, Algorithm::Cubic);
        bulk.round_trip = round_trip;
        assert_eq!([1; 3].map(|rounds| bulk.window_after(rounds)), windows);
    }
}

#[test]
fn cubic_forgets_its_plateau_after_a_timeout() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    assert_eq!(bulk.window_after(3), 80);
    bulk.flight();
    bulk.tcp.waits(500);
    bulk.tcp.sent();
    assert_eq!(bulk.tcp.counters.timeouts, 1);
    bulk.tcp.receives(ack(bulk.sent));
    assert_eq!(bulk.window_after(0), 56);
    // RFC 9438 §4.8: the curve starts flat at 56, so only Reno's half a segment in each round trip
    // is added. The old curve would have climbed to 70 on its way back to 80.
    assert_eq!(bulk.window_after(10), 61);
}

#[test]
fn slow_start_grows_a_window_that_is_more_than_half_used() {
    for (segments, window) in [(5, 10_000), (6, 16_000)] {
        let mut tcp = established().with_flight(segments);
        tcp.receives(ack(segments * 1000 + 1));
        assert_eq!(tcp.info().cwnd, window);
    }
}

#[test]
fn congestion_avoidance_grows_only_a_full_window() {
    for (segments, grows) in [(6, false), (7, true)] {
        let mut tcp = recovering(established());
        tcp.receives(ack(10_001));
        let end = 10_001 + segments * 1000;
        tcp.writes(segments as usize * 1000);
        tcp.sends_data(10_001..end);
        tcp.waits(100);
        tcp.receives(ack(end));
        assert_eq!(tcp.info().cwnd > 7000, grows);
    }
}

#[test]
fn cubic_spreads_a_round_trips_growth_over_its_acks() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    bulk.window_after(3);
    bulk.loses_a_segment();
    assert_eq!(bulk.window_after(5), 64);
    let (start, before) = (bulk.flight(), bulk.tcp.info().cwnd);
    bulk.tcp.receives(ack(start + 1000));
    // RFC 9438 §4.4: the target is 1,360 bytes away, and this ACK covers 1/64 of the window.
    let growth = bulk.tcp.info().cwnd - before;
    assert!((21..=22).contains(&growth), "{growth}");
}

#[test]
fn share_of_the_clamped_window_is_at_least_32_kib_and_four_segments() {
    let (mut clamp, mut rtt) = (ShortRttClamp::new(true), RttEstimator::new());
    rtt.sample(Instant::ZERO, Duration::from_micros(500));
    (0..100).for_each(|_| clamp.recount(false, true));
    assert_eq!(clamp.max_cwnd(&rtt, 1000), Some(32 << 10));
    assert_eq!(clamp.max_cwnd(&rtt, 9000), Some(36_000));
}

#[test]
fn new_reno_needs_a_whole_window_of_acks_for_each_added_segment() {
    let mut bulk = BulkSender::new(Algorithm::NewReno);
    assert_eq!(bulk.loses_a_segment(), 5);
    assert_eq!(bulk.window_after(1), 6);
    let start = bulk.flight();
    bulk.tcp.receives(ack(start + 5000));
    assert_eq!(bulk.tcp.info().cwnd, 6000);
}
