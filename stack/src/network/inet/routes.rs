//! IPv4 route selection, and the tests for local, broadcast and invalid addresses.

use std::cmp::Reverse;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::link::{LOOPBACK, Links, Medium, Payload};
use crate::network::LinkId;
use crate::wire::ipv4::{HEADER_LEN, is_host};

/// The route to one IPv4 address.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Route {
    pub link: LinkId,
    pub delivery: Delivery,
    /// The source address to use on this route.
    pub source: Ipv4Addr,
    /// The link's MTU less the IPv4 header.
    pub max_payload: usize,
}

/// How the link-layer destination is chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// ARP resolves the destination.
    Neighbour,
    /// The frame is broadcast.
    Broadcast,
    /// The link has only one other end, and needs no address.
    PointToPoint,
}

impl Route {
    /// The route to `destination`: the loopback link if the address is one of this node's own, else
    /// the matching attached subnet with the longest prefix, else the default route.
    pub fn to(links: &Links, destination: Ipv4Addr) -> Option<Self> {
        let route = |link: LinkId, delivery, source| Self {
            link,
            delivery,
            source,
            max_payload: links[link].config.mtu - HEADER_LEN,
        };
        if is_local(links, destination) {
            return Some(route(LOOPBACK, Delivery::PointToPoint, destination));
        }
        if !is_host(destination) && !destination.is_broadcast() {
            return None;
        }
        let is_ethernet = |link: LinkId| links[link].config.medium == Medium::Ethernet;
        let attached = subnets(links)
            .filter(|(_, own)| own.contains(&destination) || destination.is_broadcast())
            .min_by_key(|(_, own)| Reverse(own.prefix_len()));
        // Only a point-to-point link can be the default route. On Ethernet, that route would need a
        // router's address, and there is no setting for one.
        let is_default = |link: LinkId| !is_ethernet(link) && links[link].config.default_route;
        let (link, own) = attached.or_else(|| subnets(links).find(|&(id, _)| is_default(id)))?;
        let delivery = match is_ethernet(link) {
            _ if is_broadcast(own, destination) => Delivery::Broadcast,
            true => Delivery::Neighbour,
            false => Delivery::PointToPoint,
        };
        Some(route(link, delivery, own.addr()))
    }
}

/// Each link that carries IPv4, with this node's address and prefix on it.
fn subnets(links: &Links) -> impl Iterator<Item = (LinkId, Ipv4Net)> {
    (links.carrying(Payload::Ipv4)).filter_map(|(link, config)| Some((link, config.ipv4?)))
}

pub(crate) fn is_local(links: &Links, address: Ipv4Addr) -> bool {
    subnets(links).any(|(_, own)| own.addr() == address)
}

/// Whether `address` is a broadcast address on `subnet`. A /31 has none of its own (RFC 3021 §2.1).
pub(super) fn is_broadcast(subnet: Ipv4Net, address: Ipv4Addr) -> bool {
    address.is_broadcast() || (subnet.prefix_len() < 31 && address == subnet.broadcast())
}

/// Whether `source` is invalid as the source of a packet from a link (a "martian"). That includes
/// our own addresses: programs trust them, so other hosts must not be able to forge them.
pub(super) fn is_martian(links: &Links, source: Ipv4Addr) -> bool {
    !is_host(source)
        || subnets(links).any(|(_, own)| own.addr() == source || is_broadcast(own, source))
}
