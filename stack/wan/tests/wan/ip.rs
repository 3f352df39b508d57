//! Tests of IP over X.25, and of its encapsulations.
//!
//! The user data of a call selects the encapsulation (RFC 1356): "cc" or a SNAP header for IP alone,
//! or "00" for the null encapsulation, in which each PDU (IP or IPX packet) starts with its own
//! protocol identifier.
//!
//! "The port" is the WAN `Port` under test. A *call* asks for a circuit, and *clearing* refuses or
//! closes it. Strings such as "333" are X.25 (X.121) addresses. A lone number, as in `ping(2)`, is
//! the last octet of an address in 192.0.2.0/24.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipxstack::address::{Host, Scope};
use ipxstack::tcp::Options;
use ipxstack_wan::{Encapsulation, Peer, XotConfig};

use crate::fixture::{Circuit, Fixture, HIGHER, OWN, listener_config};
use crate::packets::{
    INFORMATION_REQUEST, SNAP_IPX, information, ping, segment, timer_request, timer_response,
};
use crate::x25::{MOD_8, diagnostic, packet_sizes, qualified, windows};

const SNAP_IP: &str = "80 000000 0800";
/// Matches the reply to a [`ping`], by its IP length.
const PONG: &str = "4500 001c ..";

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

/// Gives the node the address 192.0.2.1, and a peer 192.0.2.2 with the X.121 address 333, which is
/// reached by X.25 over TCP (XOT) at the host `far`.
fn with_ip(xot: &mut XotConfig) {
    xot.ipv4 = Some("192.0.2.1/24".parse().unwrap());
    xot.peers = vec![Peer {
        address: "333".parse().unwrap(),
        hosts: vec!["192.0.2.2/32".parse().unwrap()],
        gateway: Some("far".into()),
        ..Peer::default()
    }];
}

fn new_fixture(change: impl FnOnce(&mut XotConfig)) -> Fixture {
    let config = listener_config(|it| {
        with_ip(it);
        change(it);
    });
    Fixture::new(config, None)
}

/// Sends a datagram whose IP packet has 29 octets.
fn send_to(fixture: &mut Fixture, host: u8) {
    let (stack, to) = (&mut fixture.io.stack, Ipv4Addr::new(192, 0, 2, host));
    let socket = stack.udp_bind(Scope::Unspec.port(0)).unwrap();
    (stack.udp_send(fixture.io.now, socket, Host::Inet(to).port(9), b"x")).unwrap();
    fixture.iterate();
}

/// Matches the packet that [`send_to`] sends, by its IP length.
const DATAGRAM: &str = "4500 001d ..";

/// Asserts that the port calls 333 with this user data, and accepts the call.
#[track_caller]
fn accept_call(fixture: &mut Fixture, user_data: &str) -> Circuit {
    let stream = fixture.open_requested();
    fixture.sends(
        stream,
        &[&MOD_8.call(
            "333",
            "222",
            &[&packet_sizes(1024, 1024), &windows(7, 7)],
            user_data,
        )],
    );
    fixture.receives(stream, &MOD_8.accepted(&[]));
    Circuit::on(stream)
}

#[test]
fn a_datagram_opens_a_circuit_in_its_peers_encapsulation() {
    for (encapsulation, user_data, prefix) in [
        (None, "cc", ""),
        (Some(Encapsulation::Snap), SNAP_IP, ""),
        (Some(Encapsulation::Null), "00", "cc"),
        (Some(Encapsulation::NullSnap), "00", SNAP_IP),
    ] {
        let mut fixture = new_fixture(|it| it.peers[0].encapsulation = encapsulation);
        // No peer has the address 192.0.2.3, so this datagram is dropped without a call.
        send_to(&mut fixture, 3);
        assert_eq!(
            (
                fixture.requested.len(),
                fixture.port.drops().counter("wanOutDiscards")
            ),
            (0, 1)
        );
        send_to(&mut fixture, 2);
        send_to(&mut fixture, 2);
        let mut circuit = accept_call(&mut fixture, user_data);
        assert_eq!(fixture.stream(circuit.stream).target, "far");
        circuit.port_sends(&mut fixture, &[format!("{prefix} {DATAGRAM}").as_str(); 2]);
    }
}

