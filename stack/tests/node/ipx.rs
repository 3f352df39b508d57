//! IPX addresses, routes and path MTUs.

use ipxstack::address::Scope;
use ipxstack::{Config, Error};

use crate::fixture::*;
use crate::udp::listening_beta;

const FAR: &str = "c0ffee.000000000001";

#[test]
fn network_zero_and_broadcast_reach_the_node() {
    let mut beta = listening_beta();
    for to in ["0.020000000002", "2a.ffffffffffff", "0.ffffffffffff"] {
        beta.receive_packet(&udp_packet("0.020000000001", to, b"hello"));
        assert_eq!(beta.datagram().unwrap(), b"hello", "{to}");
    }
}

#[test]
fn padding_after_the_ipx_length_is_ignored() {
    let mut beta = listening_beta();
    beta.receive_packet(&[udp_packet(ALPHA, BETA, b"odd"), vec![0xaa; 9]].concat());
    assert_eq!(beta.datagram().unwrap(), b"odd");
}

#[test]
fn a_short_frame_is_padded_with_zeros() {
    let mut alpha = Station::new(ALPHA);
    let socket = alpha.bind(1025);
    let mut send = |data: &[u8]| {
        alpha
            .stack
            .udp_send(NOW, socket, endpoint(BETA, 7), data)
            .unwrap();
        alpha.sent().remove(0)
    };
    send(b"a secret that must not linger");
    // The headers take 52 bytes, and the smallest frame has 60.
    assert_eq!(send(b"")[52..], [0; 8]);
}

#[test]
fn another_network_is_answered_through_its_router_within_the_path_mtu() {
    let mut config = Config::default();
    config.path_mtu = 1000;
    let mut beta = Station::with(BETA, 1500, config);
    let socket = beta.bind(7);
    let send = |beta: &mut Station| {
        beta.stack
            .udp_send(NOW, socket, endpoint(FAR, 1025), &[0; 1200])
    };
    assert_eq!(send(&mut beta), Err(Error::Unreachable));

    // This packet comes through `ROUTER`, and so teaches beta a route to its source network.
    beta.receive_packet(&udp_packet(FAR, BETA, b""));
    send(&mut beta).unwrap();
    let first = beta.sent().remove(0);
    assert_eq!(
        (&first[..6], packet_in(&first).len()),
        (&ROUTER.0[..], 1000)
    );
}

#[test]
fn a_node_without_a_network_number_tries_its_own_link() {
    let mut alpha = Station::new("0.020000000001");
    let socket = alpha.bind(1025);
    alpha
        .stack
        .udp_send(NOW, socket, endpoint(BETA, 7), b"hello")
        .unwrap();
    let mut beta = listening_beta();
    beta.receive(&alpha.sent()[0]);
    assert_eq!(beta.datagram().unwrap(), b"hello");
}

#[test]
fn a_node_reaches_itself_without_the_wire() {
    let mut beta = listening_beta();
    let socket = beta.bind(0);
    beta.stack
        .udp_send(NOW, socket, endpoint(BETA, 7), &pattern(60_000))
        .unwrap();
    assert_eq!(beta.stack.deadline(), Some(NOW));
    assert_eq!(beta.sent().len(), 0);
    assert_eq!(beta.datagram(), Some(pattern(60_000)));
}

#[test]
fn another_nodes_address_cannot_be_bound() {
    let binding = Scope::Host(address(ALPHA).into()).port(7);
    assert_eq!(
        Station::new(BETA).stack.udp_bind(binding),
        Err(Error::AddressNotAvailable)
    );
}
