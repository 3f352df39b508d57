//! Tests that one peer cannot fill the tables of TCP and SPX (Novell's transport) connections, or a
//! listener's backlog.

use ipxstack::spx;
use ipxstack::tcp::ListenerId;

use crate::network::{HOSTILE, Network, POLITE, PORT, SERVER, address, tcp_drain};

fn spx_connect(network: &mut Network, from: usize, to: usize) -> spx::ConnectionId {
    let mut spx = network.stacks[from].spx();
    spx.connect(network.now, 0, (address(to), PORT)).unwrap()
}

fn assert_spx_connects(network: &mut Network, from: usize, to: usize) {
    let id = spx_connect(network, from, to);
    network.run(10, |_| ());
    let info = network.stacks[from].spx().info(id).unwrap();
    assert_eq!(info.state, spx::State::Established);
}

/// Opens as many SPX connections to the server as the hostile peer's own table holds.
fn flood_spx(network: &mut Network, backlog: usize, is_accepting: bool) {
    network.stacks[SERVER].spx().listen(PORT, backlog).unwrap();
    for _ in 0..spx::MAX_CONNECTIONS {
        spx_connect(network, HOSTILE, SERVER);
        network.run(1, |network| {
            while is_accepting && network.stacks[SERVER].spx().accept(PORT).is_some() {}
        });
    }
}

#[test]
fn a_peer_cannot_take_all_spx_connections() {
    let mut network = Network::new();
    flood_spx(&mut network, 128, true);
    assert_spx_connects(&mut network, POLITE, SERVER);
    network.stacks[POLITE].spx().listen(PORT, 1).unwrap();
    assert_spx_connects(&mut network, SERVER, POLITE);
    // The hostile peer has three quarters of the 1,024 connections, and the polite peer has two.
    assert_eq!(network.stacks[SERVER].spx().connections(), 768 + 2);
}

#[test]
fn a_peer_cannot_take_the_whole_backlog_of_an_spx_listener() {
    let mut network = Network::new();
    flood_spx(&mut network, 8, false);
    assert_spx_connects(&mut network, POLITE, SERVER);
    // The hostile peer's backlog of 8, and the polite peer's connection.
    assert_eq!(network.stacks[SERVER].spx().connections(), 8 + 1);
}

/// Opens a thousand TCP connections to the server, which `serve` may accept.
fn flood_tcp(network: &mut Network, serve: impl Fn(&mut Network)) {
    for _ in 0..1000 {
        network.tcp_connect(HOSTILE, SERVER);
        network.run(1, &serve);
    }
    network.run(10, &serve);
}

/// Connects the polite peer, and returns how much it receives of a reply of 50,000 bytes, after
/// which the server closes.
fn polite_download(network: &mut Network, listener: ListenerId) -> usize {
    let client = network.tcp_connect(POLITE, SERVER);
    network.run(10, |_| ());
    let tcp = network.stacks[SERVER].tcp();
    while let Some(id) = tcp.accept(listener) {
        if tcp.flow(id).unwrap().remote.host == address(POLITE).into() {
            tcp.send(id, &[0; 50_000]).unwrap();
            tcp.close(id);
        }
    }
    network.run(100, |_| ());
    tcp_drain(&mut network.stacks[POLITE], client)
}

#[test]
fn a_peer_cannot_take_all_tcp_connections() {
    let mut network = Network::with_limits(|limits| limits.connections = 256);
    let listener = network.tcp_listen(SERVER, 128);
    flood_tcp(&mut network, |network| {
        while network.stacks[SERVER].tcp().accept(listener).is_some() {}
    });
    assert!(network.counter(SERVER, "tcpListenDrops") > 0);
    assert_eq!(polite_download(&mut network, listener), 50_000);
}

#[test]
fn a_peer_cannot_take_the_whole_backlog_of_a_tcp_listener() {
    let mut network = Network::new();
    let listener = network.tcp_listen(SERVER, 128);
    flood_tcp(&mut network, |_| ());
    assert!(network.counter(SERVER, "tcpListenDrops") > 0);
    assert_eq!(polite_download(&mut network, listener), 50_000);
}

#[test]
fn a_peer_that_completes_no_handshake_does_not_keep_others_out() {
    let mut network = Network::with_limits(|limits| limits.half_open = 64);
    let listener = network.tcp_listen(SERVER, 128);
    network.deaf = Some(HOSTILE);
    flood_tcp(&mut network, |_| ());
    assert_eq!(network.stacks[SERVER].tcp().usage().half_open, 64);
    assert_eq!(polite_download(&mut network, listener), 50_000);
}

#[test]
fn a_peer_that_never_closes_does_not_get_the_replies_to_others_cut_off() {
    let mut network = Network::with_limits(|limits| limits.orphans = 64);
    let listener = network.tcp_listen(SERVER, 128);
    flood_tcp(&mut network, |network| {
        let tcp = network.stacks[SERVER].tcp();
        while let Some(id) = tcp.accept(listener) {
            tcp.close(id);
        }
    });
    // An orphan is a connection that its program has closed, and its peer has not. The hostile peer
    // has at least three quarters of the limit.
    assert!(network.stacks[SERVER].tcp().usage().orphans >= 48);
    assert_eq!(polite_download(&mut network, listener), 50_000);
}
