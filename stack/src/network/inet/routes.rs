//! Which IPv4 addresses are whose, and the way to each.

use std::cmp::Reverse;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::link::{LOOPBACK, Links, Medium, Payload};
use crate::network::LinkId;
use crate::wire::ipv4::{HEADER_LEN, is_host};

/// How to send to one address.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Route {
    pub link: LinkId,
    pub delivery: Delivery,
    /// This node's address on that way.
    pub source: Ipv4Addr,
    /// The link's MTU less the IPv4 header.
    pub max_payload: usize,
}

/// Who on the link gets the frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// The station that ARP names.
    Neighbour,
    /// Every station.
    Broadcast,
    /// The only other end.
    PointToPoint,
}

impl Route {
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
        // A point-to-point link needs no gateway's address, so it leads everywhere else.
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

/// Whether `address` means every host on `subnet`. A /31 has only hosts (RFC 3021 §2.1).
pub(super) fn is_broadcast(subnet: Ipv4Net, address: Ipv4Addr) -> bool {
    address.is_broadcast() || (subnet.prefix_len() < 31 && address == subnet.broadcast())
}

/// Whether no other host can have `source`. Programs trust the node's own, so nobody may claim it.
pub(super) fn is_martian(links: &Links, source: Ipv4Addr) -> bool {
    !is_host(source)
        || subnets(links).any(|(_, own)| own.addr() == source || is_broadcast(own, source))
}
