//! IP over X.25, and the encapsulations.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipxstack::address::{Host, Scope};
use ipxstack::tcp::Options;
use ipxstack_wan::{Encapsulation, Peer, XotConfig};

use crate::packets::{FOR_IPX, information, ping, segment, timer_request, timer_response};
use crate::rig::{Circuit, HIGHER, OWN, Rig, listener};

const SNAP_IP: &str = "80 000000 0800";
const PONG: &str = "4500 001c ..";

/// The node is 192.0.2.1, and 192.0.2.2 is at 333.
fn with_ip(xot: &mut XotConfig) {
    xot.ipv4 = Some("192.0.2.1/24".parse().unwrap());
    xot.peers = vec![Peer {
        address: "333".parse().unwrap(),
        hosts: vec!["192.0.2.2/32".parse().unwrap()],
        gateway: Some("far".into()),
        ..Peer::default()
    }];
}

fn rig(change: impl FnOnce(&mut XotConfig)) -> Rig {
    let config = listener(|it| {
        with_ip(it);
        change(it);
    });
    Rig::new(config, None)
}

/// Sends a datagram whose IP packet has 29 octets.
fn send_to(rig: &mut Rig, host: u8) {
    let (stack, to) = (&mut rig.world.stack, Ipv4Addr::new(192, 0, 2, host));
    let socket = stack.udp_bind(Scope::Unspec.port(0)).unwrap();
    (stack.udp_send(rig.world.now, socket, Host::Inet(to).port(9), b"x")).unwrap();
    rig.turn();
}

const DATAGRAM: &str = "4500 001d ..";

#[track_caller]
fn answer(rig: &mut Rig, user_data: &str) -> Circuit {
    let pipe = rig.pick_up();
    rig.sends(
        pipe,
        &[&format!("1001 0b 33 333222 06 420a0a 430707 {user_data}")],
    );
    rig.gets(pipe, "1001 0f");
    Circuit::on(pipe)
}

#[test]
fn a_datagram_opens_a_circuit_in_its_peers_encapsulation() {
    for (encapsulation, user_data, prefix) in [
        (None, "cc", ""),
        (Some(Encapsulation::Snap), SNAP_IP, ""),
        (Some(Encapsulation::Null), "00", "cc"),
        (Some(Encapsulation::NullSnap), "00", SNAP_IP),
    ] {
        let mut rig = rig(|it| it.peers[0].encapsulation = encapsulation);
        send_to(&mut rig, 3);
        assert_eq!(
            (rig.dialled.len(), rig.port.counters().out_discards),
            (0, 1)
        );
        send_to(&mut rig, 2);
        send_to(&mut rig, 2);
        let mut circuit = answer(&mut rig, user_data);
        assert_eq!(rig.wire(circuit.pipe).target, "far");
        circuit.gets(&mut rig, &[format!("{prefix} {DATAGRAM}").as_str(); 2]);
    }
}

#[test]
fn every_encapsulation_of_ip_is_accepted() {
    for (user_data, prefix, answer) in [
        ("cc 0102", "", ""),
        (SNAP_IP, "", ""),
        ("00", "cc", "cc"),
        ("00", SNAP_IP, "cc"),
    ] {
        let mut rig = rig(|_| {});
        let mut circuit = Circuit::call(&mut rig, "333", user_data);
        circuit.send(&mut rig, &format!("{prefix} {}", ping(2)));
        circuit.gets(&mut rig, &[&format!("{answer} {PONG}")]);
    }
}

#[test]
fn a_node_that_is_no_router_clears_ipx_with_249() {
    let mut rig = rig(|_| {});
    let pipe = rig.connect();
    rig.gets(pipe, &format!("1001 0b 00 00 {FOR_IPX}"));
    rig.sends(pipe, &["1001 13 00f9"]);
}

#[test]
fn the_null_encapsulation_carries_both_and_discards_the_rest() {
    let mut rig = Rig::listener(with_ip);
    let mut circuit = Circuit::call(&mut rig, "333", "00");
    circuit.gets(&mut rig, &[&format!("{FOR_IPX} {}", timer_request(OWN, 0))]);
    circuit.send(&mut rig, "81 0102");
    circuit.send(&mut rig, &format!("{FOR_IPX} {}", timer_request(HIGHER, 0)));
    circuit.send(&mut rig, &format!("cc {}", ping(2)));
    let response = format!("{FOR_IPX} {}", timer_response(OWN, 0));
    circuit.gets(&mut rig, &[&response, &format!("cc {PONG}")]);
    assert_eq!(rig.port.counters().in_discards, 1);
}