#[test]
fn every_encapsulation_of_ip_is_accepted() {
    // Each row has the call's user data, and the identifiers before the ping and before its reply.
    for (user_data, prefix, answer) in [
        ("cc 0102", "", ""),
        (SNAP_IP, "", ""),
        ("00", "cc", "cc"),
        ("00", SNAP_IP, "cc"),
    ] {
        let mut fixture = new_fixture(|_| {});
        let mut circuit = Circuit::call(&mut fixture, "333", user_data);
        circuit.port_receives(&mut fixture, &format!("{prefix} {}", ping(2)));
        circuit.port_sends(&mut fixture, &[&format!("{answer} {PONG}")]);
    }
}

#[test]
fn a_node_that_is_no_router_clears_an_ipx_call_as_unknown_protocol() {
    let mut fixture = new_fixture(|_| {});
    let stream = fixture.connect();
    fixture.receives(stream, &MOD_8.call("", "", &[], SNAP_IPX));
    fixture.sends(stream, &[&MOD_8.clear(diagnostic::UNKNOWN_PROTOCOL)]);
}

#[test]
fn the_null_encapsulation_carries_ip_and_ipx_and_discards_the_rest() {
    let mut fixture = Fixture::listener(with_ip);
    let mut circuit = Circuit::call(&mut fixture, "333", "00");
    circuit.port_sends(
        &mut fixture,
        &[&format!("{SNAP_IPX} {}", timer_request(OWN, 0))],
    );
    // 0x81 identifies CLNP, which the port does not carry.
    circuit.port_receives(&mut fixture, "81 0102");
    circuit.port_receives(
        &mut fixture,
        &format!("{SNAP_IPX} {}", timer_request(HIGHER, 0)),
    );
    circuit.port_receives(&mut fixture, &format!("cc {}", ping(2)));
    let response = format!("{SNAP_IPX} {}", timer_response(OWN, 0));
    circuit.port_sends(&mut fixture, &[&response, &format!("cc {PONG}")]);
    assert_eq!(fixture.port.drops().counter("wanInDiscards"), 1);
}

#[test]
fn a_null_circuit_for_ip_alone_outlives_the_ipxwan_time_out() {
    let mut fixture = Fixture::listener(with_ip);
    let mut circuit = Circuit::call(&mut fixture, "333", "00");
    circuit.port_receives(&mut fixture, &format!("cc {}", ping(2)));
    // IPXWAN times out after 60 s.
    fixture.wait(61.0);
    assert!(!fixture.stream(circuit.stream).is_closed);
}

#[test]
fn our_own_null_circuit_serves_for_ip_too() {
    let mut fixture = Fixture::caller(|it| {
        it.ipv4 = Some("192.0.2.1/24".parse().unwrap());
        it.encapsulation = Encapsulation::Null;
    });
    send_to(&mut fixture, 77);
    let stream = fixture.open_requested();
    fixture.sends(
        stream,
        &[&MOD_8.call(
            "222",
            "111",
            &[&packet_sizes(1024, 1024), &windows(7, 7)],
            "00",
        )],
    );
    fixture.receives(stream, &MOD_8.accepted(&[]));
    fixture.sends(
        stream,
        &[
            &MOD_8.data(0, 0, &format!("{SNAP_IPX} ffff ..")),
            &MOD_8.data(1, 0, "cc 4500 .."),
        ],
    );
}

#[test]
fn a_pdu_of_1600_octets_reaches_tcp_whatever_the_mtu() {
    let mut config = listener_config(with_ip);
    config.link.mtu = 576;
    let mut fixture = Fixture::new(config, None);
    let binding = Scope::Unspec.port(80);
    let listener = (fixture.io.stack.tcp_listen(binding, 1, Options::default())).unwrap();
    let mut circuit = Circuit::call(&mut fixture, "333", "cc");
    circuit.port_receives(&mut fixture, &segment(2, 0, 0, SYN, &[]));
    let syn_ack = fixture.take_sent(circuit.stream).remove(0);
    // TCP's sequence number follows X.25's header (3 octets), IP's (20) and the two ports (4).
    let initial_seq = u32::from_be_bytes(syn_ack[27..31].try_into().unwrap());
    circuit.port_receives(
        &mut fixture,
        &segment(2, 1, initial_seq.wrapping_add(1), ACK, &[7; 1560]),
    );
    let tcp = fixture.io.stack.tcp();
    let stream = tcp.accept(listener).unwrap();
    assert_eq!(tcp.info(stream).unwrap().receive_queue, 1560);
}

