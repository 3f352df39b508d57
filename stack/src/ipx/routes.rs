//! The way to an IPX address.

use hashlink::LruCache;
use ipxaddress::{IpxAddress, NetworkNumber, Node};

use crate::link::{LOOPBACK, Links};
use crate::network::LinkId;
use crate::random::Key;
use crate::wire::ipx::{HEADER_LEN, MIN_MTU};

/// How many other networks are remembered. The one heard from longest ago goes first.
const MAX_ROUTES: usize = 10_000;

/// How to send to one address.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Route {
    pub link: LinkId,
    pub next_hop: Node,
    /// This node's address on that way.
    pub source: IpxAddress,
    /// The path MTU, IPX header included.
    pub mtu: usize,
    /// How long the way takes, in eighteenths of a second.
    pub ticks: u16,
}

impl Route {
    pub fn max_payload(&self) -> usize {
        self.mtu - HEADER_LEN
    }
}

pub(crate) struct Routes {
    /// RFC 1791 §3: with no way to discover it, the MTU to other networks is a setting.
    path_mtu: usize,
    /// For each other network, the router that its latest packet came through.
    heard: LruCache<NetworkNumber, (LinkId, Node), Key>,
}

impl Routes {
    pub fn new(path_mtu: usize, key: Key) -> Self {
        Self {
            path_mtu: path_mtu.max(MIN_MTU),
            heard: LruCache::with_hasher(MAX_ROUTES, key),
        }
    }

    pub fn learn(&mut self, network: NetworkNumber, link: LinkId, router: Node) {
        self.heard.insert(network, (link, router));
    }

    pub fn knows(&self, links: &Links, network: NetworkNumber) -> bool {
        self.heard.contains_key(&network)
            || links.running().any(|(_, link)| link.network == network)
    }

    pub fn forget(&mut self, link: LinkId) {
        self.heard.retain(|_, (through, _)| *through != link);
    }

    pub fn to(&self, links: &Links, destination: IpxAddress) -> Option<Route> {
        let route = |link: LinkId, next_hop: Node, most: usize| Route {
            link,
            next_hop,
            ticks: links[link].config.ticks,
            source: links[link].config.address(),
            mtu: links.mtu(link, next_hop).min(most),
        };
        let link_on = |network| links.running().find(|(_, link)| link.network == network);

        if links.owner_of(destination).is_some() {
            return Some(Route {
                source: destination,
                ..route(LOOPBACK, destination.node, usize::MAX)
            });
        }
        let attached = links
            .running()
            .find(|(_, link)| link.is_on(destination.network));
        if let Some((link, _)) = attached {
            return Some(route(link, destination.node, usize::MAX));
        }
        if let Some(&(link, router)) = self.heard.peek(&destination.network) {
            return Some(route(link, router, self.path_mtu));
        }
        // A link with no number may be that very network.
        let (link, _) = link_on(NetworkNumber::LOCAL)?;
        Some(route(link, destination.node, self.path_mtu))
    }
}
