//! Simulations of TCP, RIP (IPX's routing protocol) and ping on slow serial lines. Run with
//! `--nocapture` to see the measurements.
//!
//! The line joins sites 0 and 1, each with a host and a router. Their LANs are networks 0x11 and
//! 0x21.

mod programs;
mod simulation;

use std::time::Duration;

use ipxstack::LinkConfig;
use ipxstack::address::{Host, IpxAddress, NetworkNumber, Node, Scope};
use ipxstack::wire::{ipx, sap};

use crate::programs::{Pinger, Transfer};
use crate::simulation::{Medium, NodeId, Simulation};

const MEDIA: [Medium; 3] = [Medium::Ppp, Medium::FrameRelay, Medium::X25];
const SPEEDS: [u32; 2] = [9600, 64_000];
/// The length of a full IPX packet on the line.
const PACKET_LEN: usize = 576;

/// A network that the first router gains in the middle of a run.
const LATE_NETWORK: NetworkNumber = NetworkNumber(0x12);

#[derive(Debug)]
struct Outcome {
    /// The throughput from the first SYN to the last byte, as a share of what the line could carry
    /// in full packets.
    share: f64,
    retransmits: u64,
    /// Packets that the routers' queues dropped.
    drops: u64,
    longest_queue: usize,
    /// The slowest ping, in units of the time that a full packet takes on the line.
    slowest_ping: f64,
    /// How long RIP took to announce a new network across the line, in the same units.
    rip_delay: f64,
}

/// Runs one TCP transfer of `len` bytes for each (sender, receiver) pair in `routes`, all at once.
/// Meanwhile it pings across the line. Halfway through, the first router gains a network.
fn run(medium: Medium, speed: u32, routes: &[(NodeId, NodeId)], len: usize) -> Outcome {
    let mut simulation = Simulation::new(medium, speed);
    let start = |(&(from, to), port)| Transfer::start(&mut simulation, from, to, port, len);
    let mut transfers: Vec<_> = routes.iter().zip(80..).map(start).collect();
    let mut pinger = Pinger::start(&mut simulation);
    let (mut longest_queue, mut added_at, mut rip_delay) = (0, None, Duration::ZERO);
    let elapsed = simulation.run_until(|simulation| {
        let queued = simulation.sites.iter().map(|it| it.port.status()[0].queued);
        longest_queue = queued.fold(longest_queue, usize::max);
        pinger.iterate(simulation);
        match added_at {
            None if transfers[0].received > len / 2 => {
                let lan = LinkConfig::ethernet(LATE_NETWORK, Node([2; 6]));
                simulation.sites[0].router_io.stack.add_link(lan);
                added_at = Some(simulation.now);
            }
            Some(at) if !simulation.sites[1].router_io.stack.has_route(LATE_NETWORK) => {
                rip_delay = simulation.now - at
            }
            _ => {}
        }
        let finished = transfers
            .iter_mut()
            .map(|transfer| transfer.iterate(simulation));
        finished.filter(|&is_finished| is_finished).count() == routes.len()
    });
    assert!(pinger.answers > 10);

    let sender_stats: Vec<_> = transfers
        .iter()
        .map(|it| it.sender_stats(&mut simulation))
        .collect();
    // An octet takes ten bits on the line, with its start and stop bits.
    let packet_time = (PACKET_LEN + medium.framing()) as f64 * 10.0 / f64::from(speed);
    let is_outbound =
        |(from, _): &&(NodeId, NodeId)| matches!(from, NodeId::Host(0) | NodeId::Router(0));
    // The full packets that the outbound transfers need. `sender_stats[0].0` is the MSS.
    let packets =
        (len * routes.iter().filter(is_outbound).count()) as f64 / sender_stats[0].0 as f64;
    let outcome = Outcome {
        share: packets * packet_time / elapsed.as_secs_f64(),
        retransmits: sender_stats
            .iter()
            .map(|(_, retransmits)| retransmits)
            .sum(),
        drops: (simulation
            .sites
            .iter()
            .map(|it| it.port.drops().counter("wanOutDiscards")))
        .sum(),
        longest_queue,
        slowest_ping: pinger.slowest.as_secs_f64() / packet_time,
        rip_delay: rip_delay.as_secs_f64() / packet_time,
    };
    println!("{medium:?} at {speed} bit/s, {routes:?}: {outcome:.2?}");
    outcome
}

/// The bytes that a line carries in about a minute: 50 seconds' worth at ten bits a byte, which
/// leaves time for the headers.
fn bytes_per_minute(speed: u32) -> usize {
    speed as usize * 5
}

fn each_line() -> impl Iterator<Item = (Medium, u32)> {
    MEDIA
        .into_iter()
        .flat_map(|medium| SPEEDS.map(|speed| (medium, speed)))
}

const OUT: (NodeId, NodeId) = (NodeId::Host(0), NodeId::Host(1));
const BACK: (NodeId, NodeId) = (NodeId::Host(1), NodeId::Host(0));
const FROM_ROUTER: (NodeId, NodeId) = (NodeId::Router(0), NodeId::Host(1));

#[test]
fn tcp_fills_a_slow_line_and_sends_nothing_twice() {
    for (medium, speed) in each_line() {
        for route in [OUT, FROM_ROUTER] {
            let outcome = run(medium, speed, &[route], bytes_per_minute(speed));
            assert!(outcome.share >= 0.9, "{outcome:?}");
            assert_eq!((outcome.retransmits, outcome.drops), (0, 0), "{outcome:?}");
            assert!(outcome.longest_queue <= 8, "{outcome:?}");
            assert!(
                outcome.slowest_ping < 2.0 && outcome.rip_delay < 2.0,
                "{outcome:?}"
            );
        }
    }
}

