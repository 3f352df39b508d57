//! Tests of route selection in the stack's own IPv4.

use super::*;

fn tun(address: &str) -> LinkConfig {
    LinkConfig::tun(address.parse().unwrap())
}

#[test]
fn a_link_without_an_address_speaks_only_ipx() {
    let mut beta = Station::new(BETA);
    let socket = beta.bind(7);
    for to in [BETA_IP, Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST] {
        beta.receives_arp(Operation::Request, ALPHA_IP, to);
        beta.receives(IPV4, &udp_over_ip(ALPHA_IP, to, b"hello"));
        let sent = beta.stack.udp_send(NOW, socket, at(to, 7), b"");
        assert_eq!(sent, Err(Error::Unreachable));
    }
    assert_eq!((beta.datagram(), beta.sent().len()), (None, 0));
    assert_eq!(beta.counter("ifInDiscards"), 6);
}

/// "Gateway" here means a default router.
#[test]
fn an_ethernet_has_no_gateway() {
    assert_eq!(beta().connects(at(OFF_SUBNET, 7)), Err(Error::Unreachable));
}

#[test]
fn a_tun_link_leads_to_every_host_and_carries_no_ipx() {
    let mut node = Station::on(tun("10.1.0.2/16"), Config::default());
    let socket = node.bind(7);
    node.receive(&udp_over_ip(OFF_SUBNET, BETA_IP, b"hello"));
    assert_eq!(node.datagram().unwrap(), b"hello");
    node.sends(socket, at(OFF_SUBNET, 1025), b"");
    let (header, _) = ipv4::Header::parse(&only(node.sent())).unwrap();
    assert_eq!((header.source, header.destination), (BETA_IP, OFF_SUBNET));

    for nowhere in [
        endpoint(ALPHA, 7),
        endpoint("0.000000000000", 7),
        at(Ipv4Addr::LOCALHOST, 7),
    ] {
        assert_eq!(node.connects(nowhere), Err(Error::Unreachable));
    }
    // An IPv6 packet.
    node.receive(&[0x60; 48]);
    assert_eq!(node.counter("ifInDiscards"), 1);
}

#[test]
fn the_longest_prefix_wins_and_ipx_skips_a_tun_link() {
    let mut node = Station::on(tun("10.0.0.1/8"), Config::default());
    let ethernet = beta();
    node.link = node
        .stack
        .add_link(ethernet.stack.link(ethernet.link).clone());
    let socket = node.bind(7);
    node.sends(socket, at(ALPHA_IP, 7), b"");
    assert_eq!(only(node.sent())[12..14], ARP);
    node.sends(socket, endpoint("0.020000000001", 7), b"");
    // IPX's EtherType.
    assert_eq!(only(node.sent())[12..14], [0x81, 0x37]);
}

#[test]
fn a_broadcast_reaches_every_station_without_arp() {
    for to in [SUBNET_BROADCAST, Ipv4Addr::BROADCAST] {
        let (mut alpha, mut beta) = (alpha(), beta_without_arp_entry());
        let socket = alpha.bind(1025);
        beta.bind(7);
        alpha.sends(socket, at(to, 7), b"hello");
        let frame = only(alpha.sent());
        assert_eq!(frame[..6], [0xff; 6]);
        beta.receive(&frame);
        assert_eq!(beta.datagram().unwrap(), b"hello");
    }
}

#[test]
fn a_node_reaches_its_own_address_without_the_wire() {
    let mut beta = beta_without_arp_entry();
    let socket = beta.stack.udp_bind(Scope::Host(BETA_IP.into()).port(7));
    beta.sends(socket.unwrap(), at(BETA_IP, 7), &pattern(60_000));
    let listener = (beta.stack).tcp_listen(Scope::Unspec.port(7), 1, Options::default());
    beta.connects(at(BETA_IP, 7)).unwrap();
    assert!((0..5).all(|_| beta.sent().is_empty()));
    assert_eq!(beta.datagram(), Some(pattern(60_000)));
    assert!(beta.stack.tcp().accept(listener.unwrap()).is_some());
}

#[test]
fn a_connection_to_a_broadcast_address_fails_at_once() {
    for everyone in [
        at(SUBNET_BROADCAST, 7),
        at(Ipv4Addr::BROADCAST, 7),
        at(Ipv4Addr::new(224, 0, 0, 1), 7),
        endpoint("2a.ffffffffffff", 7),
    ] {
        assert_eq!(beta().connects(everyone), Err(Error::Unreachable));
    }
}
