//! IPX route selection: the link, next hop, source address and MTU for a destination.
//!
//! Network number 0, `NetworkNumber::LOCAL`, means "this network". A link or a station is
//! *unnumbered* while it uses 0 because it has not learned the real number.

use hashlink::LruCache;
use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::Received;
use super::distance_vector::{Candidate, DistanceVector};
use crate::Random;
use crate::link::{LOOPBACK, Links, Medium};
use crate::network::LinkId;
use crate::support::random::Key;
use crate::wire::Protocol;
use crate::wire::ipx::{HEADER_LEN, MIN_MTU};
use crate::wire::rip::DEFAULT_ROUTE;

/// The size of each of the three caches in [`Routes`]. The least recently updated entry is evicted
/// first.
const CACHE_SIZE: usize = 10_000;

/// The route to one IPX address.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Route {
    pub link: LinkId,
    pub next_hop: Node,
    /// The delay in ticks of 1/18 second: RIP's figure for the route, but at least the link's own.
    pub ticks: u16,
    /// The source address to use on this route.
    pub source: IpxAddress,
    /// The largest packet, IPX header included. It is the link's MTU to the next hop, and is also
    /// limited by the path MTU setting if the destination is beyond a router.
    pub mtu: usize,
}

impl Route {
    pub fn max_payload(&self) -> usize {
        self.mtu - HEADER_LEN
    }
}

pub(crate) struct Routes {
    /// The MTU to networks beyond a router. It is a setting, because IPX cannot discover it (RFC
    /// 1791 §3).
    path_mtu: usize,
    pub(super) rip: DistanceVector<NetworkNumber>,
    /// For each network that RIP has no route to, the router that its latest packet came through.
    return_routers: LruCache<NetworkNumber, (LinkId, Node), Key>,
    /// The link of each station whose source address has network 0.
    unnumbered_stations: LruCache<Node, LinkId, Key>,
    /// For each peer, the destination address of its latest unicast to this node, other than TCP.
    /// The peer expects the reply to come from that address.
    reply_source: LruCache<IpxAddress, IpxAddress, Key>,
}

impl Routes {
    pub fn new(path_mtu: usize, random: &mut Random) -> Self {
        Self {
            path_mtu: path_mtu.max(MIN_MTU),
            rip: DistanceVector::new(random),
            return_routers: LruCache::with_hasher(CACHE_SIZE, random.key()),
            unnumbered_stations: LruCache::with_hasher(CACHE_SIZE, random.key()),
            reply_source: LruCache::with_hasher(CACHE_SIZE, random.key()),
        }
    }

    /// Learns from a packet for this node how to route the reply.
    pub(super) fn learn_return_path(&mut self, links: &Links, received: &Received) {
        let (source, destination) = (received.header.source, received.header.destination);
        if !links[received.link].config.is_on(source.network)
            && self.rip.table.best(&source.network).is_none()
        {
            self.return_routers
                .insert(source.network, (received.link, received.sender()));
        }
        // A host with one link has no choice of link or source address to remember.
        if links.internal_address().is_none() && links.running().nth(1).is_none() {
            return;
        }
        if source.network == NetworkNumber::LOCAL {
            self.unnumbered_stations.insert(source.node, received.link);
        }
        // TCP does not need this, because each connection stores its own addresses.
        if received.header.destination_socket != Protocol::Tcp.ipx_socket()
            && destination.node != Node::BROADCAST
        {
            self.reply_source.insert(
                source,
                destination.or_on(links[received.link].config.network),
            );
        }
    }

    /// Stops sending replies for `network` through `router`, which has reported it unreachable.
    pub(super) fn forget_return_router(
        &mut self,
        network: NetworkNumber,
        link: LinkId,
        router: Node,
    ) {
        if self.return_routers.peek(&network) == Some(&(link, router)) {
            self.return_routers.remove(&network);
        }
    }

    pub(super) fn remove_link(&mut self, link: LinkId) {
        self.rip.remove_link(link);
        self.return_routers
            .retain(|_, (through, _)| *through != link);
        self.unnumbered_stations.retain(|_, on| *on != link);
    }

    pub fn has_rip_route(&self, network: NetworkNumber) -> bool {
        self.rip.table.best(&network).is_some()
    }

