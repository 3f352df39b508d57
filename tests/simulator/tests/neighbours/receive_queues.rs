//! Tests that one peer cannot fill the server's queues of received datagrams, or its memory for
//! reassembling fragments.

use ipxstack::raw::Outgoing;

use crate::network::{HOSTILE, Network, POLITE, PORT, SERVER, address, endpoint};

#[test]
fn a_peer_cannot_fill_the_queue_of_received_udp() {
    let mut network = Network::new();
    let [_, hostile, polite] = [SERVER, HOSTILE, POLITE].map(|at| (at, network.udp_bind(at)));
    network.run(100, |network| {
        network.udp_send(hostile, endpoint(SERVER), 60_000);
        network.udp_send(polite, endpoint(SERVER), 1000);
    });
    // The server has not read yet, so its queue has dropped some of the 200 datagrams.
    assert!(network.counter(SERVER, "udpInDatagrams") < 200);
    assert_eq!(network.udp_count(SERVER, endpoint(POLITE)), 100);
}

#[test]
fn a_peer_cannot_fill_the_queue_of_received_raw_ipx() {
    let mut network = Network::new();
    for stack in &mut network.stacks {
        stack.raw_bind(PORT).unwrap();
    }
    network.run(100, |network| {
        for (station, len) in [(HOSTILE, 60_000), (POLITE, 1000)] {
            let packet = Outgoing {
                from: PORT.into(),
                to: (address(SERVER), PORT),
                packet_type: 4,
                may_fragment: true,
                data: &vec![0; len],
            };
            (network.stacks[station].raw_send(network.now, &packet)).unwrap();
        }
    });
    let raw = network.stacks[SERVER].raw();
    let sources: Vec<_> = std::iter::from_fn(|| Some(raw.next_packet()?.0.source)).collect();
    let count = |station| sources.iter().filter(|&&it| it == address(station)).count();
    assert!(count(HOSTILE) < 100);
    assert_eq!(count(POLITE), 100);
}

#[test]
fn a_peers_incomplete_datagrams_do_not_evict_anothers() {
    let mut network = Network::new();
    let [_, hostile, polite] = [SERVER, HOSTILE, POLITE].map(|at| (at, network.udp_bind(at)));
    // Delivers all fragments of a datagram but the last, which it returns.
    let send_incomplete = |network: &mut Network, sender @ (station, _)| {
        network.udp_send(sender, endpoint(SERVER), 60_000);
        let mut fragments = network.transmit(station);
        let last = fragments.pop().unwrap();
        (fragments.iter()).for_each(|fragment| network.deliver(station, fragment));
        last
    };
    let last = send_incomplete(&mut network, polite);
    // Together these are larger than the memory for all senders.
    for _ in 0..400 {
        send_incomplete(&mut network, hostile);
    }
    network.deliver(POLITE, &last);
    assert_eq!(network.udp_count(SERVER, endpoint(POLITE)), 1);
}
