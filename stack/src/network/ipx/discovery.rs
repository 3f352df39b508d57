//! Starts and stops RIP and SAP as links go up and down, and learns each link's network number.
//!
//! RIP advertises IPX's routes, and SAP its named services. A router also has an *internal
//! network*: a virtual one, which gives it an address that does not depend on any link. On a *leaf
//! link*, a router acts as a host: it forwards nothing to or from that link.

use ipxaddress::{IpxAddress, NetworkNumber};

use super::distance_vector::{Audience, Candidate};
use super::{Ipx, Received, Role, RouterSearch, Service, StaticService};
use crate::Instant;
use crate::link::{Interface, LOOPBACK, LinkId, Links, Payload};
use crate::wire::rip;

/// A router warns that a link has no network number after this many probes (broadcast requests for
/// a router) have not found one.
const PROBES_BEFORE_WARNING: u32 = 2;

impl Ipx {
    /// Stops RIP and SAP on a link whose state has changed, and starts them afresh if it is now up.
    /// The link may have gone both down and up since the last call.
    pub fn link_changed(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        self.routes.remove_link(link);
        self.services.remove_link(link);
        self.searches.remove(&link);
        if !links[link].is_up() || !links[link].config.carries(Payload::Ipx) {
            return;
        }
        if self.role != Role::Silent {
            // A host, or a router on a leaf link, advertises no routes, and only its own services.
            let relays = self.internal_network.is_some() && !links[link].config.is_leaf;
            let audience = match relays {
                true => Audience::NeighboursOfRouter,
                false => Audience::NeighboursOfHost,
            };
            if relays {
                self.routes.rip.add_link(now, link, audience);
            }
            self.services.add_link(now, link, audience);
            self.searches.insert(link, RouterSearch::new(now));
        }
        self.add_own(now, links, link);
    }

    /// Adds the link's network to the RIP table, and our services on the link to the SAP table.
    pub(super) fn add_own(&mut self, now: Instant, links: &Links, link: LinkId) {
        let config = &links[link].config;
        if config.network != NetworkNumber::LOCAL {
            self.routes
                .rip
                .add_own(now, config.network, Candidate::own(link, config));
        }
        self.update_own_services(now, links, link);
    }

    /// Replaces the services that the node advertises besides its host name.
    pub fn set_static_services(&mut self, now: Instant, links: &Links, new: &[StaticService]) {
        self.static_services = new.into();
        let internal = self.internal_network.map(|_| LOOPBACK);
        for link in links.running().map(|(link, _)| link).chain(internal) {
            self.update_own_services(now, links, link);
        }
    }

    /// Advertises our host name and static services at our address on a link. A router advertises
    /// them only at its internal address and on each [leaf link](crate::LinkConfig::is_leaf),
    /// where it acts as a host.
    fn update_own_services(&mut self, now: Instant, links: &Links, link: LinkId) {
        let config = &links[link].config;
        let is_advertised_here = config.is_leaf
            || self
                .internal_network
                .is_none_or(|internal| internal == config.network);
        if is_advertised_here {
            let address = config.address();
            let host = self.name.map(|name| Service::host(name, address));
            let others = (self.static_services.iter())
                .map(|it| Service::new(it.name, it.service_type, address, it.socket));
            let services = host.into_iter().chain(others).collect();
            (self.services).replace_own(now, services, Candidate::own(link, config));
        }
    }

    /// Starts to advertise our routes and services as unreachable, before the node stops. This
    /// covers only the links on which the withdrawal takes several packets, which are paced as in
    /// any update. [`Ipx::withdraw_routes`] later sends whatever remains, without pauses.
    pub fn start_withdrawal(&mut self) {
        self.services.start_withdrawal();
        self.routes.rip.start_withdrawal();
    }

    /// Whether [`Ipx::start_withdrawal`] has packets left to send.
    pub fn is_withdrawing(&self) -> bool {
        self.services.is_withdrawing() || self.routes.rip.is_withdrawing()
    }

    /// Advertises all our routes and services as unreachable on a link, and stops further updates
    /// on it.
    pub fn withdraw_routes(&mut self, links: &mut Links, link: LinkId) {
        self.searches.remove(&link);
        self.services.withdraw_routes(link, &mut links[link]);
        self.routes.rip.withdraw_routes(link, &mut links[link]);
    }

