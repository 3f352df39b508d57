//! Tests of a link's list of the stations (IPX machines) from which it has received packets.

use ipxstack::link::Station;

use super::*;
use crate::fixture::udp_packet;

fn station(host: &TestNode, at: &str) -> Option<Station> {
    let mut all = host.stack.stations(host.links[0]);
    all.find_map(|(node, station)| (node == address(at).node).then_some(station))
}

#[test]
fn a_station_has_the_framing_of_its_latest_packet_and_not_of_a_copy() {
    let mut host = TestNode::host(auto(ALPHA));
    for framing in Framing::ALL {
        host.receives_in(framing, 0, &rip_request_from(BETA, u32::MAX));
    }
    let beta = station(&host, BETA).unwrap();
    assert_eq!((beta.framing, beta.packets), (Some(Framing::EthernetII), 4));

    let sent_at = host.now;
    host.receives_in(Framing::Llc, 0, &udp_packet(BETA, ALPHA, b""));
    let beta = station(&host, BETA).unwrap();
    assert_eq!(beta.framing, Some(Framing::Llc));
    assert_eq!(beta.last_packet_at, sent_at);
    assert_eq!(beta.network, Some(NetworkNumber(0x2a)));
}

#[test]
fn a_router_is_listed_and_the_stations_behind_it_are_not() {
    let mut host = TestNode::host(link(ALPHA));
    let [router, own] = [NEAR, ALPHA].map(|at| address(at).node);
    let routed = frame(Framing::Snap, router, own, &udp_packet(BEYOND, ALPHA, b""));
    host.stack.receive(host.now, host.links[0], &routed);
    assert_eq!(station(&host, BEYOND), None);
    // The packet's source network is not the router's, so the router's is unknown.
    assert_eq!(station(&host, NEAR).map(|it| it.network), Some(None));
}

#[test]
fn the_station_that_has_been_silent_longest_makes_room() {
    let mut host = TestNode::host(link(ALPHA));
    for number in 0..5000 {
        for from in [BETA, &format!("2a.06000000{number:04x}")] {
            host.receives(0, &udp_packet(from, ALPHA, b""));
        }
    }
    assert_eq!(host.stack.stations(host.links[0]).count(), 4096);
    assert_eq!(station(&host, BETA).map(|it| it.packets), Some(5000));
    assert_eq!(station(&host, "2a.060000000000"), None);
}
