//! Tests of a DOSBox tunnel server that is bridged to an Ethernet link, as with the link option
//! `join=`. Its clients then appear as stations of that Ethernet.
//!
//! `ALPHA` is this node, `BETA` is a PC on the Ethernet, and `ONE` and `TWO` are the clients' UDP
//! addresses. `dosbox.rs` has the tunnel's packets.

use Framing::{EthernetII, Llc, Snap};
use ipxstack::link::Medium;
use ipxstack::link::dosbox::{self, Server, ServerLimits};

use super::dosbox::{NOBODY, ONE, TWO, client_frame, control_packet, game, mac_request};
use super::*;
use crate::fixture::{endpoint, udp_packet};

/// A MAC address for DOSBox-X to ask for.
const CARD: &str = "2a.acde488899aa";

/// What the node has sent: the frames on the Ethernet, and those of the server's link.
type Output = (Vec<Vec<u8>>, Vec<Vec<u8>>);

const NOTHING: Output = (Vec::new(), Vec::new());

/// A node with the server's link and the Ethernet link.
struct Hub {
    stack: Stack,
    server: LinkId,
    ethernet: LinkId,
    now: Instant,
}

/// An Ethernet frame from one IPX address to another.
fn frame_of(framing: Framing, from: &str, to: &str, packet: &[u8]) -> Vec<u8> {
    frame(framing, address(from).node, address(to).node, packet)
}

impl Hub {
    fn new(ethernet: LinkConfig) -> Self {
        let (mut stack, mut config) = (Stack::new(Config::default(), [1; 16]), dosbox::config());
        config.medium = Medium::BridgePort;
        let limits = ServerLimits {
            max_clients: 2,
            timeout: Duration::from_secs(60),
        };
        let server = stack.attach(config, Server::new(limits));
        let ethernet = stack.add_link(ethernet);
        stack.join(server, ethernet);
        Self {
            stack,
            server,
            ethernet,
            now: Instant::ZERO,
        }
    }

    /// Returns the address that the server's reply gives the client.
    fn register(&mut self, client: &str, request: Vec<u8>) -> String {
        let (on_ethernet, replies) = self.client_sends(client, request);
        assert_eq!((on_ethernet.len(), replies.len()), (0, 1));
        // The reply follows 10 bytes of UDP addresses, and has its IPX destination at offset 6.
        let address: [u8; 10] = replies[0][10 + 6..][..10].try_into().unwrap();
        ipxstack::address::IpxAddress::from(address).to_string()
    }

    /// Registers a client that asks for no particular address, and returns the one that it gets.
    fn join(&mut self, client: &str) -> String {
        self.register(client, control_packet(NOBODY, NOBODY))
    }

    fn client_sends(&mut self, client: &str, packet: Vec<u8>) -> Output {
        (self.stack).receive(self.now, self.server, &client_frame(client, packet));
        self.output()
    }

    fn lan_sends(&mut self, frame: Vec<u8>) -> Output {
        self.stack.receive(self.now, self.ethernet, &frame);
        self.output()
    }

    /// Transmits until the stack is idle. The server goes first, so it gets this node's packets
    /// only if the stack's deadline asks for another round.
    fn output(&mut self) -> Output {
        let (mut frames, mut datagrams) = NOTHING;
        for _ in 0..10 {
            self.stack.poll(self.now);
            for (link, sent) in [(self.server, &mut datagrams), (self.ethernet, &mut frames)] {
                self.stack.transmit(link, |frame| {
                    sent.push(frame.to_vec());
                    true
                });
            }
            if self.stack.deadline().is_none_or(|at| at > self.now) {
                // Order the clients by their UDP addresses.
                datagrams.sort_by_key(|frame| frame[..6].to_vec());
                return (frames, datagrams);
            }
        }
        panic!("the deadline stays in the past");
    }

    /// Requires that `action` makes the node send nothing, and drop a packet for `reason`.
    #[track_caller]
    fn assert_drops(&mut self, reason: &str, action: impl FnOnce(&mut Self) -> Output) {
        self.stack.capture(true);
        assert_eq!(action(self), NOTHING);
        let mut reasons = Vec::new();
        for link in [self.server, self.ethernet] {
            while let Some((record, _)) = self.stack.next_captured(link) {
                reasons.extend(record.drop.map(|it| it.name()));
            }
        }
        self.stack.capture(false);
        assert_eq!(reasons, [reason]);
    }
}

#[test]
fn a_client_gets_a_mac_address_on_the_ethernets_network_and_the_node_gets_no_second_address() {
    let mut hub = Hub::new(link(ALPHA));
    let (one, two) = (hub.join(ONE), hub.join(TWO));
    assert!(one.starts_with("0000002a.02") && two.starts_with("0000002a.02") && one != two);
    assert_eq!(hub.join(ONE), one);
    assert_ne!(Hub::new(link(BETA)).join(ONE), one);
    assert_eq!(hub.stack.address(), Some(address(ALPHA)));
    assert_eq!(hub.stack.routes(None).count(), 1);
}