    /// Sends the probes (RIP and SAP requests that look for a router) that are due.
    pub(super) fn send_probes(&mut self, now: Instant, links: &mut Links) {
        for (&link, search) in &mut self.searches {
            let earlier_probes = search.poll(now, &mut links[link]);
            let config = &links[link].config;
            let cannot_route = self.internal_network.is_some()
                && config.learns_network
                && !config.is_leaf
                && config.network == NetworkNumber::LOCAL;
            if cannot_route && earlier_probes == Some(PROBES_BEFORE_WARNING) {
                links[link].warn("no other router gives this network a number, so it is not routed: give one with network=".into());
            }
        }
    }

    pub(super) fn next_probe(&self) -> Option<Instant> {
        self.searches
            .values()
            .filter_map(RouterSearch::deadline)
            .min()
    }

    /// Handles a router's claim that the link's network number is `claimed`: adopts the number, or
    /// warns of a mismatch. Returns whether to accept the router's routes. The result is `false`
    /// only if the link already has a different number, and keeps it.
    pub(super) fn check_network(
        &mut self,
        now: Instant,
        links: &mut Links,
        received: &Received,
        claimed: NetworkNumber,
    ) -> bool {
        let (link, router) = (received.link, received.sender());
        let (own, may_learn) = (
            links[link].config.network,
            links[link].config.learns_network,
        );
        let may_renumber =
            (self.searches.get(&link)).is_some_and(|search| search.may_renumber(now, received));
        // The numbers from `DEFAULT_ROUTE` up are reserved, and no network has one.
        if ![own, NetworkNumber::LOCAL].contains(&claimed) && claimed < rip::DEFAULT_ROUTE {
            // Another of our links, or our internal network, may already have this number.
            let is_taken = self
                .routes
                .rip
                .table
                .best(&claimed)
                .is_some_and(|it| it.is_own());
            if may_learn && (own == NetworkNumber::LOCAL || may_renumber) && !is_taken {
                self.renumber(now, links, link, claimed);
                links[link].inform(format!("this is network {claimed}, says router {router}"));
            } else {
                warn_of_mismatch(&mut links[link], received, claimed, is_taken);
                if own != NetworkNumber::LOCAL {
                    return false;
                }
            }
        }
        if let Some(search) = self.searches.get_mut(&link) {
            search.on_response(now, received, claimed == links[link].config.network);
        }
        true
    }

    /// Changes a link's network number, and moves its table entries to the new number. Open
    /// connections keep their original addresses. Those that started on network 0 still work,
    /// because 0 always means this network.
    fn renumber(&mut self, now: Instant, links: &mut Links, link: LinkId, network: NetworkNumber) {
        let former = std::mem::replace(&mut links[link].config.network, network);
        self.routes
            .rip
            .table
            .remove_where(|_, candidate| candidate.link == link && candidate.is_own());
        // A service's address is part of its key. So remove the services on the old number, and add
        // the learned ones again with the new number. `add_own` restores our own.
        let mut moved = Vec::new();
        self.services.table.remove_where(|service, candidate| {
            let is_here = candidate.link == link && service.address.network == former;
            if is_here && !candidate.is_own() {
                let address = IpxAddress {
                    network,
                    ..service.address
                };
                moved.push((
                    Service {
                        address,
                        ..*service
                    },
                    *candidate,
                ));
            }
            is_here
        });
        for (service, candidate) in moved {
            // Any service that no longer fits the table is learned again from a later update.
            let _ = self.services.table.update(now, service, candidate);
        }
        self.add_own(now, links, link);
    }
}

/// Warns that a router disagrees about the link's network number. `is_taken` means that another of
/// our links, or our internal network, already has the number `claimed`.
fn warn_of_mismatch(
    interface: &mut Interface,
    received: &Received,
    claimed: NetworkNumber,
    is_taken: bool,
) {
    let (config, router) = (&interface.config, received.sender());
    let remedy = match (is_taken, config.learns_network) {
        (true, _) => "this node has that network elsewhere, so renumber one of them",
        (_, true) => "give all its routers one number",
        (_, false) => "correct network= or the router",
    };
    // NetWare servers often have two framings on one wire, each with its own number.
    let is_auto = config.framing.is_none() && !received.neighbour.framings.is_empty();
    let hint = match is_auto && !is_taken {
        true => "if each framing has its own network, choose one with frame=; otherwise ",
        false => "",
    };
    let own = config.network;
    interface.warn(format!(
        "router {router} says that this is network {claimed}, not {own}: {hint}{remedy}"
    ));
}