    /// Whether RIP has a route to `network` through the neighbour `router`, even if it is not the
    /// best. If `router` is this node, any route will do.
    pub fn has_route_via(&self, links: &Links, network: NetworkNumber, router: IpxAddress) -> bool {
        let is_self = links.owner_of(router).is_some();
        self.rip.table.candidates(&network).iter().any(|it| {
            is_self || it.from == Some(router.node) && links[it.link].config.is_on(router.network)
        })
    }

    /// The link and next hop for a packet that we forward. Forwarding uses only the RIP table, and
    /// not the caches of return paths.
    pub(super) fn next_hop_for_forwarding(
        &self,
        destination: IpxAddress,
    ) -> Option<(LinkId, Node)> {
        let table = &self.rip.table;
        let (link, router) = table
            .next_hop(&destination.network)
            .or_else(|| table.next_hop(&DEFAULT_ROUTE))?;
        Some((link, router.unwrap_or(destination.node)))
    }

    /// The route for a packet that this node sends, or `None` if there is none.
    pub fn to(&self, links: &Links, destination: IpxAddress) -> Option<Route> {
        if links.owner_of(destination).is_some() {
            return Some(Route {
                link: LOOPBACK,
                next_hop: destination.node,
                ticks: 0,
                source: destination,
                mtu: links[LOOPBACK].config.mtu,
            });
        }
        let (link, next_hop, ticks) = self.next_hop(links, destination)?;
        let config = &links[link].config;
        let is_attached = config.is_on(destination.network);
        // A router prefers its address on its internal (virtual) network as the source, because
        // that survives the loss of any one link. There are two exceptions, which use the link's
        // address. The first is a leaf link, such as a DOSBox client's tunnel, which carries only
        // packets from and to our address on it. We act as a host there, and do not advertise the
        // internal network. The second is a neighbour on a LAN, which sees the internal network as
        // beyond a router, and so would limit its replies to the path MTU.
        let uses_link_address =
            config.is_leaf || (is_attached && config.medium != Medium::PointToPoint);
        let default_source = links
            .internal_address()
            .filter(|_| !uses_link_address)
            .unwrap_or(config.address());
        // The address to which the peer last sent overrides that choice, if it is remembered and is
        // still ours. Testing for an empty cache saves a hash on a host with one link.
        let reply_source = match self.reply_source.is_empty() {
            true => None,
            false => self.reply_source.peek(&destination).copied(),
        };
        Some(Route {
            link,
            next_hop,
            ticks: ticks.max(config.ticks),
            source: reply_source
                .filter(|&own| links.owner_of(own).is_some())
                .unwrap_or(default_source),
            mtu: links.mtu(link, next_hop).min(if is_attached {
                usize::MAX
            } else {
                self.path_mtu
            }),
        })
    }

    /// The link, the next hop and the delay in ticks for a packet that this node sends. The delay
    /// is 0 if RIP does not supply the route.
    fn next_hop(&self, links: &Links, destination: IpxAddress) -> Option<(LinkId, Node, u16)> {
        let direct = |link| (link, destination.node, 0);
        let by_candidate = |candidate: Candidate| {
            (
                candidate.link,
                candidate.from.unwrap_or(destination.node),
                candidate.distance.ticks,
            )
        };
        let unnumbered_link = || {
            Some(
                links
                    .running()
                    .find(|(_, link)| link.network == NetworkNumber::LOCAL)?
                    .0,
            )
        };
        if destination.network == NetworkNumber::LOCAL {
            let link = self.unnumbered_stations.peek(&destination.node).copied();
            let link = link
                .or_else(unnumbered_link)
                .or_else(|| Some(links.running().next()?.0));
            return link.map(direct);
        }
        // A program on this node can advertise routes by RIP through a raw socket. We pass them on
        // to our neighbours, but never send packets by them, because they belong to no real link.
        let best = |network| {
            self.rip
                .table
                .best(network)
                .filter(|it| !it.is_from_program)
        };
        if let Some(candidate) = best(&destination.network) {
            // The loopback link means our internal network, on which there is no other station.
            return (candidate.link != LOOPBACK).then(|| by_candidate(candidate));
        }
        if let Some(&(link, router)) = self.return_routers.peek(&destination.network) {
            return Some((link, router, 0));
        }
        // Without a default route, try a link whose number is unknown: it may be the destination
        // network.
        (best(&DEFAULT_ROUTE).map(by_candidate)).or_else(|| unnumbered_link().map(direct))
    }
}
