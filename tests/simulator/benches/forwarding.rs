//! Measures a router's time per forwarded packet, with a small routing table and with a large one.

use std::hint::black_box;

use ipxstack::address::{IpxAddress, NetworkNumber, Node};
use ipxstack::wire::{ipx, rip};
use ipxstack::{Config, Instant, LinkConfig, Random, Role, Stack};

const PACKETS: usize = 200_000;
const ROUNDS: usize = 15;
const FIRST_NETWORK: u32 = 0x1000;
const ETHER_TYPE_IPX: u16 = 0x8137;

fn station(network: u32, number: u8) -> IpxAddress {
    IpxAddress {
        network: NetworkNumber(network),
        node: Node([2, 0, 0, 0, 0, number]),
    }
}

/// An Ethernet II frame to the router, whose node number ends in 1.
fn frame(source: IpxAddress, destination: IpxAddress, socket: u16, data: &[u8]) -> Vec<u8> {
    let header = ipx::Header {
        hops: 0,
        packet_type: ipx::PACKET_EXCHANGE,
        destination,
        destination_socket: socket,
        source,
        source_socket: socket,
    };
    let mut packet = vec![0; ipx::HEADER_LEN + data.len()];
    header.emit(&mut packet).copy_from_slice(data);
    [
        &station(0, 1).node.0[..],
        &source.node.0,
        &ETHER_TYPE_IPX.to_be_bytes(),
        &packet,
    ]
    .concat()
}

/// Returns the nanoseconds per 576-byte packet, with destinations spread over the whole table.
fn measure(routes: u32) -> f64 {
    let mut config = Config::default();
    config.role = Role::Router(NetworkNumber(0xa1));
    let (mut stack, now) = (Stack::new(config, [1; 16]), Instant::ZERO);
    let [near, far] = [1, 2].map(|network| {
        stack.add_link(LinkConfig::ethernet(
            NetworkNumber(network),
            station(0, 1).node,
        ))
    });
    // A neighbour on network 2 announces each route in RIP, IPX's routing protocol.
    for network in (FIRST_NETWORK..FIRST_NETWORK + routes).map(NetworkNumber) {
        let data = rip::emit(
            rip::Operation::Response,
            [rip::Entry {
                network,
                hops: 1,
                ticks: 2,
            }],
        );
        stack.receive(
            now,
            far,
            &frame(station(2, 2), station(2, 1), rip::SOCKET, &data),
        );
    }

    // 546 bytes of data and the IPX header make a packet of 576 bytes, in a frame of 590.
    let mut frame = frame(station(1, 3), station(0, 4), 0x4000, &[0; 546]);
    let (mut random, mut forwarded) = (Random::new([2; 16]), 0);
    let networks =
        Vec::from_iter((0..PACKETS).map(|_| FIRST_NETWORK + random.next_u64() as u32 % routes));
    let started = std::time::Instant::now();
    for network in networks {
        // Overwrite the destination network in the IPX header.
        frame[20..24].copy_from_slice(&network.to_be_bytes());
        stack.receive(now, near, &frame);
        stack.transmit(far, |frame| {
            forwarded += usize::from(black_box(frame).len() == 590);
            true
        });
    }
    assert_eq!(forwarded, PACKETS);
    started.elapsed().as_nanos() as f64 / PACKETS as f64
}

fn main() {
    // Alternate between the two sizes and keep the best round of each, to reduce the effect of
    // other work on the machine.
    let rounds = (0..ROUNDS).map(|_| [10, 10_000].map(measure));
    let [small, large] = rounds.fold([f64::MAX; 2], |best, round| {
        [0, 1].map(|n| best[n].min(round[n]))
    });
    println!(
        "10 routes: {small:.0} ns a packet; 10,000 routes: {large:.0} ns; ratio {:.2}",
        large / small
    );
}
