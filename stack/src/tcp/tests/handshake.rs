//! Tests of opening a connection.
//!
//! `mod.rs` explains the notation, and the numbers that the tests start from.

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::*;

#[test]
fn active_open_offers_every_option() {
    let mut tcp = closed();
    tcp.connects();
    tcp.sends(
        syn()
            .mss(1450)
            .shift(7)
            .sack_permitted()
            .timestamp(0)
            .echo(0),
    );
    assert_eq!((tcp.state(), tcp.status()), (State::SynSent, Ok(false)));
    tcp.receives(syn_ack());
    tcp.sends(ack(1).seq(1));
    assert_eq!((tcp.state(), tcp.status()), (State::Established, Ok(true)));
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    assert_eq!(tcp.deadline(), None);
}

#[test]
fn passive_open_is_accepted_after_the_last_ack() {
    let mut tcp = listening();
    tcp.receives(syn().mss(1450).shift(2).sack_permitted().timestamp(9));
    tcp.sends(syn_ack().mss(1450).shift(7).sack_permitted().echo(9));
    assert_eq!((tcp.state(), tcp.events()), (State::SynReceived, vec![]));
    tcp.receives(ack(1));
    assert_eq!(tcp.events(), [Event::Listener(tcp.listener)]);
    tcp.accepts();
    let info = tcp.info();
    // Timestamps take 12 bytes of the MSS.
    assert_eq!((info.state, info.mss), (State::Established, 1438));
    assert_eq!(
        (info.sack, info.timestamps, info.window_scale),
        (true, true, Some((2, 7)))
    );
}

#[test]
fn simultaneous_open() {
    let mut tcp = syn_sent();
    tcp.receives(syn());
    tcp.sends(syn_ack());
    assert_eq!(tcp.state(), State::SynReceived);
    tcp.receives(syn_ack());
    tcp.sends(ack(1).seq(1));
    assert_eq!(tcp.state(), State::Established);
}

#[test]
fn reset_in_a_simultaneous_open_means_connection_refused() {
    let mut tcp = syn_sent();
    tcp.receives(syn().len(10));
    tcp.sends(syn_ack().ack(11));
    assert_eq!(tcp.reads_all(), Err(Error::WouldBlock));
    tcp.receives(rst().seq(11));
    assert_eq!(tcp.reads_all(), Err(Error::Refused));
}

#[test]
fn closed_port_refuses_the_connection() {
    let mut tcp = syn_sent();
    tcp.receives(rst_ack().ack(1));
    assert_eq!(
        (tcp.state(), tcp.status()),
        (State::Closed, Err(Error::Refused))
    );
    assert_eq!(tcp.events(), [Event::Stream(tcp.stream)]);
    assert_eq!(tcp.counters.attempt_fails, 1);
    tcp.closes();
    tcp.holds_nothing();
}

#[test]
fn reset_that_does_not_acknowledge_the_syn_is_ignored() {
    let mut tcp = syn_sent();
    tcp.receives(rst());
    tcp.receives(rst_ack().ack(2));
    tcp.sends_nothing();
    assert_eq!(tcp.state(), State::SynSent);
}

#[test]
fn wrong_ack_in_the_handshake_gets_a_reset() {
    for mut tcp in [syn_sent(), syn_received()] {
        let state = tcp.state();
        for wrong in [0, 2] {
            tcp.receives(ack(wrong));
            tcp.sends(rst().seq(wrong));
        }
        assert_eq!(tcp.state(), state);
    }
}

#[test]
fn lost_syn_is_sent_again_for_three_minutes() {
    let mut tcp = syn_sent();
    for seconds in [1, 2, 4, 8, 16, 32, 60] {
        tcp.sends_after(seconds * SECOND, syn());
    }
    // The retransmissions took 123 of the 180 seconds.
    tcp.waits(57 * SECOND - 1);
    assert_eq!(tcp.status(), Ok(false));
    tcp.waits(1);
    assert_eq!(tcp.status(), Err(Error::TimedOut));
    tcp.sends_nothing();
}

#[test]
fn lost_syn_ack_is_sent_again_on_a_timer_or_a_repeated_syn() {
    let mut tcp = syn_received();
    tcp.sends_after(SECOND, syn_ack());
    tcp.receives(syn());
    tcp.sends(syn_ack());
    tcp.receives(ack(1));
    tcp.accepts();
}

#[test]
fn lost_last_ack_of_the_handshake_is_sent_again() {
    let mut tcp = established();
    tcp.receives(syn_ack());
    tcp.sends(ack(1).seq(1));
    assert_eq!(tcp.state(), State::Established);
}

#[test]
fn lost_syn_ack_is_answered_by_another_syn_and_then_data_flows() {
    let mut tcp = syn_sent();
    tcp.writes(10);
    tcp.sends_after(SECOND, syn());
    tcp.receives(syn_ack());
    tcp.sends(data(1..11).ack(1));
}

#[test]
fn data_or_a_fin_completes_the_handshake() {
    let mut tcp = syn_received();
    tcp.receives(data(1..11).with(Flags::FIN));
    tcp.sends(ack(12));
    tcp.accepts();
    assert_eq!(tcp.state(), State::CloseWait);
    assert_eq!((tcp.reads_all(), tcp.reads_all()), (Ok(10), Ok(0)));
}

