//! Which endpoint a packet goes to, and which ports are given out.

use std::collections::BTreeSet;

use ipxaddress::Family;

use super::*;

fn ipx(text: &str) -> Host {
    Host::Ipx(text.parse().unwrap())
}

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

fn table() -> Table<&'static str, &'static str> {
    Table::new(Random::new([0; 16]))
}

#[test]
fn the_most_specific_endpoint_wins() {
    let mut table = table();
    for (scope, name) in [
        (Scope::Spare, "spare"),
        (Scope::Unspec, "unspec"),
        (Scope::Family(Family::Ipx), "ipx"),
        (Scope::Host(over_ipx().path.local), "address"),
    ] {
        table.bind(scope.port(80), name).unwrap();
        assert_eq!(table.find_bound(&over_ipx(), 80), Some(name));
    }
    assert_eq!(table.find_bound(&over_ipx(), 81), None);
}

#[test]
fn a_packet_never_goes_to_the_other_family() {
    let mut table = table();
    let ipx_only = Scope::Family(Family::Ipx).port(80);
    table.bind(ipx_only, "ipx").unwrap();
    assert_eq!(table.find_bound(&over_ip(), 80), None);

    table.bind(Scope::Unspec.port(80), "unspec").unwrap();
    assert_eq!(table.find_bound(&over_ip(), 80), Some("unspec"));

    let inet_only = Scope::Family(Family::Inet).port(80);
    table.bind(inet_only, "inet").unwrap();
    table.unbind(ipx_only);
    assert_eq!(table.find_bound(&over_ip(), 80), Some("inet"));
    assert_eq!(table.find_bound(&over_ipx(), 80), Some("unspec"));
}

#[test]
fn a_binding_has_one_holder() {
    let mut table = table();
    table.bind(Scope::Unspec.port(80), "first").unwrap();
    let second = table.bind(Scope::Unspec.port(80), "second");
    assert_eq!(second, Err(Error::AddressInUse));
    assert_eq!(table.find_bound(&over_ipx(), 80), Some("first"));
}

#[test]
fn network_zero_is_the_links_own_number() {
    let zero = arrival(ipx("0.020000000002"), ipx("0.020000000001"));
    let mixed = arrival(ipx("2a.020000000002"), ipx("0.020000000001"));
    let elsewhere = arrival(ipx("2b.020000000002"), ipx("2a.020000000001"));
    for began in [zero, mixed, over_ipx()] {
        let mut table = table();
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
    let mut table = table();
    for _ in 0..20 {
        let ports: BTreeSet<u16> = table.ephemeral_ports().collect();
        assert!(ports.into_iter().eq(EPHEMERAL_PORTS));
    }
}

#[test]
fn binding_port_zero_fails_only_when_all_are_taken() {
    let mut table = table();
    for _ in EPHEMERAL_PORTS {
        table.bind(Scope::Unspec.port(0), "").unwrap();
    }
    let one_more = table.bind(Scope::Unspec.port(0), "");
    assert_eq!(one_more, Err(Error::AddressNotAvailable));
}
