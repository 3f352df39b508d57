//! The IPX network layer: which packets are ours, and where ours go next.

mod routes;

use ipxaddress::{IpxAddress, NetworkNumber, Node};

pub(crate) use self::routes::Route;
use self::routes::Routes;
use crate::counters::counters;
use crate::link::{LOOPBACK, LinkConfig, Links, Packet, Payload};
use crate::network::LinkId;
use crate::wire::ipx::{HEADER_LEN, Header};
use crate::{Config, Instant, Random};

counters! {
    /// What the IPX layer has seen.
    Counters {
        in_receives => "ipxInReceives",
        /// Too short, a wrong length, or a source that no station can have.
        in_header_errors => "ipxInHdrErrors",
        /// For another node or network, or from this node's own address.
        in_discards => "ipxInDiscards",
        in_unknown_sockets => "ipxInUnknownSockets",
        out_packets => "ipxOutPackets",
        no_routes => "ipxNoRoutes",
    }
}

/// A node's part in RIP and SAP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It listens and answers, but sends nothing unasked.
    Silent,
    /// It looks for routers and names, and advertises its own name.
    Host,
    /// It also forwards, and has this internal network.
    Router(NetworkNumber),
}

pub(crate) struct Ipx {
    pub routes: Routes,
    pub counters: Counters,
}

impl Ipx {
    pub fn new(config: &Config, mut random: Random) -> Self {
        Self {
            routes: Routes::new(config.path_mtu, random.key()),
            counters: Counters::default(),
        }
    }

    pub fn address(&self, links: &Links) -> Option<IpxAddress> {
        links.running().next().map(|(_, link)| link.address())
    }

    pub fn link_changed(&mut self, _: Instant, _: &mut Links, link: LinkId) {
        self.routes.forget(link);
    }

    /// The header and data of a packet, if it is sound and for this node.
    pub fn receive<'a>(
        &mut self,
        links: &Links,
        link: LinkId,
        incoming: &Packet<'a>,
    ) -> Option<(Header, &'a [u8])> {
        self.counters.in_receives += 1;
        let parsed = Header::parse(incoming.bytes).ok();
        let Some((header, data)) = parsed.filter(|(header, _)| is_station(header.source.node))
        else {
            self.counters.in_header_errors += 1;
            return None;
        };
        if link == LOOPBACK {
            return Some((header, data));
        }
        let config = &links[link].config;
        // Programs trust the node's own address, so nobody outside may claim it.
        if !config.accepts(header.destination) || links.owner_of(header.source).is_some() {
            self.counters.in_discards += 1;
            return None;
        }
        if !config.is_on(header.source.network) {
            self.routes
                .learn(header.source.network, link, incoming.neighbour.node);
        }
        Some((header, data))
    }

    /// Queues a packet, and returns the `len` bytes that its data goes in.
    pub fn send<'q>(
        &mut self,
        links: &'q mut Links,
        route: &Route,
        header: &Header,
        len: usize,
    ) -> &'q mut [u8] {
        debug_assert!(len <= route.max_payload());
        self.counters.out_packets += 1;
        header.emit(links[route.link].send(Payload::Ipx, route.next_hop, HEADER_LEN + len))
    }
}

/// Beyond a router a node need not be a MAC address, so its group bit may be set.
fn is_station(node: Node) -> bool {
    node != Node::BROADCAST && node != Node::default()
}

impl LinkConfig {
    fn is_on(&self, network: NetworkNumber) -> bool {
        network == self.network || network == NetworkNumber::LOCAL
    }

    fn accepts(&self, destination: IpxAddress) -> bool {
        // A node that does not know its network number cannot say that another is wrong.
        let network = self.is_on(destination.network) || self.network == NetworkNumber::LOCAL;
        network && [self.node, Node::BROADCAST].contains(&destination.node)
    }
}

impl Links {
    /// The link on which `address` is this node's.
    pub fn owner_of(&self, address: IpxAddress) -> Option<LinkId> {
        self.carrying(Payload::Ipx)
            .find(|(_, link)| link.node == address.node && link.is_on(address.network))
            .map(|(id, _)| id)
    }
}
