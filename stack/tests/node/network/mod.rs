//! Tests of Ethernet framing, RIP (IPX's routing protocol), SAP (its Service Advertising Protocol),
//! forwarding, impaired links and DOSBox's tunnel.
//!
//! The packet builders in this file deliberately avoid the stack's `wire` module, so that a mistake
//! in a packet format cannot cancel itself out.
//!
//! A route is written as (network, hops, ticks), where a tick is a delay of 55 ms. 16 hops
//! withdraws a route or a service. Links are named by their index, and [`TestNode::wait`] takes
//! milliseconds.

mod dosbox;
mod forwarding;
mod framing;
mod impairment;
mod join;
mod office;
mod pacing;
mod programs;
mod responder;
mod rip;
mod sap;
mod static_services;
mod stations;

use std::time::Duration;

use ipxstack::address::{NetworkNumber, Node};
use ipxstack::link::Framing;
use ipxstack::network::LinkId;
use ipxstack::{Config, Instant, LinkConfig, Role, Stack};

use crate::fixture::{ALPHA, BETA, address};

// IPX socket numbers.
const NCP: u16 = 0x451;
const SAP: u16 = 0x452;
const RIP: u16 = 0x453;
const NETBIOS: u16 = 0x455;
const ECHO: u16 = 0x9086;
const TCP: u16 = 0x9091;

// IPX packet types.
const RIP_TYPE: u8 = 1;
const EXCHANGE_TYPE: u8 = 4;
const NETBIOS_TYPE: u8 = 20;

// RIP operations.
const REQUEST: u8 = 1;
const RESPONSE: u8 = 2;

// SAP service types.
const FILE_SERVER: u16 = 4;
/// The type under which this stack advertises its host name.
const HOST_NAME: u16 = 0x1791;

/// The broadcast address. Network 0 means "this network".
const EVERYONE: &str = "0.ffffffffffff";

/// `NEAR` and `NEAR_TOO` are routers on network 2a, and `BEYOND` is one on network 2b.
const NEAR: &str = "2a.020000000099";
const NEAR_TOO: &str = "2a.020000000098";
const BEYOND: &str = "2b.020000000097";

/// An IPX packet. `from` and `to` are each an address and a socket number. The header has the
/// checksum at offset 0, the length at 2, the hop count at 4, the packet type at 5, the destination
/// at 6 and the source at 18. The data starts at 30.
fn packet(packet_type: u8, from: (&str, u16), to: (&str, u16), data: &[u8]) -> Vec<u8> {
    let end =
        |(at, socket): (&str, u16)| [&address(at).octets()[..], &socket.to_be_bytes()].concat();
    let len = (30 + data.len() as u16).to_be_bytes();
    [
        &[0xff, 0xff],
        &len,
        &[0, packet_type][..],
        &end(to),
        &end(from),
        data,
    ]
    .concat()
}

fn rip_data(operation: u8, entries: &[(u32, u16, u16)]) -> Vec<u8> {
    let entry = |&(network, hops, ticks): &(u32, u16, u16)| {
        [
            &network.to_be_bytes()[..],
            &hops.to_be_bytes(),
            &ticks.to_be_bytes(),
        ]
        .concat()
    };
    [0, operation]
        .into_iter()
        .chain(entries.iter().flat_map(entry))
        .collect()
}

/// A broadcast RIP response.
fn routes_from(router: &str, entries: &[(u32, u16, u16)]) -> Vec<u8> {
    packet(
        RIP_TYPE,
        (router, RIP),
        (EVERYONE, RIP),
        &rip_data(RESPONSE, entries),
    )
}

/// A broadcast RIP request. `u32::MAX` asks for all networks.
fn rip_request_from(asker: &str, network: u32) -> Vec<u8> {
    packet(
        RIP_TYPE,
        (asker, 0x4001),
        (EVERYONE, RIP),
        &rip_data(REQUEST, &[(network, 0xffff, 0xffff)]),
    )
}

