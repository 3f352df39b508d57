//! Tests that one sender cannot starve the others in the transmit queue of a slow device, or in the
//! queue of packets that wait for ARP. `SERVER` is a router, and `network.rs` has the topology.

use std::net::Ipv4Addr;

use ipxstack::address::{Host, NetworkNumber};
use ipxstack::raw::Outgoing;
use ipxstack::spx::Message;
use ipxstack::tcp::StreamId;
use ipxstack::wire::echo;

use crate::network::{
    FAR, HOSTILE, Network, POLITE, PORT, SERVER, address, endpoint, ipv4_address, tcp_drain,
    tcp_fill,
};

/// The length of each measurement, in steps of one millisecond.
pub const STEPS: usize = 2000;

/// About how many bytes a slow device carries in that time, at four frames per step.
pub const CAPACITY: usize = STEPS * 4 * 1400;

pub fn slow_network() -> Network {
    let mut network = Network::new();
    network.server_frames_per_step = 4;
    network
}

/// A TCP transfer from the server that never ends.
pub struct Download {
    sender: StreamId,
    receiver: (usize, StreamId),
}

impl Download {
    pub fn start(network: &mut Network, station: usize) -> Self {
        let listener = network.tcp_listen(station, 1);
        let sender = network.tcp_connect(SERVER, station);
        network.run(10, |_| ());
        let receiver = network.stacks[station].tcp().accept(listener).unwrap();
        network.stacks[station].tcp_close_listener(listener);
        Self {
            sender,
            receiver: (station, receiver),
        }
    }

    /// Runs both programs, and returns how many bytes have been read.
    pub fn serve(&self, network: &mut Network) -> usize {
        tcp_fill(&mut network.stacks[SERVER], self.sender);
        tcp_drain(&mut network.stacks[self.receiver.0], self.receiver.1)
    }
}

#[test]
fn a_program_that_floods_udp_does_not_starve_tcp() {
    let (mut network, mut received) = (slow_network(), 0);
    let download = Download::start(&mut network, POLITE);
    let flooder = (SERVER, network.udp_bind(SERVER));
    network.run(STEPS, |network| {
        while network.udp_send(flooder, endpoint(HOSTILE), 1400) {}
        received += download.serve(network);
    });
    assert!(received > CAPACITY / 3, "{received}");
}

#[test]
fn tcp_transfers_do_not_starve_spx() {
    let (mut network, mut received) = (slow_network(), 0);
    network.stacks[POLITE].spx().listen(PORT, 1).unwrap();
    let sender = (network.stacks[SERVER].spx()).connect(network.now, 0, (address(POLITE), PORT));
    let downloads = [(); 4].map(|()| Download::start(&mut network, HOSTILE));
    let download = |network: &mut Network| downloads.iter().for_each(|it| _ = it.serve(network));
    let receiver = network.stacks[POLITE].spx().accept(PORT).unwrap();
    network.run(500, download);
    let message = Message {
        datastream: 0,
        is_end: true,
        data: &[0; 500],
    };
    network.run(STEPS, |network| {
        download(network);
        while (network.stacks[SERVER].spx().send(sender.unwrap(), &message)).is_ok() {}
        while let Ok(Some(_)) = network.stacks[POLITE].spx().peek(receiver) {
            network.stacks[POLITE].spx().consume(receiver);
            received += 1;
        }
    });
    // SPX's window of 32 packets waits behind TCP's 90. Sending all of them takes about 30 steps,
    // so SPX should deliver about one message per step. Require half of that.
    assert!(received > STEPS / 2, "{received}");
}

#[test]
fn a_flood_through_a_router_starves_neither_its_own_sockets_nor_another_peer() {
    let (mut network, mut downloaded, mut datagrams) = (slow_network(), 0, 0);
    let download = Download::start(&mut network, FAR);
    let [hostile, polite, _] = [HOSTILE, POLITE, FAR].map(|at| (at, network.udp_bind(at)));
    let mut step = 0;
    network.run(STEPS, |network| {
        (0..20).for_each(|_| _ = network.udp_send(hostile, endpoint(FAR), 500));
        if step % 10 == 0 && step < STEPS - 500 {
            network.udp_send(polite, endpoint(FAR), 500);
        }
        step += 1;
        downloaded += download.serve(network);
        datagrams += network.udp_count(FAR, endpoint(POLITE));
    });
    assert_eq!(datagrams, (STEPS - 500) / 10);
    assert!(downloaded > CAPACITY / 10, "{downloaded}");
}

fn ping(network: &mut Network, from: usize) {
    let request = Outgoing {
        from: PORT.into(),
        to: (address(SERVER), echo::SOCKET),
        packet_type: 4,
        may_fragment: false,
        // The header of an echo request in Novell's format, and 500 bytes of data.
        data: &[&b"Ping\x01\0\0\x07\0\0"[..], &[0; 500]].concat(),
    };
    (network.stacks[from].raw_send(network.now, &request)).unwrap();
}

#[test]
fn a_flood_of_pings_stops_neither_rip_nor_the_replies_to_another_peer() {
    let mut network = slow_network();
    for station in [HOSTILE, POLITE] {
        network.stacks[station].raw_bind(PORT).unwrap();
    }
    let flood = |network: &mut Network| (0..8).for_each(|_| ping(network, HOSTILE));
    network.run(100, flood);
    // The server gains a network during the flood, and must still announce it in RIP.
    let new_network = NetworkNumber(3);
    let link = ipxstack::LinkConfig::ethernet(new_network, address(SERVER).node);
    network.stacks[SERVER].add_link(link);
    for _ in 0..20 {
        ping(&mut network, POLITE);
        network.run(100, flood);
    }
    assert!(network.stacks[POLITE].has_route(new_network));
    // Each of the polite peer's pings was answered.
    assert_eq!(network.counter(POLITE, "ipxInDelivers"), 20);
}

#[test]
fn datagrams_for_absent_ipv4_hosts_do_not_evict_one_for_a_present_host() {
    let mut network = Network::new();
    let [sender, _] = [SERVER, POLITE].map(|at| (at, network.udp_bind(at)));
    let mut absent = u32::from(Ipv4Addr::new(10, 0, 1, 0))..;
    let mut flood = |network: &mut Network| {
        for address in absent.by_ref().take(100).map(Ipv4Addr::from) {
            network.udp_send(sender, Host::Inet(address).port(PORT), 1000);
        }
    };
    network.run(50, &mut flood);
    assert!(network.counter(SERVER, "arpUnresolvedDiscards") > 0);
    network.udp_send(sender, Host::Inet(ipv4_address(POLITE)).port(PORT), 1000);
    network.run(10, &mut flood);
    let source = Host::Inet(ipv4_address(SERVER)).port(PORT);
    assert_eq!(network.udp_count(POLITE, source), 1);
}
