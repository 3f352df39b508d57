//! Which IPX addresses are this node's.

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use crate::link::{LOOPBACK, LinkConfig, Links, Payload};
use crate::network::LinkId;

/// A router's node on its internal network.
pub(super) const INTERNAL_NODE: Node = Node([0, 0, 0, 0, 0, 1]);

/// Beyond a router a node need not be a MAC address, so its group bit may be set.
pub(super) fn is_station(node: Node) -> bool {
    node != Node::BROADCAST && node != Node::default()
}

impl LinkConfig {
    pub(super) fn is_on(&self, network: NetworkNumber) -> bool {
        network == self.network || network == NetworkNumber::LOCAL
    }

    pub(super) fn accepts(&self, destination: IpxAddress, is_router: bool) -> bool {
        // A host that does not know its network number cannot say that another is wrong.
        let may_be_any = self.network == NetworkNumber::LOCAL && !is_router;
        (may_be_any || self.is_on(destination.network))
            && [self.node, Node::BROADCAST].contains(&destination.node)
    }
}

impl Links {
    /// The link on which `address` is this node's. A router's internal network is its loopback.
    pub fn owner_of(&self, address: IpxAddress) -> Option<LinkId> {
        let mut links = self.carrying(Payload::Ipx);
        let owner =
            links.find(|(_, link)| link.node == address.node && link.is_on(address.network));
        (owner.map(|(id, _)| id)).or((self.internal() == Some(address)).then_some(LOOPBACK))
    }

    /// Whether `address` may turn out to be this node's, once a link has learned its number.
    pub fn may_become_own(&self, address: IpxAddress) -> bool {
        self.carrying(Payload::Ipx).any(|(_, link)| {
            link.learns_network && link.network == NetworkNumber::LOCAL && link.node == address.node
        })
    }

    pub(super) fn internal(&self) -> Option<IpxAddress> {
        Some(self[LOOPBACK].config.address()).filter(|address| address.node == INTERNAL_NODE)
    }

    pub fn address(&self) -> Option<IpxAddress> {
        let links = self.running().chain(self.carrying(Payload::Ipx));
        let mut addresses = self
            .internal()
            .into_iter()
            .chain(links.map(|(_, link)| link.address()));
        addresses.find(|address| is_station(address.node))
    }
}