#[test]
fn a_broadcast_reaches_every_other_port_once() {
    let mut hub = Hub::new(link(ALPHA));
    let (one, _) = (hub.join(ONE), hub.join(TWO));
    let socket = hub
        .stack
        .udp_bind(ipxstack::address::Scope::Unspec.port(7))
        .unwrap();
    let for_both = |packet: &[u8]| {
        [ONE, TWO]
            .map(|it| client_frame(it, packet.to_vec()))
            .to_vec()
    };

    let packet = udp_packet(&one, EVERYONE, b"client");
    let on_ethernet = frame_of(EthernetII, &one, EVERYONE, &packet);
    let expected = (
        vec![on_ethernet.clone()],
        vec![client_frame(TWO, packet.clone())],
    );
    assert_eq!(hub.client_sends(ONE, packet), expected);
    hub.assert_drops("bridge_loop", |hub| hub.lan_sends(on_ethernet));

    let packet = udp_packet(BETA, EVERYONE, b"pc");
    let output = hub.lan_sends(frame_of(EthernetII, BETA, EVERYONE, &packet));
    assert_eq!(output, (vec![], for_both(&packet)));

    for expected in [Some(&b"client"[..]), Some(b"pc"), None] {
        assert_eq!(hub.stack.udp().next_datagram().map(|it| it.data), expected);
    }
    (hub.stack
        .udp_send(hub.now, socket, endpoint(EVERYONE, 9), b"node"))
    .unwrap();
    let (frames, datagrams) = hub.output();
    assert_eq!(frames.len(), 1);
    assert_eq!(datagrams, for_both(crate::fixture::packet_in(&frames[0])));
}

#[test]
fn a_unicast_goes_only_to_its_station() {
    let mut hub = Hub::new(link(ALPHA));
    let (one, two) = (hub.join(ONE), hub.join(TWO));
    let on_ethernet = |from: &str, to: &str| frame_of(EthernetII, from, to, &game(from, to));
    let to_pc = hub.client_sends(ONE, game(&one, BETA));
    assert_eq!(to_pc, (vec![on_ethernet(&one, BETA)], vec![]));
    let to_client = hub.client_sends(ONE, game(&one, &two));
    assert_eq!(
        to_client,
        (vec![], vec![client_frame(TWO, game(&one, &two))])
    );
    let from_pc = hub.lan_sends(on_ethernet(BETA, &one));
    assert_eq!(from_pc, (vec![], vec![client_frame(ONE, game(BETA, &one))]));
    hub.assert_drops("frame_other_station", |hub| {
        hub.lan_sends(on_ethernet(BETA, NEAR))
    });
    assert_eq!(hub.lan_sends(on_ethernet(BETA, ALPHA)), NOTHING);

    // This node is a station too, and keeps to the tunnel's MTU.
    let socket = hub
        .stack
        .udp_bind(ipxstack::address::Scope::Unspec.port(7))
        .unwrap();
    assert_eq!(
        hub.client_sends(ONE, udp_packet(&one, ALPHA, b"hi")),
        NOTHING
    );
    assert!(hub.stack.udp().next_datagram().is_some());
    (hub.stack
        .udp_send(hub.now, socket, endpoint(&one, 9), &[0; 1450]))
    .unwrap();
    let (frames, datagrams) = hub.output();
    assert_eq!((frames.len(), datagrams[0].len()), (0, 10 + dosbox::MTU));
}

#[test]
fn dosboxs_ping_is_answered_by_the_node_and_crosses_to_the_ethernet() {
    let mut hub = Hub::new(link(ALPHA));
    let one = hub.join(ONE);
    let ping = control_packet(&one, EVERYONE);
    let expected = (
        vec![frame_of(EthernetII, &one, EVERYONE, &ping)],
        vec![client_frame(ONE, control_packet(ALPHA, &one))],
    );
    assert_eq!(hub.client_sends(ONE, ping), expected);
    assert_eq!(hub.client_sends(ONE, control_packet(&one, ALPHA)), NOTHING);
}

#[test]
fn copies_in_several_framings_enter_the_tunnel_once() {
    let mut hub = Hub::new(auto(ALPHA));
    let one = hub.join(ONE);
    assert_eq!(hub.client_sends(ONE, game(&one, EVERYONE)).0.len(), 4);
    for packet in [rip_request_from(BETA, u32::MAX), game(BETA, EVERYONE)] {
        let copies = [Llc, Snap].map(|it| hub.lan_sends(frame_of(it, BETA, EVERYONE, &packet)));
        assert_eq!(copies, [(vec![], vec![client_frame(ONE, packet)]), NOTHING]);
    }
    let (frames, _) = hub.client_sends(ONE, game(&one, BETA));
    assert_eq!(frames, [frame_of(Llc, &one, BETA, &game(&one, BETA))]);
}

