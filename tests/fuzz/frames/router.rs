//! The router that the fuzzer sends packets to. It has a listener for SPX (Novell's transport), and
//! four links: an Ethernet, a client of DOSBox's IPX-over-UDP tunnel, and two servers of that
//! tunnel. One server is *joined* (bridged) to the Ethernet.

use std::time::Duration;

use arbitrary::Arbitrary;
use ipxstack::address::{IpxAddress, NetworkNumber, Node};
use ipxstack::link::dosbox::{self, Client, Server, ServerLimits, UdpAddresses};
use ipxstack::link::impairment::Impairment;
use ipxstack::link::{Framing, Medium};
use ipxstack::network::LinkId;
use ipxstack::wire::ipx;
use ipxstack::{Config, Instant, LinkConfig, Role, Stack, raw, spx};

const SPX_SOCKET: u16 = 0x8060;
const SERVER_FRAME_LEN: usize = UdpAddresses::LEN + dosbox::MTU;
const SAP_ENTRY_LEN: usize = 64;
const OWN: Node = Node([2; 6]);

/// Addresses come from these short lists, which include the router's own, so that fields often
/// match.
const NETWORKS: [u32; 7] = [0, 1, 2, 3, 4, 0xffff_fffe, u32::MAX];
const NODES: [[u8; 6]; 6] = [[0; 6], [0, 0, 0, 0, 0, 1], OWN.0, [4; 6], [6; 6], [0xff; 6]];
/// The IPX socket numbers of DOSBox's echo, SAP, RIP, diagnostics, Novell's echo, TCP, UDP, IPXF
/// (fragments) and the SPX listener.
const SOCKETS: [u16; 9] = [
    2, 0x452, 0x453, 0x456, 0x9086, 0x9091, 0x9092, 0x9093, SPX_SOCKET,
];

#[derive(Debug, Arbitrary)]
pub enum Event {
    Packet {
        link: u8,
        framing: u8,
        /// The source and the destination. Each selects a network, a node and a socket number.
        ends: [[u8; 3]; 2],
        hops: u8,
        packet_type: u8,
        data: Data,
        /// On a DOSBox server's link, selects a false UDP address for the packet to come from. With
        /// `None`, it comes from the client that has its IPX source address.
        sender: Option<u8>,
        /// Sets the IPX header's length to 0, as ipxbox (another server of DOSBox's tunnel) does.
        has_no_length: bool,
        /// Addresses the Ethernet frame to the packet's destination, and not to the router.
        is_direct: bool,
    },
    /// A client registers with a DOSBox server. With `mac` it asks for that node address, as the
    /// DOSBox-X emulator does.
    Register {
        is_joined: bool,
        sender: u8,
        mac: Option<u8>,
    },
    /// Adds faults to a link. `chances` are for loss, duplication, reordering and corruption.
    /// Corruption is one more way to edit the packets that pass.
    Impair {
        link: u8,
        chances: [u8; 4],
        delay_ms: u8,
        rate: Option<u16>,
    },
    /// A program sends from a raw socket.
    Program {
        ends: [[u8; 3]; 2],
        data: Data,
    },
    Bytes {
        link: u8,
        bytes: Vec<u8>,
    },
    SetLinkUp {
        is_up: bool,
    },
}

/// The data of an IPX packet.
#[derive(Debug, Arbitrary)]
pub enum Data {
    Bytes(Vec<u8>),
    /// A 16-bit operation from 1 to 4, as RIP, SAP and the echo on socket 2 have. It is followed by
    /// `entries`, which zeros pad to a whole number of RIP's or SAP's entries.
    Operation {
        operation: u8,
        entries: Vec<u8>,
    },
}

impl Data {
    fn into_bytes(self) -> Vec<u8> {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Operation {
                operation,
                mut entries,
            } => {
                entries.resize(entries.len().next_multiple_of(SAP_ENTRY_LEN), 0);
                [vec![0, 1 + operation % 4], entries].concat()
            }
        }
    }
}

