//! Which IPX addresses are this node's.
//!
//! An IPX address is a network number and a six-byte node address. Network 0,
//! `NetworkNumber::LOCAL`, means "this network". A link that was configured without a number has 0
//! until it learns the real one from a router.

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use crate::drops::DropReason;
use crate::link::{LOOPBACK, LinkConfig, Links, Payload};
use crate::network::LinkId;

/// A router's node address on its internal network, the virtual network that gives it an address
/// independent of any link.
pub(super) const INTERNAL_NODE: Node = Node([0, 0, 0, 0, 0, 1]);

/// Whether `node` can be the node address of a single station. Unlike [`Node::is_unicast`], this
/// allows the Ethernet group bit, because a node address on another network need not be a MAC
/// address.
pub(super) fn is_station(node: Node) -> bool {
    node != Node::BROADCAST && node != Node::default()
}

impl LinkConfig {
    /// Whether `destination` is our address on this link, or the link's broadcast address.
    pub(super) fn accepts(&self, destination: IpxAddress, is_router: bool) -> bool {
        // A host that does not know its network number must accept any number.
        let may_be_any = self.network == NetworkNumber::LOCAL && !is_router;
        (may_be_any || self.is_on(destination.network))
            && [self.node, Node::BROADCAST].contains(&destination.node)
    }

    /// The drop reason for a `destination` that the link does not [accept](Self::accepts). It says
    /// whether the network number or the node address is wrong.
    pub(super) fn why_not_accepted(&self, destination: IpxAddress) -> DropReason {
        let is_our_node = [self.node, Node::BROADCAST].contains(&destination.node);
        let is_other_network =
            self.network != NetworkNumber::LOCAL && !self.is_on(destination.network);
        match is_our_node || is_other_network {
            true => DropReason::IpxOtherNetwork {
                destination: destination.network,
                own: self.network,
            },
            false => DropReason::IpxOtherNode {
                destination: destination.node,
                own: self.node,
            },
        }
    }
}

impl Links {
    /// The link on which `address` is ours. For a router's internal address, that is the loopback.
    pub fn owner_of(&self, address: IpxAddress) -> Option<LinkId> {
        let mut links = self.carrying(Payload::Ipx);
        let owner =
            links.find(|(_, link)| link.node == address.node && link.is_on(address.network));
        (owner.map(|(id, _)| id)).or((self.internal_address() == Some(address)).then_some(LOOPBACK))
    }

    /// Whether `address` could become ours, when a link learns its network number.
    pub fn may_become_own(&self, address: IpxAddress) -> bool {
        self.carrying(Payload::Ipx).any(|(_, link)| {
            link.learns_network && link.network == NetworkNumber::LOCAL && link.node == address.node
        })
    }

    /// Our address on the internal network, if this node is a router. It is stored as the loopback
    /// link's address. On a node that is not a router, that address is all zeros.
    pub fn internal_address(&self) -> Option<IpxAddress> {
        Some(self[LOOPBACK].config.address()).filter(|address| address.node == INTERNAL_NODE)
    }

    /// Our address on `network`, if that is the internal network or that of a link that is up.
    pub fn address_on(&self, network: NetworkNumber) -> Option<IpxAddress> {
        let on_links = self.running().map(|(_, link)| link.address());
        (on_links.chain(self.internal_address())).find(|address| address.network == network)
    }

    /// The node's primary address: the internal one, or else that of the first link, preferring
    /// links that are up.
    pub fn primary_address(&self) -> Option<IpxAddress> {
        let links = self.running().chain(self.carrying(Payload::Ipx));
        let mut addresses = self
            .internal_address()
            .into_iter()
            .chain(links.map(|(_, link)| link.address()));
        addresses.find(|address| is_station(address.node))
    }
}