#[test]
fn the_mtu_leaves_room_for_the_identifier_within_1600() {
    for (encapsulation, listens, mtu) in [
        (Encapsulation::Snap, false, 1600),
        (Encapsulation::Null, false, 1599),
        (Encapsulation::NullSnap, false, 1594),
        // A listener reserves room, because any caller may ask for the null encapsulation.
        (Encapsulation::Cc, true, 1599),
        (Encapsulation::Snap, true, 1594),
    ] {
        let mut config = listener_config(|it| {
            with_ip(it);
            it.peers[0].encapsulation = Some(encapsulation);
            it.listens = listens;
        });
        config.link.mtu = 1600;
        let fixture = Fixture::new(config, None);
        assert_eq!(fixture.io.stack.link(fixture.port.links()[0]).mtu, mtu);
    }
}

#[test]
fn several_circuits_to_a_peer_share_its_load() {
    let mut fixture = new_fixture(|it| it.circuits = 2);
    (0..20).for_each(|_| send_to(&mut fixture, 2));
    let circuits = [
        accept_call(&mut fixture, "cc"),
        accept_call(&mut fixture, "cc"),
    ];
    assert_eq!(fixture.requested, []);
    // The peer may open more, and a call that crosses ours is no collision.
    // Of the 20 datagrams, the first two circuits have each taken a window of 7, so 6 are left.
    let mut third = Circuit::call(&mut fixture, "333", "cc");
    third.port_sends(&mut fixture, &[DATAGRAM; 6]);
    for mut circuit in circuits {
        circuit.port_sends(&mut fixture, &[DATAGRAM; 7]);
    }
}

#[test]
fn an_idle_circuit_is_cleared_but_not_within_its_holding_time() {
    // The idle timeout is 90 s, and the last packet passes at 50 s.
    for (holding_time, lifetime) in [(0, 140.0), (300, 300.0)] {
        let mut fixture = new_fixture(|it| it.holding_time = Duration::from_secs(holding_time));
        let mut circuit = Circuit::call(&mut fixture, "333", "cc");
        fixture.wait(50.0);
        circuit.port_receives(&mut fixture, &ping(2));
        circuit.port_sends(&mut fixture, &[PONG]);
        fixture.wait(lifetime - 50.1);
        fixture.sends(circuit.stream, &[]);
        fixture.wait(0.2);
        fixture.sends(circuit.stream, &[&MOD_8.clear(0)]);
        send_to(&mut fixture, 2);
        accept_call(&mut fixture, "cc").port_sends(&mut fixture, &[DATAGRAM]);
    }
}

/// The Q bit marks a terminal server's data. While the hold-down timer runs, the port does not call
/// that peer again.
#[test]
fn a_failed_call_or_q_bit_data_starts_the_hold_down_timer() {
    for failure in [
        &[&MOD_8.clear(0)][..],
        &[&MOD_8.accepted(&[]), &qualified(&MOD_8.data(0, 0, "04"))],
    ] {
        let mut fixture = new_fixture(|_| {});
        send_to(&mut fixture, 2);
        let stream = fixture.open_requested();
        for packet in failure {
            fixture.wait(5.0);
            fixture.receives(stream, packet);
        }
        // The hold-down time is 10 s.
        fixture.wait(9.9);
        send_to(&mut fixture, 2);
        assert_eq!(fixture.requested, []);
        fixture.wait(0.2);
        send_to(&mut fixture, 2);
        accept_call(&mut fixture, "cc").port_sends(&mut fixture, &[DATAGRAM]);
    }
}