#[test]
fn a_null_circuit_for_ip_alone_outlives_the_ipxwan_time_out() {
    let mut rig = Rig::listener(with_ip);
    let mut circuit = Circuit::call(&mut rig, "333", "00");
    circuit.send(&mut rig, &format!("cc {}", ping(2)));
    rig.wait(61.0);
    assert!(!rig.wire(circuit.pipe).is_closed);
}

#[test]
fn our_own_null_circuit_serves_for_ip_too() {
    let mut rig = Rig::caller(|it| {
        it.ipv4 = Some("192.0.2.1/24".parse().unwrap());
        it.encapsulation = Encapsulation::Null;
    });
    send_to(&mut rig, 77);
    let pipe = rig.pick_up();
    rig.sends(pipe, &["1001 0b 33 222111 06 420a0a 430707 00"]);
    rig.gets(pipe, "1001 0f");
    rig.sends(
        pipe,
        &["1001 00 800000008137 ffff ..", "1001 02 cc 4500 .."],
    );
}

#[test]
fn a_pdu_of_1600_octets_reaches_tcp_whatever_the_mtu() {
    let mut config = listener(with_ip);
    config.link.mtu = 576;
    let mut rig = Rig::new(config, None);
    let port = Scope::Unspec.port(80);
    let listener = (rig.world.stack.tcp_listen(port, 1, Options::default())).unwrap();
    let mut circuit = Circuit::call(&mut rig, "333", "cc");
    circuit.send(&mut rig, &segment(2, 0, 0, 0x02, &[]));
    let syn_ack = rig.sent(circuit.pipe).remove(0);
    let theirs = u32::from_be_bytes(syn_ack[27..31].try_into().unwrap());
    circuit.send(
        &mut rig,
        &segment(2, 1, theirs.wrapping_add(1), 0x10, &[7; 1560]),
    );
    let tcp = rig.world.stack.tcp();
    let stream = tcp.accept(listener).unwrap();
    assert_eq!(tcp.info(stream).unwrap().receive_queue, 1560);
}

#[test]
fn the_mtu_leaves_room_for_the_identifier_within_1600() {
    for (encapsulation, listens, mtu) in [
        (Encapsulation::Snap, false, 1600),
        (Encapsulation::Null, false, 1599),
        (Encapsulation::NullSnap, false, 1594),
        (Encapsulation::Cc, true, 1599),
        (Encapsulation::Snap, true, 1594),
    ] {
        let mut config = listener(|it| {
            with_ip(it);
            it.peers[0].encapsulation = Some(encapsulation);
            it.listens = listens;
        });
        config.link.mtu = 1600;
        let rig = Rig::new(config, None);
        assert_eq!(rig.world.stack.link(rig.port.links()[0]).mtu, mtu);
    }
}

#[test]
fn several_circuits_to_a_peer_share_its_load() {
    let mut rig = rig(|it| it.circuits = 2);
    (0..20).for_each(|_| send_to(&mut rig, 2));
    let circuits = [answer(&mut rig, "cc"), answer(&mut rig, "cc")];
    assert_eq!(rig.dialled, []);
    // The peer may open more, and a call that crosses ours is no collision.
    let mut third = Circuit::call(&mut rig, "333", "cc");
    third.gets(&mut rig, &[DATAGRAM; 6]);
    for mut circuit in circuits {
        circuit.gets(&mut rig, &[DATAGRAM; 7]);
    }
}

#[test]
fn an_idle_circuit_is_cleared_but_not_within_its_holding_time() {
    for (holding, lifetime) in [(0, 140.0), (300, 300.0)] {
        let mut rig = rig(|it| it.holding = Duration::from_secs(holding));
        let mut circuit = Circuit::call(&mut rig, "333", "cc");
        rig.wait(50.0);
        circuit.send(&mut rig, &ping(2));
        circuit.gets(&mut rig, &[PONG]);
        rig.wait(lifetime - 50.1);
        rig.sends(circuit.pipe, &[]);
        rig.wait(0.2);
        rig.sends(circuit.pipe, &["1001 13 0000"]);
        send_to(&mut rig, 2);
        answer(&mut rig, "cc").gets(&mut rig, &[DATAGRAM]);
    }
}

