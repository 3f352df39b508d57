//! Tests of which socket gets a packet, which holders conflict, and which ports are allocated.

use std::collections::BTreeSet;

use ipxaddress::Family;
use slotmap::{DefaultKey, KeyData};

use super::ports::EPHEMERAL_PORTS;
use super::*;
use crate::Random;
use crate::network::Arrival;
use crate::wire::Protocol;

fn ipx(text: &str) -> Host {
    Host::Ipx(text.parse().unwrap())
}

/// A packet's arrival on a link whose IPX network number is 0x2a.
fn arrival(remote: Host, local: Host) -> Arrival {
    Arrival {
        path: Path { local, remote },
        link_network: NetworkNumber(0x2a),
        broadcast: false,
    }
}

fn over_ipx() -> Arrival {
    arrival(ipx("2a.020000000002"), ipx("2a.020000000001"))
}

fn over_ip() -> Arrival {
    let ip = |last| Host::Inet([192, 0, 2, last].into());
    arrival(ip(2), ip(1))
}

const UDP: Protocol = Protocol::Udp;

fn manager() -> PortManager {
    PortManager::new(Random::new([0; 16]))
}

fn id(number: u64) -> DefaultKey {
    KeyData::from_ffi(number).into()
}

/// A socket that does not share its port.
fn socket(number: u64, scope: Scope) -> Holder {
    Holder::socket(id(number), scope, false)
}

/// The scopes go from the least specific to the most, so each new socket takes over the packet.
#[test]
fn the_most_specific_endpoint_wins() {
    let mut ports = manager();
    let scopes = [
        Scope::Spare,
        Scope::Unspec,
        Scope::Family(Family::Ipx),
        Scope::Host(over_ipx().path.local),
    ];
    for (number, scope) in (1..).zip(scopes) {
        ports.reserve(UDP, 80, socket(number, scope)).unwrap();
        assert_eq!(ports.find_socket(UDP, &over_ipx(), 80), Some(id(number)));
    }
    assert!(!ports.is_bound(UDP, &over_ipx(), 81));
    assert!(!ports.is_bound(Protocol::Tcp, &over_ipx(), 80));
}

#[test]
fn a_packet_never_goes_to_the_other_family() {
    let mut ports = manager();
    let ipx_only = socket(1, Scope::Family(Family::Ipx));
    ports.reserve(UDP, 80, ipx_only).unwrap();
    assert!(!ports.is_bound(UDP, &over_ip(), 80));

    ports.reserve(UDP, 80, socket(2, Scope::Unspec)).unwrap();
    assert_eq!(ports.find_socket(UDP, &over_ip(), 80), Some(id(2)));

    ports
        .reserve(UDP, 80, socket(3, Scope::Family(Family::Inet)))
        .unwrap();
    ports.release(UDP, 80, ipx_only);
    assert_eq!(ports.find_socket(UDP, &over_ip(), 80), Some(id(3)));
    assert_eq!(ports.find_socket(UDP, &over_ipx(), 80), Some(id(2)));
}

#[test]
fn a_second_socket_cannot_bind_the_same_scope_and_port() {
    let mut ports = manager();
    ports.reserve(UDP, 80, socket(1, Scope::Unspec)).unwrap();
    let second = ports.reserve(UDP, 80, socket(2, Scope::Unspec));
    assert_eq!(second, Err(Error::AddressInUse));
    assert_eq!(ports.find_socket(UDP, &over_ipx(), 80), Some(id(1)));
}

#[test]
fn a_gateway_and_a_socket_exclude_each_other() {
    let (gateway, socket) = (Holder::Gateway(1), socket(1, Scope::Spare));
    for (first, second) in [
        (gateway, socket),
        (socket, gateway),
        (gateway, Holder::Gateway(2)),
    ] {
        let mut ports = manager();
        ports.reserve(UDP, 80, first).unwrap();
        assert_eq!(ports.reserve(UDP, 80, second), Err(Error::AddressInUse));
        ports.release(UDP, 80, first);
        assert_eq!(ports.reserve(UDP, 80, second), Ok(80));
    }
}

#[test]
fn only_spx_may_share_an_ipx_socket_number_and_only_with_earlier_spx_connections() {
    use Holder::{SpxConnection, SpxListener};
    let raw = Holder::RawSocket(ipxaddress::NetworkNumber::LOCAL);
    for first in [raw, SpxListener, SpxConnection] {
        for second in [raw, SpxListener, SpxConnection] {
            let mut ports = manager();
            ports.reserve(PortSpace::Ipx, 0x451, first).unwrap();
            let is_allowed = first == SpxConnection && second != raw;
            assert_eq!(
                ports.is_available(PortSpace::Ipx, 0x451, second),
                is_allowed,
                "{second:?} after {first:?}"
            );
        }
    }
}

