//! The front door's calls on routes, services and names.

use ipxaddress::{IpxAddress, NetworkNumber};

use super::Stack;
use crate::network::LinkId;
use crate::{Instant, RouteEntry, Service};

impl Stack {
    /// The IPX address that the node goes by: a router's internal one, or else its first link's.
    pub fn address(&self) -> Option<IpxAddress> {
        self.layers.links.address()
    }

    /// Whether a network is attached, or a router leads to it.
    pub fn has_route(&self, network: NetworkNumber) -> bool {
        self.layers.ipx.routes.knows(network)
    }

    /// The RIP table in order, from the start or from behind one entry.
    pub fn routes(
        &self,
        after: Option<NetworkNumber>,
    ) -> impl Iterator<Item = (NetworkNumber, RouteEntry)> {
        self.layers.ipx.list_routes(after)
    }

    /// The SAP table, likewise.
    pub fn services(&self, after: Option<Service>) -> impl Iterator<Item = (Service, RouteEntry)> {
        self.layers.ipx.list_services(after)
    }

    /// Whether another node claims the same name for the same kind of service.
    pub fn has_name_conflict(&self, service: &Service) -> bool {
        self.layers.ipx.conflicting_service(service).is_some()
    }

    /// The node that advertises `name`, in any letter case, if there is a way to it.
    pub fn resolve(&self, name: &str) -> Option<IpxAddress> {
        self.layers.ipx.resolve(&self.layers.links, name)
    }

    /// Asks the neighbours for host names. Any number of calls make at most two queries a second.
    pub fn ask_for_hosts(&mut self, now: Instant) {
        self.layers.ipx.ask_for_hosts(now);
    }

    /// Queues word that the node's routes and services are gone, for a link that is about to be
    /// removed. Transmit once more before that.
    pub fn withdraw_routes(&mut self, link: LinkId) {
        self.layers
            .ipx
            .withdraw_routes(&mut self.layers.links, link);
    }
}
