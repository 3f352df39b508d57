//! The methods of [`Stack`] for routes, services and host names. Routes come from IPX's Routing
//! Information Protocol (RIP). Services and names come from the Service Advertising Protocol (SAP).

use ipxaddress::{IpxAddress, NetworkNumber};

use super::Stack;
use crate::network::LinkId;
use crate::{Instant, RouteEntry, Service, StaticService};

impl Stack {
    /// The node's primary IPX address. For a router, this is its address on its internal network, a
    /// virtual network that depends on no link. Otherwise it is the address of the first link,
    /// preferring links that are up.
    pub fn address(&self) -> Option<IpxAddress> {
        self.layers.links.primary_address()
    }

    /// The node's address on `network`, if `network` is the node's internal network or belongs to a
    /// link that is up.
    pub fn address_on(&self, network: NetworkNumber) -> Option<IpxAddress> {
        self.layers.links.address_on(network)
    }

    /// Whether a network is directly attached, or RIP has a route to it. The default route does not
    /// count.
    pub fn has_route(&self, network: NetworkNumber) -> bool {
        self.layers.ipx.routes.has_rip_route(network)
    }

    /// Whether RIP has a route to `network` through the neighbour `router`. If `router` is this
    /// node, any route will do.
    pub fn has_route_via(&self, network: NetworkNumber, router: IpxAddress) -> bool {
        (self.layers.ipx.routes).has_route_via(&self.layers.links, network, router)
    }

    /// The RIP table in order, starting after the entry `after` if one is given.
    pub fn routes(
        &self,
        after: Option<NetworkNumber>,
    ) -> impl Iterator<Item = (NetworkNumber, RouteEntry)> {
        self.layers.ipx.list_routes(after)
    }

    /// The SAP table in order, starting after the entry `after` if one is given.
    pub fn services(&self, after: Option<Service>) -> impl Iterator<Item = (Service, RouteEntry)> {
        self.layers.ipx.list_services(after)
    }

    /// Whether another node advertises a service with the same name and type as `service`.
    pub fn has_name_conflict(&self, service: &Service) -> bool {
        self.layers.ipx.conflicting_service(service).is_some()
    }

    /// The address of the node that advertises `name`, in any letter case, if there is a route to
    /// it. The name of any service matches. If several do, a host name is preferred, and then the
    /// name that was advertised first.
    pub fn resolve(&self, name: &str) -> Option<IpxAddress> {
        self.layers.ipx.resolve(&self.layers.links, name)
    }

    /// Schedules a SAP query for host names on each link that runs SAP. However often this is
    /// called, it causes at most two queries a second on a link.
    pub fn ask_for_hosts(&mut self, now: Instant) {
        self.layers.ipx.ask_for_hosts(now);
    }

    /// Replaces the services that the node advertises at its own address. This does not affect the
    /// advertisement of its host name.
    pub fn set_static_services(&mut self, now: Instant, services: &[StaticService]) {
        (self.layers.ipx).set_static_services(now, &self.layers.links, services);
    }

    /// Starts to advertise our routes and services as unreachable, on each link where that takes
    /// several packets. Call this before the node stops, and keep polling while
    /// [`is_withdrawing`](Self::is_withdrawing) is true, because the packets are paced so that slow
    /// stations can keep up. A withdrawal that fits one packet is left to
    /// [`withdraw_routes`](Self::withdraw_routes).
    pub fn start_withdrawal(&mut self) {
        self.layers.ipx.start_withdrawal();
    }

    /// Whether [`start_withdrawal`](Self::start_withdrawal) has packets left to send.
    pub fn is_withdrawing(&self) -> bool {
        self.layers.ipx.is_withdrawing()
    }

    /// Queues updates that withdraw our routes and services from a link that is about to be
    /// removed. Call [`transmit`](Self::transmit) once more before removing it.
    pub fn withdraw_routes(&mut self, link: LinkId) {
        self.layers
            .ipx
            .withdraw_routes(&mut self.layers.links, link);
    }
}
