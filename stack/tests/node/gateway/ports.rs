//! Which port a flow gets, and which gateway gets a peer's packet.
//!
//! A flow is an entry in the gateway's translation table. A `LastResort` gateway gets what nothing
//! else on the node takes. `segment` takes the (source, destination) ports, the flags, and the
//! sequence and acknowledgment numbers.

use super::*;

#[test]
fn a_flow_is_remapped_from_a_port_in_use_and_reserves_the_new_one() {
    let (mut node, id) = outbound_only_gateway();
    // The node's own TCP takes port 4000. Its SYN is discarded.
    node.connect_from(4000).unwrap();
    node.peer_gets();
    node.kernel_sends(id, segment((4000, 80), SYN, 100, 0));
    let moved = node.peer_gets()[0].source_port;
    assert_ne!(moved, 4000);
    node.peer_sends(segment((80, moved), SYN | ACK, 500, 101));
    assert_eq!(node.kernel_gets(id)[0].destination_port, 4000);
    assert_eq!(node.connect_from(moved), Err(Error::AddressInUse));
}

#[test]
fn two_kernels_with_the_same_port_get_different_ones() {
    let (mut node, first) = outbound_only_gateway();
    let second = node
        .stack
        .gateways()
        .open(config(Reach::LastResort))
        .unwrap();
    node.establish(first, 4000);
    node.kernel_sends(second, segment((4000, 80), SYN, 100, 0));
    assert_ne!(node.peer_gets()[0].source_port, 4000);
}

#[test]
fn a_udp_port_is_held_until_it_has_been_idle() {
    let (mut node, id) = outbound_only_gateway();
    node.kernel_sends_packet(id, ip_header(Protocol::Udp), &udp_bytes(4000, b"x"));
    assert_eq!(node.flows_after(299), 1);
    assert_eq!(
        node.stack.udp_bind(Scope::Unspec.port(4000)),
        Err(Error::AddressInUse)
    );
    assert_eq!(node.flows_after(1), 0);
    node.bind(4000);
}

#[test]
fn ports_below_1024_need_a_privileged_gateway() {
    let (mut node, id) = gateway(Reach::LastResort);
    node.kernel_sends(id, segment((700, 2049), SYN, 100, 0));
    assert!(node.peer_gets()[0].source_port >= 1024);
    node.peer_sends(segment((4000, 22), SYN, 500, 0));
    assert!(node.peer_gets()[0].flags.contains(RST));
    let mut config = config(Reach::Published(vec![22]));
    assert_eq!(
        node.stack.gateways().open(config.clone()),
        Err(OpenError::Privileged(22))
    );

    config.is_privileged = true;
    let root = node.stack.gateways().open(config).unwrap();
    // The node's own TCP takes port 700, so the flow moves to another privileged port.
    node.connect_from(700).unwrap();
    node.peer_gets();
    node.kernel_sends(root, segment((700, 80), SYN, 100, 0));
    assert_eq!(node.peer_gets()[0].source_port, 1023);
}

#[test]
fn a_refused_syn_goes_to_the_next_last_resort_and_then_the_client_is_reset() {
    let (mut node, first) = gateway(Reach::LastResort);
    let second = node
        .stack
        .gateways()
        .open(config(Reach::LastResort))
        .unwrap();
    let refusal = segment((8080, 4000), RST | ACK, 0, 501);
    node.peer_sends(segment((4000, 8080), SYN, 500, 0));
    for id in [first, second] {
        assert_eq!(node.kernel_gets(id)[0].flags, SYN);
        assert_eq!(node.peer_gets(), []);
        node.kernel_refuses(id, &refusal);
    }
    assert_eq!(node.peer_gets(), [refusal]);
}

#[test]
fn a_new_datagram_goes_to_the_nodes_socket_or_else_to_one_users_gateways() {
    let mut node = Station::new(ALPHA);
    // Three gateways, of which the first and the last belong to the same user.
    let ids = [0, 1, 0].map(|user| {
        let config = Config {
            user,
            is_privileged: true,
            ..config(Reach::LastResort)
        };
        node.stack.gateways().open(config).unwrap()
    });
    node.receive_packet(&udp_packet(BETA, ALPHA, b"first"));
    assert_eq!(ids.map(|id| node.kernel_gets_packets(id).len()), [1, 0, 1]);
    node.bind(7);
    node.receive_packet(&udp_packet(BETA, ALPHA, b"second"));
    assert_eq!(ids.map(|id| node.kernel_gets_packets(id).len()), [0, 0, 0]);
    assert_eq!(node.datagram().unwrap(), b"second");
}

#[test]
fn a_privileged_gateway_gets_a_syn_before_an_older_unprivileged_one() {
    let (mut node, unprivileged) = gateway(Reach::LastResort);
    let privileged = Config {
        user: 0,
        is_privileged: true,
        ..config(Reach::LastResort)
    };
    let privileged = node.stack.gateways().open(privileged).unwrap();
    node.peer_sends(segment((4000, 8080), SYN, 500, 0));
    assert_eq!(
        [unprivileged, privileged].map(|id| node.kernel_gets(id).len()),
        [0, 1]
    );
    node.kernel_refuses(privileged, &segment((8080, 4000), RST | ACK, 0, 501));
    assert_eq!(node.kernel_gets(unprivileged).len(), 1);
}