fn sap_entry(kind: u16, name: &[u8], at: &str, socket: u16, hops: u8) -> Vec<u8> {
    let padding = vec![0; 48 - name.len()];
    [
        &kind.to_be_bytes(),
        name,
        &padding,
        &address(at).octets(),
        &socket.to_be_bytes(),
        &[0, hops],
    ]
    .concat()
}

/// A broadcast SAP response (operation 2).
fn services_from(server: &str, entry: &[u8]) -> Vec<u8> {
    packet(
        EXCHANGE_TYPE,
        (server, SAP),
        (EVERYONE, SAP),
        &[&[0, 2], entry].concat(),
    )
}

/// A broadcast SAP response that advertises a host name.
fn name_from(host: &str, name: &str, hops: u8) -> Vec<u8> {
    services_from(
        host,
        &sap_entry(HOST_NAME, name.as_bytes(), host, TCP, hops),
    )
}

fn frame(framing: Framing, from: Node, to: Node, packet: &[u8]) -> Vec<u8> {
    let length = |extra: usize| ((packet.len() + extra).next_multiple_of(2) as u16).to_be_bytes();
    // What lies between the MAC addresses and the IPX packet: an EtherType, or a length and the
    // framing's own header.
    let middle = match framing {
        Framing::EthernetII => vec![0x81, 0x37],
        Framing::Raw => length(0).to_vec(),
        Framing::Llc => [&length(3)[..], &[0xe0, 0xe0, 3]].concat(),
        Framing::Snap => [&length(8)[..], &[0xaa, 0xaa, 3, 0, 0, 0, 0x81, 0x37]].concat(),
    };
    let mut frame = [&to.0, &from.0, &middle[..], packet].concat();
    frame.resize(frame.len().next_multiple_of(2).max(60), 0);
    frame
}

/// A frame that the node has sent.
#[derive(Debug, Clone, PartialEq)]
struct Sent {
    link: usize,
    to: Node,
    framing: Framing,
    packet: Vec<u8>,
}

impl Sent {
    /// Decodes a transmitted frame, which must match the output of `frame` byte for byte.
    fn read(link: usize, bytes: &[u8]) -> Self {
        let [to, from] = [0, 6].map(|at| Node(bytes[at..][..6].try_into().unwrap()));
        // The offset of the IPX packet in each framing.
        let mut starts = Framing::ALL.into_iter().zip([14, 14, 17, 22]);
        let read = |(framing, start): (Framing, usize)| {
            let len = u16::from_be_bytes([bytes[start + 2], bytes[start + 3]]);
            let packet = bytes[start..].get(..len.into())?.to_vec();
            (frame(framing, from, to, &packet) == bytes).then_some(Self {
                link,
                to,
                framing,
                packet,
            })
        };
        starts
            .find_map(read)
            .expect("it is one of the four framings")
    }

    /// Whether the packet comes from `socket`, and has operation 2: a response in both RIP and SAP.
    fn is_response(&self, socket: u16) -> bool {
        self.packet[28..32] == [socket.to_be_bytes(), [0, 2]].concat()
    }
}

/// The RIP entries that were sent on a link.
fn routes_in(sent: &[Sent], link: usize) -> Vec<(u32, u16, u16)> {
    let responses = sent
        .iter()
        .filter(|it| it.link == link && it.is_response(RIP));
    let entries = responses.flat_map(|it| it.packet[32..].as_chunks().0);
    let entry = |&[a, b, c, d, _, hops, e, f]: &[u8; 8]| {
        (
            u32::from_be_bytes([a, b, c, d]),
            hops.into(),
            u16::from_be_bytes([e, f]),
        )
    };
    entries.map(entry).collect()
}

/// The SAP entries that were sent on a link.
fn services_in(sent: &[Sent], link: usize) -> Vec<Vec<u8>> {
    let responses = sent
        .iter()
        .filter(|it| it.link == link && it.is_response(SAP));
    responses
        .flat_map(|it| it.packet[32..].chunks(64).map(Vec::from))
        .collect()
}

/// A node named alpha, with any number of links.
struct TestNode {
    stack: Stack,
    links: Vec<LinkId>,
    now: Instant,
}