#[test]
fn a_gateway_flow_stays_reserved_until_its_last_release() {
    let (mut ports, flow) = (manager(), over_ipx().path.flow(4000, 80));
    for _ in 0..2 {
        ports.add(UDP, 4000, Holder::Gateway(1));
        ports.add_gateway_connection(4000, flow.remote);
    }
    // The flow was reserved twice, so only the second release frees it.
    for is_reserved in [true, false] {
        ports.release(UDP, 4000, Holder::Gateway(1));
        ports.release_gateway_connection(4000, flow.remote);
        assert_eq!(
            Protocol::ALL.map(|protocol| ports.is_gateway_flow(protocol, flow)),
            [is_reserved; 2]
        );
    }
}

/// A gateway's flow can use a port that sockets hold only for IPv4.
#[test]
fn shared_sockets_keep_their_port_when_a_gateway_uses_it_too() {
    let mut ports = manager();
    let shared = |number| Holder::socket(id(number), Scope::Family(Family::Inet), true);
    ports.reserve(UDP, 4000, shared(1)).unwrap();
    ports.reserve(UDP, 4000, shared(2)).unwrap();
    ports.add(UDP, 4000, Holder::Gateway(1));
    assert_eq!(
        ports.reserve(UDP, 4000, shared(3)),
        Err(Error::AddressInUse)
    );
    assert_eq!(ports.find_socket(UDP, &over_ip(), 4000), Some(id(2)));
    ports.release(UDP, 4000, shared(2));
    assert_eq!(ports.find_socket(UDP, &over_ip(), 4000), Some(id(1)));
}

/// A connection is found whether its packets give the link's network as 0 or as 0x2a.
#[test]
fn network_zero_is_the_links_own_number() {
    let zero = arrival(ipx("0.020000000002"), ipx("0.020000000001"));
    let mixed = arrival(ipx("2a.020000000002"), ipx("0.020000000001"));
    let elsewhere = arrival(ipx("2b.020000000002"), ipx("2a.020000000001"));
    for began in [zero, mixed, over_ipx()] {
        let mut table = FlowTable::new(Random::new([0; 16]));
        table.connect(began.path.flow(80, 5000), "it").unwrap();
        for later in [zero, mixed, over_ipx()] {
            assert_eq!(table.find_connected(&later, 80, 5000), Some("it"));
        }
        assert_eq!(table.find_connected(&elsewhere, 80, 5000), None);
        assert_eq!(table.find_connected(&began, 80, 5001), None);
    }
}

#[test]
fn every_ephemeral_port_is_offered_once() {
    let mut manager = manager();
    for (space, range) in [
        (UDP.into(), EPHEMERAL_PORTS),
        (PortSpace::Ipx, DYNAMIC_SOCKETS),
    ] {
        for _ in 0..20 {
            let ports: BTreeSet<u16> = manager.ephemeral_ports(space).collect();
            assert!(ports.into_iter().eq(range.clone()));
        }
    }
}

#[test]
fn binding_port_zero_never_shares_and_fails_only_when_all_are_taken() {
    let (mut ports, shared) = (manager(), Holder::socket(id(1), Scope::Unspec, true));
    for _ in EPHEMERAL_PORTS {
        ports.reserve(UDP, 0, shared).unwrap();
    }
    assert_eq!(
        ports.reserve(UDP, 0, shared),
        Err(Error::AddressNotAvailable)
    );
}

/// 1000 is the user's uid.
#[test]
fn a_user_owns_a_port_until_their_last_socket_on_it_closes() {
    let mut ports = manager();
    ports.add_owner(Port::Udp(53), 1000);
    ports.add_owner(Port::Udp(53), 1000);
    assert_eq!(ports.owner(Port::Tcp(53)), None);
    ports.release_owner(Port::Udp(53));
    assert_eq!(ports.owner(Port::Udp(53)), Some(1000));
    ports.release_owner(Port::Udp(53));
    assert_eq!(ports.owner(Port::Udp(53)), None);
}

#[test]
fn a_port_that_a_user_owns_is_not_chosen_as_an_ephemeral_port() {
    let mut ports = manager();
    for port in EPHEMERAL_PORTS.filter(|&port| port != 40_000) {
        ports.add_owner(Port::Udp(port), 1000);
    }
    assert_eq!(ports.choose(UDP, 0, socket(1, Scope::Unspec)), Ok(40_000));
}
