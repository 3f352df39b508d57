//! Tests of how the congestion window grows and shrinks.
//!
//! The short-RTT clamp limits the bulk senders on paths with a very short round trip to 256 KiB
//! (262 segments) together, but leaves each at least 32 KiB.

use super::recovery::recovering;
use super::*;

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
    // A queue builds up, too slowly to cause a probe.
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

#[test]
fn cubic_returns_to_its_plateau_stays_there_and_then_grows() {
    let mut bulk = BulkSender::new(Algorithm::Cubic);
    assert_eq!(bulk.window_after(5), 320);
    assert_eq!(bulk.loses_a_segment(), 224);
    // K is the cube root of 96 / 0.4, or 6.2 seconds. At K / 2, 1/8 of the reduction remains.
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
    // The plateau is 85% of 224, and is 4.4 seconds away.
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