#[test]
fn an_unlisted_caller_is_answered_unless_it_claims_anothers_address() {
    let mut fixture = new_fixture(|_| {});
    let mut unlisted = Circuit::call(&mut fixture, "444", "cc");
    unlisted.port_receives(&mut fixture, &ping(4));
    unlisted.port_sends(&mut fixture, &[PONG]);
    let mut impostor = Circuit::call(&mut fixture, "555", "cc");
    for host in [2, 4] {
        impostor.port_receives(&mut fixture, &ping(host));
        impostor.port_sends(&mut fixture, &[]);
    }
    // The address is free again when its holder has gone.
    fixture.hang_up(unlisted.stream);
    impostor.port_receives(&mut fixture, &ping(4));
    impostor.port_sends(&mut fixture, &[PONG]);
}

#[test]
fn a_listed_peer_without_an_ip_address_is_answered_where_it_sends_from() {
    let mut fixture =
        new_fixture(|it| (it.peers[0].hosts, it.peers[0].gateway) = (Vec::new(), None));
    let mut peer = Circuit::call(&mut fixture, "333", "cc");
    // At most 64 addresses are learned from one peer.
    for host in 2..66 {
        peer.port_receives(&mut fixture, &ping(host));
        peer.port_sends(&mut fixture, &[PONG]);
    }
    // No more addresses are learned, and all become free when the peer disconnects.
    peer.port_receives(&mut fixture, &ping(66));
    peer.port_sends(&mut fixture, &[]);
    fixture.hang_up(peer.stream);
    let mut unlisted = Circuit::call(&mut fixture, "444", "cc");
    unlisted.port_receives(&mut fixture, &ping(2));
    unlisted.port_sends(&mut fixture, &[PONG]);
}

/// "The remote" is the peer that `XotConfig::remote` names, which has the default route.
#[test]
fn a_caller_cannot_take_an_address_that_the_remote_is_using() {
    let mut fixture = new_fixture(|it| {
        (it.gateway, it.remote) = (Some("hub".into()), "333".parse().unwrap());
        it.peers.clear();
    });
    let mut remote = Circuit::call(&mut fixture, "333", "cc");
    remote.port_receives(&mut fixture, &ping(3));
    remote.port_sends(&mut fixture, &[PONG]);
    let mut stranger = Circuit::call(&mut fixture, "444", "cc");
    stranger.port_receives(&mut fixture, &ping(3));
    stranger.port_sends(&mut fixture, &[]);
    remote.port_receives(&mut fixture, &ping(3));
    // The reply to the stranger's ping goes to the remote too.
    remote.port_sends(&mut fixture, &[PONG; 2]);
}

#[test]
fn ipx_on_a_null_circuit_leaves_room_for_its_identifier() {
    let mut config = listener_config(|_| {});
    config.link.mtu = 1600;
    let mut fixture = Fixture::new(config, Some(crate::fixture::router()));
    let mut circuit = Circuit::call(&mut fixture, "333", "00");
    for packet in [
        timer_request(HIGHER, 0),
        information(INFORMATION_REQUEST, HIGHER, 330, 0x777, "BETA"),
    ] {
        circuit.port_receives(&mut fixture, &format!("{SNAP_IPX} {packet}"));
    }
    assert_eq!(fixture.io.stack.link(fixture.port.links()[0]).mtu, 1594);
}

#[test]
fn a_router_that_calls_a_node_without_ipx_names_the_remedy() {
    let mut fixture = Fixture::caller(|it| {
        it.ipv4 = Some("192.0.2.1/24".parse().unwrap());
        it.encapsulation = Encapsulation::Null;
    });
    let stream = fixture.open_requested();
    fixture.receives(stream, &MOD_8.accepted(&[]));
    // IPXWAN times out after 60 s.
    fixture.wait(60.1);
    fixture.assert_logged("give ipx=no");
}

#[test]
fn a_failed_call_shows_in_the_status_until_one_succeeds() {
    let mut fixture = new_fixture(|_| {});
    send_to(&mut fixture, 2);
    fixture.hang_up(fixture.requested[0]);
    assert_eq!(fixture.status_error().as_deref(), Some("hung up"));
    Circuit::call(&mut fixture, "333", "cc");
    assert_eq!(fixture.status_error(), None);
}