#[test]
fn a_packet_for_another_network_goes_to_the_ethernets_router() {
    let mut hub = Hub::new(link(ALPHA));
    let one = hub.join(ONE);
    let routes = routes_from(NEAR, &[(0x2b, 1, 2)]);
    hub.lan_sends(frame_of(EthernetII, NEAR, EVERYONE, &routes));
    let (frames, _) = hub.client_sends(ONE, game(&one, BEYOND));
    assert_eq!(
        frames,
        [frame_of(EthernetII, &one, NEAR, &game(&one, BEYOND))]
    );
}

#[test]
fn a_client_cannot_take_the_address_of_a_station() {
    let mut hub = Hub::new(link(ALPHA));
    hub.lan_sends(frame_of(Snap, BETA, EVERYONE, &game(BETA, EVERYONE)));
    // An IP host, which is known by its ARP request.
    let mut arp = frame_of(EthernetII, NEAR, EVERYONE, &[]);
    arp[12..14].copy_from_slice(&[8, 6]);
    hub.lan_sends(arp);
    let assigned = hub.join(ONE);
    // The last is a multicast address.
    for taken in [BETA, NEAR, ALPHA, "2a.0180c2000000"] {
        assert_eq!(hub.register(ONE, mac_request(taken)), assigned);
        hub.assert_drops("tunnel_bad_source", |hub| {
            hub.client_sends(ONE, game(taken, EVERYONE))
        });
    }

    // A station that was silent takes its address back with its first frame.
    assert_eq!(
        address(&hub.register(TWO, mac_request(CARD))),
        address(CARD)
    );
    assert_eq!(hub.client_sends(TWO, game(CARD, BETA)).0.len(), 1);
    let output = hub.lan_sends(frame_of(EthernetII, CARD, EVERYONE, &game(CARD, EVERYONE)));
    assert_eq!(output.1, [client_frame(ONE, game(CARD, EVERYONE))]);
    hub.assert_drops("tunnel_unregistered", |hub| {
        hub.client_sends(TWO, game(CARD, BETA))
    });
    assert_ne!(
        address(&hub.register(TWO, mac_request(CARD))),
        address(CARD)
    );
}

#[test]
fn after_a_restart_only_its_own_address_lets_a_client_back_in() {
    let one = Hub::new(link(ALPHA)).join(ONE);
    // The restarted node has not learned the network number yet.
    let mut hub = Hub::new(link("0.020000000001"));
    hub.assert_drops("tunnel_unregistered", |hub| {
        hub.client_sends(TWO, game(&one, BETA))
    });
    let (frames, _) = hub.client_sends(ONE, game(&one, BETA));
    assert_eq!(
        frames,
        [frame_of(EthernetII, &one, BETA, &game(&one, BETA))]
    );

    let mut hub = Hub::new(link(ALPHA));
    hub.lan_sends(frame_of(EthernetII, &one, EVERYONE, &game(&one, EVERYONE)));
    hub.assert_drops("tunnel_address_in_use", |hub| {
        hub.client_sends(ONE, game(&one, BETA))
    });
}

#[test]
fn what_cannot_cross_is_dropped_with_its_reason() {
    let mut hub = Hub::new(link(ALPHA));
    let one = hub.join(ONE);
    let multicast = game(&one, "2a.0180c2000000");
    hub.assert_drops("bridge_bad_destination", |hub| {
        hub.client_sends(ONE, multicast)
    });
    // One byte more than the tunnel's MTU of 1,424.
    let mut long = packet(0, (BETA, 9), (&one, 9), &[0; 1395]);
    hub.assert_drops("bridge_too_long", |hub| {
        hub.lan_sends(frame_of(EthernetII, BETA, &one, &long))
    });
    long.truncate(100);
    hub.assert_drops("tunnel_bad_length", |hub| {
        hub.lan_sends(frame_of(EthernetII, BETA, &one, &long))
    });
    hub.stack.set_link_up(hub.ethernet, false);
    hub.assert_drops("bridge_link_down", |hub| {
        hub.client_sends(ONE, game(&one, BETA))
    });
}

#[test]
fn a_flooding_client_fills_a_bounded_queue_and_starves_neither_the_node_nor_another_client() {
    let mut hub = Hub::new(link(ALPHA));
    let (one, two) = (hub.join(ONE), hub.join(TWO));
    let flood = client_frame(ONE, packet(0, (&one, 9), (BETA, 9), &[0; 1000]));
    (0..1000).for_each(|_| hub.stack.receive(hub.now, hub.server, &flood));
    let other = client_frame(TWO, packet(0, (&two, 9), (BETA, 9), b"frag"));
    hub.stack.receive(hub.now, hub.server, &other);
    let socket = hub
        .stack
        .udp_bind(ipxstack::address::Scope::Unspec.port(7))
        .unwrap();
    (hub.stack.udp_send(hub.now, socket, endpoint(BETA, 9), b"")).unwrap();
    let (frames, _) = hub.output();
    assert!((200..215).contains(&frames.len()), "{}", frames.len());
    // Bytes 6 to 11 of a frame are its source.
    assert_eq!(frames[1][6..12], address(ALPHA).node.0);
    assert_eq!(frames.last().unwrap()[6..12], address(&two).node.0);
}