fn pick<T: Copy>(from: &[T], which: u8) -> T {
    from[usize::from(which) % from.len()]
}

/// The start of a frame on a server's link, from the client whose UDP address is `client` (an IPv4
/// address and a port). The server's own IPv4 address follows it.
fn udp_addresses(client: [u8; 6]) -> Vec<u8> {
    [&client[..], &[127, 0, 0, 1]].concat()
}

pub struct Router {
    stack: Stack,
    /// The Ethernet, DOSBox server, DOSBox client and joined DOSBox server links.
    links: [LinkId; 4],
}

impl Router {
    pub fn new() -> Self {
        let mut config = Config::default();
        (config.role, config.name) = (Role::Router(NetworkNumber(1)), Some("a".into()));
        let mut stack = Stack::new(config, [3; 16]);
        stack.spx().listen(SPX_SOCKET, 4).unwrap();

        let mut ethernet = LinkConfig::ethernet(NetworkNumber::LOCAL, OWN);
        (ethernet.framing, ethernet.learns_network) = (None, true);
        let (mut server, mut client) = (dosbox::config(), dosbox::config());
        (server.network, server.node, client.is_leaf) = (NetworkNumber(2), OWN, true);
        let limits = ServerLimits {
            max_clients: 2,
            timeout: Duration::from_secs(60),
        };
        let mut joined = dosbox::config();
        joined.medium = Medium::BridgePort;
        let links = [
            stack.add_link(ethernet),
            stack.attach(server, Server::new(limits)),
            stack.attach(client, Client::default()),
            stack.attach(joined, Server::new(limits)),
        ];
        stack.join(links[3], links[0]);
        stack.set_link_up(links[1], true);
        stack.set_link_up(links[3], true);
        let mut router = Self { stack, links };
        // With a client from the start, one packet is enough to cross the bridge.
        let client = Event::Register {
            is_joined: true,
            sender: 3,
            mac: None,
        };
        router.apply(Instant::ZERO, client);
        router
    }

    /// The clients of the joined server, with their UDP addresses. Their node numbers are hashes,
    /// which the fuzzer could not guess.
    fn joined_clients(&self) -> Vec<(Node, [u8; 6])> {
        let stations = self.stack.stations(self.links[3]);
        (stations.filter_map(|(node, it)| Some((node, dosbox::node_of(it.remote?).0)))).collect()
    }

    /// Selects the source or destination of a packet.
    fn end(&self, [network, node, socket]: [u8; 3]) -> (IpxAddress, u16) {
        let clients = self.joined_clients().into_iter().map(|(node, _)| node);
        let nodes = Vec::from_iter(NODES.map(Node).into_iter().chain(clients));
        let (network, node) = (NetworkNumber(pick(&NETWORKS, network)), pick(&nodes, node));
        (IpxAddress { network, node }, pick(&SOCKETS, socket))
    }

    /// The UDP address that a packet from `source` should have.
    fn udp_address_of(&self, source: Node) -> [u8; 6] {
        let client = self.joined_clients().into_iter().find(|it| it.0 == source);
        client.map_or(source.0, |(_, address)| address)
    }