#[test]
fn data_written_while_connecting_is_sent_with_the_last_ack() {
    let mut tcp = syn_sent();
    tcp.writes(10);
    tcp.closes();
    tcp.receives(syn_ack());
    tcp.sends(data(1..11).with(Flags::FIN).ack(1));
    assert_eq!(tcp.state(), State::FinWait1);
}

#[test]
fn close_in_syn_sent_leaves_nothing() {
    let mut tcp = syn_sent();
    tcp.closes();
    tcp.holds_nothing();
}

#[test]
fn rto_is_three_seconds_after_a_lost_syn() {
    let mut tcp = syn_sent();
    tcp.sends_after(SECOND, syn());
    tcp.receives(syn_ack().mss(1000));
    assert_eq!(
        (tcp.info().rto, tcp.info().cwnd),
        (Duration::from_secs(3), 10_000)
    );
}

#[test]
fn initial_window_is_one_segment_after_two_lost_syns() {
    let mut tcp = syn_sent();
    tcp.sends_after(SECOND, syn());
    tcp.sends_after(2 * SECOND, syn());
    tcp.receives(syn_ack().mss(1000));
    assert_eq!(tcp.info().cwnd, 1000);
}

#[test]
fn initial_sequence_numbers_are_keyed_and_follow_a_clock() {
    let tcp = closed();
    let other = crate::tcp::Tcp::new(crate::tcp::Config::default(), crate::Random::new([8; 16]));
    let iss = |tcp: &crate::tcp::Tcp, port, now| {
        let flow = closed().network.path.flow(PORT, port);
        tcp.secrets().initial_numbers(now, flow).iss.wire()
    };
    let first = iss(&tcp, 1, tcp.now);
    let later = iss(&tcp, 1, tcp.now + Duration::from_secs(1));
    // The clock ticks every 4 µs.
    assert_eq!(later.wrapping_sub(first), 250_000);
    // Another port, or another secret key, gives an unrelated number.
    assert!(first.abs_diff(iss(&tcp, 2, tcp.now)) > 1 << 20);
    assert!(first.abs_diff(iss(&other, 1, tcp.now)) > 1 << 20);
}

#[test]
fn ephemeral_ports_are_random_and_distinct() {
    let mut tcp = closed();
    let mut port = || {
        let stream = tcp.try_connect(0, PEER_PORT).unwrap();
        tcp.flow(stream).unwrap().local.port
    };
    let mut ports: Vec<u16> = (0..1000).map(|_| port()).collect();
    let near = ports.windows(2).filter(|p| p[0].abs_diff(p[1]) < 100);
    assert!(near.count() < 30);
    ports.sort();
    ports.dedup();
    assert_eq!(ports.len(), 1000);
}

#[test]
fn connect_fails_on_a_flow_in_use_or_without_a_route() {
    let mut tcp = established();
    assert_eq!(tcp.try_connect(PORT, PEER_PORT), Err(Error::AddressInUse));
    tcp.network.has_route = false;
    assert_eq!(tcp.try_connect(0, PEER_PORT), Err(Error::Unreachable));
}

#[test]
fn connection_keeps_the_network_numbers_that_it_began_with() {
    let mut tcp = listening();
    // The SYN has network 0 ("this network") in both addresses, and the data has network 2a.
    (tcp.network.path.local, tcp.network.path.remote) = (ipx(0, 1), ipx(0, 2));
    let began_with = tcp.network.path;
    tcp.receives(syn());
    tcp.sends(syn_ack());
    tcp.network.path = closed().network.path;
    tcp.receives(data(1..11));
    assert_eq!(tcp.network.packets[0].0, began_with);
    tcp.sends(ack(11));
}

#[test]
fn sequence_numbers_wrap_in_every_state() {
    // The wrap to zero falls on the SYN, on each byte, on the FIN, and on the number after it.
    for wrap in 0..=8 {
        for we_close in ["first", "second", "at once"] {
            let mut tcp = closed().wrapping_at(wrap).listens(1);
            tcp.receives(syn().sack_permitted());
            tcp.sends(syn_ack());
            tcp.receives(data(3..6));
            tcp.sends(ack(1).sack(3..6));
            tcp.receives(data(1..4));
            tcp.sends(ack(6).sack(3..4));
            tcp.accepts();
            assert_eq!(tcp.reads_all(), Ok(5));
            tcp.writes(5);
            tcp.sends(data(1..6));
            if we_close == "second" {
                tcp.receives(fin(6).ack(3));
                tcp.sends(ack(7));
            }
            tcp.closes();
            tcp.sends(fin(6));
            if we_close == "first" {
                tcp.receives(ack(7));
            }
            if we_close != "second" {
                tcp.receives(fin(6));
                tcp.sends(ack(7).seq(7));
            }
            tcp.receives(ack(7));
            tcp.waits(MINUTE);
            tcp.holds_nothing();
            assert_eq!(tcp.drops.counter("tcpUnacceptable"), 0);
        }
        let tcp = closed().wrapping_at(wrap).connected_to(syn_ack());
        assert_eq!(tcp.iss(), wrap.wrapping_neg());
    }
}

#[test]
fn connect_to_a_broadcast_address_is_refused() {
    let broadcast = IpxAddress {
        network: NetworkNumber(0x2a),
        node: Node::BROADCAST,
    };
    let mut tcp = closed();
    tcp.network.path.remote = broadcast.into();
    assert_eq!(tcp.try_connect(0, PEER_PORT), Err(Error::Unreachable));
}
