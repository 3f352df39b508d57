//! Tests of RIP (IPX's routing protocol), SAP (which advertises names) and forwarding among many
//! nodes.

mod internetwork;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ipxstack::address::{Host, NetworkNumber, Node, Scope};

use self::internetwork::{Internetwork, internal_network, network_number, node};

const ROUTERS: usize = 200;
const STEP: Duration = Duration::from_millis(250);

/// A ring of routers, with 100 extra links between random pairs.
fn mesh() -> Internetwork {
    let mut net = Internetwork::new(1);
    (0..ROUTERS).for_each(|_| _ = net.add(true, 576));
    (0..ROUTERS).for_each(|router| net.join(&[router, (router + 1) % ROUTERS]));
    for router in (0..ROUTERS).step_by(2) {
        let span = 2 + net.random.next_u64() as usize % (ROUTERS - 3);
        net.join(&[router, (router + span) % ROUTERS]);
    }
    net
}

/// The hop count from a router to every reachable network, by breadth-first search of the topology.
fn shortest_paths(net: &Internetwork, from: usize) -> BTreeMap<NetworkNumber, u16> {
    let (mut hops, mut queue) = (
        BTreeMap::from([(internal_network(from), 0)]),
        VecDeque::from([(from, 0)]),
    );
    while let Some((index, distance)) = queue.pop_front() {
        let station = &net.stations[index];
        for &(_, network) in station
            .links
            .iter()
            .filter(|(link, _)| station.stack.is_link_up(*link))
        {
            hops.entry(network_number(network)).or_insert(distance);
            for &(next, _) in &net.networks[network] {
                // In RIP, 16 hops means unreachable.
                if distance < 15
                    && !net.stations[next].has_crashed
                    && !hops.contains_key(&internal_network(next))
                {
                    hops.insert(internal_network(next), distance + 1);
                    queue.push_back((next, distance + 1));
                }
            }
        }
    }
    hops
}

fn running(net: &Internetwork) -> impl Iterator<Item = usize> {
    (0..ROUTERS).filter(|&index| !net.stations[index].has_crashed)
}

/// Whether every running router has exactly the shortest routes, each through a neighbour that is
/// one hop nearer, and knows the name of every reachable router.
fn has_converged(
    net: &Internetwork,
    expected: &BTreeMap<Node, BTreeMap<NetworkNumber, u16>>,
) -> bool {
    running(net).all(|index| {
        let (stack, own) = (&net.stations[index].stack, &expected[&node(index)]);
        let is_nearer = |network, via, hops| {
            expected.get(&via).and_then(|its| its.get(&network)) == Some(&(hops - 1))
        };
        let routers = own
            .range(internal_network(0)..)
            .map(|(&network, &hops)| (network, hops));
        let named: BTreeMap<_, _> = stack
            .services(None)
            .map(|(it, route)| (it.address.network, route.hops))
            .collect();
        stack
            .routes(None)
            .map(|(network, route)| (network, route.hops))
            .eq(own.clone())
            && stack.routes(None).all(|(network, route)| {
                route
                    .via
                    .is_none_or(|via| is_nearer(network, via, route.hops))
            })
            && named.into_iter().eq(routers)
    })
}

/// Runs until the network has converged, which must take less than `max_seconds`.
#[track_caller]
fn converge(net: &mut Internetwork, what: &str, step: Duration, max_seconds: u64) {
    let (start, frames) = (net.now, net.frames);
    let expected = running(net)
        .map(|index| (node(index), shortest_paths(net, index)))
        .collect();
    assert!(
        !has_converged(net, &expected),
        "{what}: nothing has changed"
    );
    while !has_converged(net, &expected) {
        assert!(
            (net.now - start).as_secs() < max_seconds,
            "{what}: no convergence"
        );
        net.run(step);
    }
    println!(
        "{what}: {:?}, {} frames",
        net.now - start,
        net.frames - frames
    );
}