#[test]
fn transfers_share_a_slow_line_in_both_directions() {
    for speed in SPEEDS {
        for routes in [&[OUT, BACK][..], &[OUT, OUT, FROM_ROUTER]] {
            let outcome = run(Medium::Ppp, speed, routes, bytes_per_minute(speed));
            assert!(outcome.share >= 0.8, "{outcome:?}");
            assert_eq!(outcome.retransmits, 0, "{outcome:?}");
            assert!(
                outcome.slowest_ping < 4.0 && outcome.rip_delay < 2.0,
                "{outcome:?}"
            );
        }
    }
}

#[test]
fn a_short_transfer_on_a_slow_line_has_no_spurious_retransmits() {
    for speed in [1200, 2400, 9600, 64_000] {
        for len in [100, 500, 1000, 2000, 5000] {
            let mut simulation = Simulation::new(Medium::Ppp, speed);
            let mut transfer = Transfer::start(&mut simulation, OUT.0, OUT.1, 80, len);
            let end = simulation.now + Duration::from_secs(120);
            simulation.run_until(|simulation| transfer.iterate(simulation) && simulation.now > end);
            assert_eq!(
                transfer.sender_stats(&mut simulation).1,
                0,
                "{len} bytes at {speed} bit/s"
            );
        }
    }
}

#[test]
fn a_sender_that_never_slows_down_delays_only_itself() {
    let mut simulation = Simulation::new(Medium::Ppp, 9600);
    let to = Host::Ipx(simulation.sites[1].host.address().unwrap()).port(9);
    let socket = simulation.sites[0]
        .host
        .udp_bind(Scope::Unspec.port(0))
        .unwrap();
    let (mut pinger, mut next) = (Pinger::start(&mut simulation), simulation.now);
    let end = simulation.now + Duration::from_secs(300);
    simulation.run_until(|simulation| {
        // Send ten full packets a second, which is six times what the line carries.
        if next <= simulation.now {
            next += Duration::from_millis(100);
            (simulation.sites[0]
                .host
                .udp_send(simulation.now, socket, to, &[0; 538]))
            .unwrap();
        }
        pinger.iterate(simulation);
        assert!(simulation.sites[0].port.status()[0].queued <= 12);
        simulation.now > end
    });
    assert!(
        pinger.slowest < Duration::from_secs(1),
        "{:?}",
        pinger.slowest
    );
    // The route to the sender's LAN has not expired, so RIP's updates have crossed the flood.
    assert!(simulation.sites[1].host.has_route(NetworkNumber(0x11)));
}

#[test]
fn a_transfer_outlasts_a_line_that_falls_silent_for_five_minutes() {
    for medium in [Medium::Ppp, Medium::FrameRelay] {
        let mut simulation = Simulation::new(medium, 9600);
        let mut transfer = Transfer::start(
            &mut simulation,
            NodeId::Host(0),
            NodeId::Host(1),
            80,
            40_000,
        );
        simulation
            .run_until(|simulation| transfer.iterate(simulation) || transfer.received > 10_000);
        simulation
            .sites
            .iter_mut()
            .for_each(|it| it.router_io.is_cut = true);
        let restored = simulation.now + Duration::from_secs(300);
        simulation.run_until(|simulation| simulation.now >= restored);
        // The outage was long enough to remove the route. Once the line is back, the transfer must
        // still finish, or `run_until` panics.
        assert!(!simulation.sites[0].host.has_route(NetworkNumber(0x21)));
        simulation
            .sites
            .iter_mut()
            .for_each(|it| it.router_io.is_cut = false);
        simulation.run_until(|simulation| transfer.iterate(simulation));
    }
}

#[test]
fn a_service_table_larger_than_the_queue_crosses_a_busy_line_whole() {
    const SERVICES: usize = 5000;
    let mut simulation = Simulation::new(Medium::Ppp, 64_000);
    let (now, router) = (simulation.now, &mut simulation.sites[0].router_io.stack);
    let mut config = LinkConfig::point_to_point(PACKET_LEN);
    (config.network, config.node) = (LATE_NETWORK, Node([2; 6]));
    let link = router.add_link(config);
    let [source, destination] = [Node([4; 6]), Node::BROADCAST].map(|node| IpxAddress {
        network: LATE_NETWORK,
        node,
    });
    let header = ipx::Header {
        hops: 0,
        packet_type: ipx::PACKET_EXCHANGE,
        destination,
        destination_socket: sap::SOCKET,
        source,
        source_socket: sap::SOCKET,
    };
    // A neighbour advertises each service to the first router by SAP, the Service Advertising
    // Protocol. Type 4 on socket 0x451 is a NetWare file server.
    for number in 0..SERVICES {
        let entry = sap::Entry {
            service_type: 4,
            name: sap::Name::new(format!("SERVER{number}").as_bytes()),
            address: source,
            socket: 0x451,
            hops: 1,
        };
        let response = sap::Message::Response {
            nearest: false,
            entries: vec![entry],
        };
        let mut packet = [vec![0; ipx::HEADER_LEN], response.emit()].concat();
        header.emit(&mut packet);
        router.receive(now, link, &packet);
    }
    let start = |port| Transfer::start(&mut simulation, OUT.0, OUT.1, port, 1 << 20);
    let mut transfers = [80, 81, 82].map(start);
    let mut next_count = now;
    simulation.run_until(|simulation| {
        transfers
            .iter_mut()
            .for_each(|it| _ = it.iterate(simulation));
        let is_time = next_count <= simulation.now;
        next_count += Duration::from_secs(is_time.into());
        is_time && simulation.sites[1].host.services(None).count() == SERVICES
    });
    assert_eq!(
        simulation.sites[0].port.drops().counter("wanOutDiscards"),
        0
    );
}
