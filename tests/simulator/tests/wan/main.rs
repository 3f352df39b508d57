//! TCP, RIP and a ping on slow lines. Run it with `--nocapture` for the figures.

mod programs;
mod world;

use std::time::Duration;

use ipxstack::LinkConfig;
use ipxstack::address::{Host, IpxAddress, NetworkNumber, Node, Scope};
use ipxstack::wire::{ipx, sap};

use crate::programs::{Pinger, Transfer};
use crate::world::{Medium, Who, World};

const MEDIA: [Medium; 3] = [Medium::Ppp, Medium::FrameRelay, Medium::X25];
const SPEEDS: [u32; 2] = [9600, 64_000];
const PACKET: usize = 576;

/// A network that the first router gains in the middle of a run.
const LATE: NetworkNumber = NetworkNumber(0x12);

#[derive(Debug)]
struct Outcome {
    /// Of what the line could carry in full packets, from the first SYN to the last byte.
    share: f64,
    retransmits: u64,
    /// Packets that the routers' queues dropped.
    drops: u64,
    longest_queue: usize,
    /// In the times that a full packet takes on the line.
    slowest_ping: f64,
    rip_news: f64,
}

/// Sends `len` bytes on each of `routes` at once.
fn run(medium: Medium, speed: u32, routes: &[(Who, Who)], len: usize) -> Outcome {
    let mut world = World::new(medium, speed);
    let start = |(&(from, to), port)| Transfer::start(&mut world, from, to, port, len);
    let mut transfers: Vec<_> = routes.iter().zip(80..).map(start).collect();
    let mut pinger = Pinger::start(&mut world);
    let (mut longest_queue, mut gained, mut rip_news) = (0, None, Duration::ZERO);
    let elapsed = world.run_until(|world| {
        let queued = world.sites.iter().map(|it| it.port.status()[0].queued);
        longest_queue = queued.fold(longest_queue, usize::max);
        pinger.turn(world);
        match gained {
            None if transfers[0].received > len / 2 => {
                let lan = LinkConfig::ethernet(LATE, Node([2; 6]));
                world.sites[0].edge.stack.add_link(lan);
                gained = Some(world.now);
            }
            Some(at) if !world.sites[1].edge.stack.has_route(LATE) => rip_news = world.now - at,
            _ => {}
        }
        let finished = transfers.iter_mut().map(|transfer| transfer.turn(world));
        finished.filter(|&is_finished| is_finished).count() == routes.len()
    });
    assert!(pinger.answers > 10);

    let sending: Vec<_> = transfers.iter().map(|it| it.sending(&mut world)).collect();
    let packet_time = (PACKET + medium.framing()) as f64 * 10.0 / f64::from(speed);
    let is_outward = |(from, _): &&(Who, Who)| matches!(from, Who::Host(0) | Who::Router(0));
    let packets = (len * routes.iter().filter(is_outward).count()) as f64 / sending[0].0 as f64;
    let outcome = Outcome {
        share: packets * packet_time / elapsed.as_secs_f64(),
        retransmits: sending.iter().map(|(_, retransmits)| retransmits).sum(),
        drops: (world.sites.iter().map(|it| it.port.counters().out_discards)).sum(),
        longest_queue,
        slowest_ping: pinger.slowest.as_secs_f64() / packet_time,
        rip_news: rip_news.as_secs_f64() / packet_time,
    };
    println!("{medium:?} at {speed} bit/s, {routes:?}: {outcome:.2?}");
    outcome
}

/// What a line carries in about a minute.
fn minute(speed: u32) -> usize {
    speed as usize * 5
}

fn each_line() -> impl Iterator<Item = (Medium, u32)> {
    MEDIA
        .into_iter()
        .flat_map(|medium| SPEEDS.map(|speed| (medium, speed)))
}

const OUT: (Who, Who) = (Who::Host(0), Who::Host(1));
const BACK: (Who, Who) = (Who::Host(1), Who::Host(0));
const FROM_ROUTER: (Who, Who) = (Who::Router(0), Who::Host(1));

#[test]
fn tcp_fills_a_slow_line_and_sends_nothing_twice() {
    for (medium, speed) in each_line() {
        for route in [OUT, FROM_ROUTER] {
            let outcome = run(medium, speed, &[route], minute(speed));
            assert!(outcome.share >= 0.9, "{outcome:?}");
            assert_eq!((outcome.retransmits, outcome.drops), (0, 0), "{outcome:?}");
            assert!(outcome.longest_queue <= 8, "{outcome:?}");
            assert!(
                outcome.slowest_ping < 2.0 && outcome.rip_news < 2.0,
                "{outcome:?}"
            );
        }
    }
}