#[test]
fn two_hundred_routers_with_loops_converge_and_again_after_each_cut() {
    let mut net = mesh();
    converge(&mut net, "start", STEP, 10);

    // Whether a network joins the first quarter of the routers to the rest.
    let across = |network: usize, net: &Internetwork| {
        let sides = net.networks[network]
            .iter()
            .map(|&(router, _)| router < ROUTERS / 4);
        sides.filter(|&side| side).count() == 1
    };
    let cut: Vec<_> = (0..net.networks.len())
        .filter(|&network| across(network, &net))
        .collect();
    net.set_network_up(cut[0], false);
    converge(&mut net, "one link cut", STEP, 10);
    cut.iter()
        .for_each(|&network| net.set_network_up(network, false));
    converge(&mut net, "a quarter cut off", STEP, 20);
    assert!(
        !net.stations[0]
            .stack
            .has_route(internal_network(ROUTERS / 2))
    );
    cut.iter()
        .for_each(|&network| net.set_network_up(network, true));
    converge(&mut net, "joined again", STEP, 10);

    net.stations[100].has_crashed = true;
    converge(&mut net, "a router crashes", Duration::from_secs(5), 200);
}

#[test]
fn periodic_updates_make_up_for_lost_ones() {
    let mut net = mesh();
    net.loses_one_in = 10;
    net.run(Duration::from_secs(5));
    net.loses_one_in = 0;
    converge(&mut net, "after loss", Duration::from_secs(20), 200);
}

/// Sends 2 MB between hosts on two LANs that two routers join, and returns how long that takes.
/// After a tenth of the data, it calls `disrupt` on the router in use.
fn transfer_across(path_mtu: usize, disrupt: impl Fn(&mut Internetwork, usize)) -> Duration {
    let mut net = Internetwork::new(2);
    let [client, server, one, other] =
        [false, false, true, true].map(|is_router| net.add(is_router, path_mtu));
    net.join(&[client, one, other]);
    net.join(&[server, one, other]);
    net.run(Duration::from_secs(2));

    let (any, options) = (Scope::Unspec, Default::default());
    let listener = net.stations[server]
        .stack
        .tcp_listen(any.port(7), 1, options)
        .unwrap();
    let (now, stack) = (net.now, &mut net.stations[client].stack);
    // The server is station 1, and so is named "s1". Names match in any letter case.
    let to = Host::Ipx(stack.resolve("S1").unwrap()).port(7);
    let sender = stack.tcp_connect(now, any.port(0), to, options).unwrap();
    let via = stack
        .routes(None)
        .find(|(network, _)| *network == network_number(1))
        .unwrap()
        .1
        .via;
    net.run(STEP);
    let receiver = net.stations[server].stack.tcp().accept(listener).unwrap();

    let data: Vec<_> = (0..500_000u32).flat_map(u32::to_be_bytes).collect();
    let (mut sent, mut received, mut is_disrupted) = (0, Vec::<u8>::new(), false);
    while received.len() < data.len() {
        assert!(
            net.now - now < Duration::from_secs(600),
            "the transfer is stuck"
        );
        sent += net.stations[client]
            .stack
            .tcp()
            .send(sender, &data[sent..])
            .unwrap_or(0);
        net.run(Duration::from_millis(3));
        let _ = net.stations[server]
            .stack
            .tcp()
            .receive_with(receiver, |parts| {
                received.extend(parts.concat());
                parts[0].len() + parts[1].len()
            });
        if received.len() > data.len() / 10 && !std::mem::replace(&mut is_disrupted, true) {
            disrupt(&mut net, if via == Some(node(one)) { one } else { other });
        }
    }
    assert!(received == data);
    // The Ethernet header has 14 bytes.
    assert_eq!(net.longest_frame, 14 + path_mtu);
    net.now - now
}

#[test]
fn routed_tcp_keeps_to_the_path_mtu_and_fails_over_quickly_after_a_route_withdrawal() {
    for path_mtu in [576, 1200] {
        let time = transfer_across(path_mtu, |net, router| {
            for (link, _) in net.stations[router].links.clone() {
                net.stations[router].stack.withdraw_routes(link);
            }
            net.run(Duration::ZERO);
            net.stations[router].has_crashed = true;
        });
        assert!(time < Duration::from_secs(10), "{time:?}");
    }
}

#[test]
fn routed_tcp_survives_a_router_that_crashes() {
    let time = transfer_across(576, |net, router| net.stations[router].has_crashed = true);
    // Nothing announces the crash, so the transfer stalls until the route expires, after 180 s.
    assert!((90..300).contains(&time.as_secs()), "{time:?}");
}