/// An Ethernet II link with the IPX address `at`. If its network is 0, it learns the number.
fn link(at: &str) -> LinkConfig {
    let mut link = LinkConfig::ethernet(address(at).network, address(at).node);
    link.learns_network = link.network == NetworkNumber::LOCAL;
    link
}

/// A link that learns which of the four Ethernet framings each station uses.
fn auto(at: &str) -> LinkConfig {
    let mut link = link(at);
    link.framing = None;
    link
}

impl TestNode {
    fn new(role: Role, links: impl IntoIterator<Item = LinkConfig>) -> Self {
        let mut config = Config::default();
        (config.role, config.name) = (role, Some("alpha".into()));
        let mut stack = Stack::new(config, [1; 16]);
        Self {
            links: links.into_iter().map(|link| stack.add_link(link)).collect(),
            stack,
            now: Instant::ZERO,
        }
    }

    /// A host 40 s after it started, when it has stopped probing for routers.
    fn host(link: LinkConfig) -> Self {
        let mut host = Self::new(Role::Host, [link]);
        host.wait(40_000);
        host
    }

    /// A router between networks 2a and 2b, 40 s after it started. They are on its links 0 and 1.
    /// Its internal network, a virtual one that has no link, is a1.
    fn router() -> Self {
        let mut router = Self::new(
            Role::Router(NetworkNumber(0xa1)),
            [ALPHA, "2b.020000000001"].map(link),
        );
        router.wait(40_000);
        router
    }

    /// Receives a packet directly from its source node, and returns what the node sends in the next
    /// 30 ms.
    fn receives(&mut self, link: usize, packet: &[u8]) -> Vec<Sent> {
        self.receives_in(Framing::EthernetII, link, packet)
    }

    fn receives_in(&mut self, framing: Framing, link: usize, packet: &[u8]) -> Vec<Sent> {
        let to = match packet[10..16] == [0xff; 6] {
            true => Node::BROADCAST,
            false => self.stack.link(self.links[link]).node,
        };
        let from = Node(packet[22..28].try_into().unwrap());
        self.stack.receive(
            self.now,
            self.links[link],
            &frame(framing, from, to, packet),
        );
        self.wait(30)
    }

    /// Advances the clock, polling at each deadline, and returns the frames that the node sends.
    fn wait(&mut self, millis: u64) -> Vec<Sent> {
        let (end, mut sent) = (self.now + Duration::from_millis(millis), Vec::new());
        for _ in 0..100_000 {
            self.stack.poll(self.now);
            for (index, &link) in self.links.iter().enumerate() {
                self.stack.transmit(link, |frame| {
                    sent.push(Sent::read(index, frame));
                    true
                });
            }
            if self.now == end {
                return sent;
            }
            self.now = self.stack.deadline().unwrap_or(end).clamp(self.now, end);
        }
        panic!("the deadline stays in the past");
    }

    /// Sends a UDP datagram with `len` bytes of data, and returns its frames.
    fn sends(&mut self, to: &str, len: usize) -> Result<Vec<Sent>, ipxstack::Error> {
        let socket = self
            .stack
            .udp_bind(ipxstack::address::Scope::Unspec.port(0))?;
        (self.stack).udp_send(
            self.now,
            socket,
            crate::fixture::endpoint(to, 7),
            &vec![0; len],
        )?;
        Ok(self.wait(0))
    }

    /// The MAC address to which a datagram for `to` is sent, or `None` if there is no route.
    fn next_hop(&mut self, to: &str) -> Option<Node> {
        Some(self.sends(to, 0).ok()?.pop()?.to)
    }

    fn log(&mut self) -> String {
        let notices = self
            .links
            .iter()
            .flat_map(|&link| Vec::from_iter(std::iter::from_fn(|| self.stack.next_notice(link))));
        notices.map(|notice| notice.text + "\n").collect()
    }

    fn counter(&self, name: &str) -> u64 {
        self.stack
            .counters()
            .find(|(mib, _)| *mib == name)
            .expect(name)
            .1
    }
}