#[test]
fn transfers_share_a_slow_line_in_both_directions() {
    for speed in SPEEDS {
        for routes in [&[OUT, BACK][..], &[OUT, OUT, FROM_ROUTER]] {
            let outcome = run(Medium::Ppp, speed, routes, minute(speed));
            assert!(outcome.share >= 0.8, "{outcome:?}");
            assert_eq!(outcome.retransmits, 0, "{outcome:?}");
            assert!(
                outcome.slowest_ping < 4.0 && outcome.rip_news < 2.0,
                "{outcome:?}"
            );
        }
    }
}

#[test]
fn a_short_transfer_is_not_taken_for_lost_on_a_slow_line() {
    for speed in [1200, 2400, 9600, 64_000] {
        for len in [100, 500, 1000, 2000, 5000] {
            let mut world = World::new(Medium::Ppp, speed);
            let mut transfer = Transfer::start(&mut world, OUT.0, OUT.1, 80, len);
            let end = world.now + Duration::from_secs(120);
            world.run_until(|world| transfer.turn(world) && world.now > end);
            assert_eq!(
                transfer.sending(&mut world).1,
                0,
                "{len} bytes at {speed} bit/s"
            );
        }
    }
}

#[test]
fn a_sender_that_never_slows_down_delays_only_itself() {
    let mut world = World::new(Medium::Ppp, 9600);
    let to = Host::Ipx(world.sites[1].host.address().unwrap()).port(9);
    let socket = world.sites[0].host.udp_bind(Scope::Unspec.port(0)).unwrap();
    let (mut pinger, mut next) = (Pinger::start(&mut world), world.now);
    let end = world.now + Duration::from_secs(300);
    world.run_until(|world| {
        // Six times what the line carries.
        if next <= world.now {
            next += Duration::from_millis(100);
            (world.sites[0]
                .host
                .udp_send(world.now, socket, to, &[0; 538]))
            .unwrap();
        }
        pinger.turn(world);
        assert!(world.sites[0].port.status()[0].queued <= 12);
        world.now > end
    });
    assert!(
        pinger.slowest < Duration::from_secs(1),
        "{:?}",
        pinger.slowest
    );
    assert!(world.sites[1].host.has_route(NetworkNumber(0x11)));
}

#[test]
fn a_transfer_outlasts_a_line_that_falls_silent_for_five_minutes() {
    for medium in [Medium::Ppp, Medium::FrameRelay] {
        let mut world = World::new(medium, 9600);
        let mut transfer = Transfer::start(&mut world, Who::Host(0), Who::Host(1), 80, 40_000);
        world.run_until(|world| transfer.turn(world) || transfer.received > 10_000);
        world.sites.iter_mut().for_each(|it| it.edge.is_cut = true);
        let restored = world.now + Duration::from_secs(300);
        world.run_until(|world| world.now >= restored);
        assert!(!world.sites[0].host.has_route(NetworkNumber(0x21)));
        world.sites.iter_mut().for_each(|it| it.edge.is_cut = false);
        world.run_until(|world| transfer.turn(world));
    }
}

#[test]
fn a_service_table_larger_than_the_queue_crosses_a_busy_line_whole() {
    const SERVICES: usize = 5000;
    let mut world = World::new(Medium::Ppp, 64_000);
    let (now, router) = (world.now, &mut world.sites[0].edge.stack);
    let mut config = LinkConfig::point_to_point(PACKET);
    (config.network, config.node) = (LATE, Node([2; 6]));
    let link = router.add_link(config);
    let [source, destination] = [Node([4; 6]), Node::BROADCAST].map(|node| IpxAddress {
        network: LATE,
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
    let start = |port| Transfer::start(&mut world, OUT.0, OUT.1, port, 1 << 20);
    let mut transfers = [80, 81, 82].map(start);
    let mut next_count = now;
    world.run_until(|world| {
        transfers.iter_mut().for_each(|it| _ = it.turn(world));
        let is_time = next_count <= world.now;
        next_count += Duration::from_secs(is_time.into());
        is_time && world.sites[1].host.services(None).count() == SERVICES
    });
    assert_eq!(world.sites[0].port.counters().out_discards, 0);
}