#[test]
fn a_failed_call_or_a_terminal_server_holds_its_peer_down() {
    for failure in [&["1001 13 0000"][..], &["1001 0f", "9001 00 04"]] {
        let mut rig = rig(|_| {});
        send_to(&mut rig, 2);
        let pipe = rig.pick_up();
        for packet in failure {
            rig.wait(5.0);
            rig.gets(pipe, packet);
        }
        rig.wait(9.9);
        send_to(&mut rig, 2);
        assert_eq!(rig.dialled, []);
        rig.wait(0.2);
        send_to(&mut rig, 2);
        answer(&mut rig, "cc").gets(&mut rig, &[DATAGRAM]);
    }
}

#[test]
fn an_unlisted_caller_is_answered_unless_it_claims_anothers_address() {
    let mut rig = rig(|_| {});
    let mut guest = Circuit::call(&mut rig, "444", "cc");
    guest.send(&mut rig, &ping(4));
    guest.gets(&mut rig, &[PONG]);
    let mut impostor = Circuit::call(&mut rig, "555", "cc");
    for host in [2, 4] {
        impostor.send(&mut rig, &ping(host));
        impostor.gets(&mut rig, &[]);
    }
    // The address is free again when its holder has gone.
    rig.hang_up(guest.pipe);
    impostor.send(&mut rig, &ping(4));
    impostor.gets(&mut rig, &[PONG]);
}

#[test]
fn a_listed_peer_without_an_address_is_answered_where_it_sends_from() {
    let mut rig = rig(|it| (it.peers[0].hosts, it.peers[0].gateway) = (Vec::new(), None));
    let mut peer = Circuit::call(&mut rig, "333", "cc");
    for host in 2..66 {
        peer.send(&mut rig, &ping(host));
        peer.gets(&mut rig, &[PONG]);
    }
    // No more are learned, and all are free again when it has gone.
    peer.send(&mut rig, &ping(66));
    peer.gets(&mut rig, &[]);
    rig.hang_up(peer.pipe);
    let mut guest = Circuit::call(&mut rig, "444", "cc");
    guest.send(&mut rig, &ping(2));
    guest.gets(&mut rig, &[PONG]);
}

#[test]
fn a_caller_cannot_take_an_address_that_the_remote_is_using() {
    let mut rig = rig(|it| {
        (it.gateway, it.remote) = (Some("hub".into()), "333".parse().unwrap());
        it.peers.clear();
    });
    let mut remote = Circuit::call(&mut rig, "333", "cc");
    remote.send(&mut rig, &ping(3));
    remote.gets(&mut rig, &[PONG]);
    let mut stranger = Circuit::call(&mut rig, "444", "cc");
    stranger.send(&mut rig, &ping(3));
    stranger.gets(&mut rig, &[]);
    remote.send(&mut rig, &ping(3));
    remote.gets(&mut rig, &[PONG; 2]);
}

#[test]
fn ipx_on_a_null_circuit_leaves_room_for_its_identifier() {
    let mut config = listener(|_| {});
    config.link.mtu = 1600;
    let mut rig = Rig::new(config, Some(crate::rig::router()));
    let mut circuit = Circuit::call(&mut rig, "333", "00");
    for packet in [
        timer_request(HIGHER, 0),
        information(2, HIGHER, 330, 0x777, "BETA"),
    ] {
        circuit.send(&mut rig, &format!("{FOR_IPX} {packet}"));
    }
    assert_eq!(rig.world.stack.link(rig.port.links()[0]).mtu, 1594);
}

#[test]
fn a_router_that_calls_a_node_without_ipx_names_the_remedy() {
    let mut rig = Rig::caller(|it| {
        it.ipv4 = Some("192.0.2.1/24".parse().unwrap());
        it.encapsulation = Encapsulation::Null;
    });
    let pipe = rig.pick_up();
    rig.gets(pipe, "1001 0f");
    rig.wait(60.1);
    rig.has_logged("give ipx=no");
}

#[test]
fn a_failed_call_shows_in_the_status_until_one_succeeds() {
    let mut rig = rig(|_| {});
    send_to(&mut rig, 2);
    rig.hang_up(rig.dialled[0]);
    assert_eq!(rig.reason().as_deref(), Some("hung up"));
    Circuit::call(&mut rig, "333", "cc");
    assert_eq!(rig.reason(), None);
}