    pub fn apply(&mut self, now: Instant, event: Event) {
        match event {
            Event::Packet {
                link,
                framing,
                ends,
                hops,
                packet_type,
                data,
                sender,
                has_no_length,
                is_direct,
            } => {
                let [(source, source_socket), (destination, destination_socket)] =
                    ends.map(|it| self.end(it));
                let header = ipx::Header {
                    hops,
                    packet_type,
                    destination,
                    destination_socket,
                    source,
                    source_socket,
                };
                let data = data.into_bytes();
                let mut packet = vec![0; ipx::HEADER_LEN + data.len()];
                header.emit(&mut packet).copy_from_slice(&data);
                if has_no_length {
                    packet[2..4].fill(0);
                }

                let framing = pick(&Framing::ALL, framing);
                let field = framing.length_field(packet.len()).unwrap_or(0x8137);
                let to = if is_direct || destination.node == Node::BROADCAST {
                    destination.node
                } else {
                    OWN
                };
                let ethernet = [
                    &to.0,
                    &source.node.0,
                    &field.to_be_bytes()[..],
                    framing.prefix(),
                ]
                .concat();
                let proper = self.udp_address_of(source.node);
                let udp = udp_addresses(sender.map_or(proper, |it| pick(&NODES, it)));
                let start = pick(&[&ethernet[..], &udp, &[], &udp], link);
                self.stack
                    .receive(now, pick(&self.links, link), &[start, &packet].concat());
            }
            Event::Program { ends, data } => {
                let [(IpxAddress { network, .. }, socket), to] = ends.map(|it| self.end(it));
                let packet = raw::Outgoing {
                    from: raw::Binding { network, socket },
                    to,
                    packet_type: 0,
                    may_fragment: false,
                    data: &data.into_bytes(),
                };
                let _ = self.stack.raw_bind(packet.from);
                let _ = self.stack.raw_send(now, &packet);
            }
            Event::Register {
                is_joined,
                sender,
                mac,
            } => {
                let mut request = [0; ipx::HEADER_LEN];
                // The length, the hop count with which DOSBox-X marks its request, and destination
                // socket 2, on which clients register.
                (request[3], request[4], request[17]) = (30, b'M', 2);
                let mac = mac.map_or(Vec::new(), |it| pick(&NODES, it).to_vec());
                let frame = [udp_addresses(pick(&NODES, sender)), request.to_vec(), mac].concat();
                let link = self.links[if is_joined { 3 } else { 1 }];
                self.stack.receive(now, link, &frame);
            }
            Event::Impair {
                link,
                chances,
                delay_ms,
                rate,
            } => {
                let [loss, duplicate, reorder, corrupt] = chances.map(|it| f64::from(it) / 255.0);
                let delay = Duration::from_millis(delay_ms.into());
                let impairment = Impairment {
                    loss,
                    duplicate,
                    reorder,
                    corrupt,
                    delay,
                    jitter: delay,
                    rate: rate.map(|rate| 300 + u64::from(rate)),
                    ..Impairment::default()
                };
                self.stack.impair(pick(&self.links, link), impairment, 7);
            }
            Event::Bytes { link, bytes } => {
                self.stack.receive(now, pick(&self.links, link), &bytes)
            }
            Event::SetLinkUp { is_up } => self.stack.set_link_up(self.links[0], is_up),
        }
        self.poll(now);
    }

    fn poll(&mut self, now: Instant) {
        for _ in 0..1000 {
            self.stack.poll(now);
            while self.stack.raw().next_packet().is_some() {}
            while let Some(event) = self.stack.spx().next_event() {
                if let spx::Event::Listener(socket) = event {
                    while self.stack.spx().accept(socket).is_some() {}
                }
            }
            for (link, max_len) in
                self.links
                    .into_iter()
                    .zip([1514, SERVER_FRAME_LEN, dosbox::MTU, SERVER_FRAME_LEN])
            {
                self.stack.transmit(link, |frame| {
                    assert!(frame.len() <= max_len);
                    true
                });
            }
            if self.stack.deadline().is_none_or(|deadline| deadline > now) {
                return;
            }
        }
        panic!("the deadline stays in the past");
    }

    /// Checks that every learned route and service ages out.
    pub fn finish(mut self, now: Instant) {
        for link in self.links {
            self.stack.impair(link, Impairment::default(), 0);
        }
        self.poll(now);
        // Routes and services expire 180 s after their last update.
        self.poll(now + Duration::from_secs(182));
        let routes = self.stack.routes(None).map(|(_, route)| route);
        let services = self.stack.services(None).map(|(_, route)| route);
        assert!(routes.chain(services).all(|route| route.via.is_none()));
    }
}
