//! What a node does when a link comes and goes: finds its routers, its number and its services.

use std::time::Duration;

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::distance::{Audience, Offer};
use super::sap::Service;
use super::{Heard, Ipx, Role};
use crate::Instant;
use crate::link::{Framings, Interface, Links, Neighbour, Payload};
use crate::network::LinkId;
use crate::wire::{rip, sap};

/// How often a link is asked for a router, at doubling intervals from one second. The last comes
/// after a switch has spent its 30 s on spanning tree. From then on, routers' own updates will do.
const PROBES: u32 = 6;

/// A learned number that no router has repeated for this long gives way to another.
const NUMBER_LIFETIME: Duration = Duration::from_secs(180);

/// The search on one link.
pub(super) struct Search {
    probes: u32,
    next_probe: Option<Instant>,
    has_router: bool,
    /// The router that last agreed with the link's number, in which framings, and when. A link that
    /// has been down has none, since it may be plugged in elsewhere now.
    confirmed: Option<(Neighbour, Instant)>,
}

impl Search {
    fn confirm(&mut self, now: Instant, heard: &Heard) {
        let (node, mut framings) = (heard.sender(), heard.neighbour.framings);
        if let Some((earlier, _)) = self.confirmed.filter(|(earlier, _)| earlier.node == node) {
            framings |= earlier.framings;
        }
        self.confirmed = Some((Neighbour { node, framings }, now));
    }

    /// Whether a learned number yields to another: nobody stands by it, or its own router has changed it.
    fn gives_way(&self, now: Instant, heard: &Heard) -> bool {
        self.confirmed.is_none_or(|(router, at)| {
            let is_same =
                router.node == heard.sender() && router.framings.contains(heard.neighbour.framings);
            is_same || now - at > NUMBER_LIFETIME
        })
    }

    /// Until a router has answered, it may be listening in any framing.
    pub fn audience(&self, socket: u16) -> Audience {
        let mut audience = Audience::everyone(socket);
        if !self.has_router {
            audience.neighbour.framings = Framings::all();
        }
        audience
    }

    fn probe(&self, interface: &mut Interface) {
        let everything = rip::Entry {
            network: rip::ALL_NETWORKS,
            hops: u16::MAX,
            ticks: u16::MAX,
        };
        let request = rip::emit(rip::Operation::Request, [everything]);
        (self.audience(rip::SOCKET)).send::<NetworkNumber>(interface, &request);
        self.ask_for_services(interface, sap::ALL_TYPES);
    }

    pub fn ask_for_services(&self, interface: &mut Interface, service_type: u16) {
        let query = sap::Message::Query {
            nearest: false,
            service_type,
        };
        if !interface.control.is_full() {
            (self.audience(sap::SOCKET)).send::<Service>(interface, &query.emit());
        }
    }
}

impl Ipx {
    /// A link has gone up or down, or both.
    pub fn link_changed(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        self.routes.close(link);
        self.services.close(link);
        self.searches.remove(&link);
        if !links[link].is_up() || !links[link].config.carries(Payload::Ipx) {
            return;
        }
        if self.role != Role::Silent {
            let relays = self.internal.is_some() && !links[link].config.is_leaf;
            if relays {
                self.routes.rip.open(now, link, relays);
            }
            self.services.open(now, link, relays);
            let search = Search {
                probes: 0,
                next_probe: Some(now),
                has_router: false,
                confirmed: None,
            };
            self.searches.insert(link, search);
        }
        self.enter_own(now, links, link);
    }

    /// Enters the link's network in the table, and a host's name at its address there.
    pub(super) fn enter_own(&mut self, now: Instant, links: &Links, link: LinkId) {
        let config = &links[link].config;
        if config.network != NetworkNumber::LOCAL {
            self.routes
                .rip
                .enter_own(now, config.network, Offer::own(link, config));
        }
        let is_home = config.is_leaf
            || self
                .internal
                .is_none_or(|internal| internal == config.network);
        if let Some(name) = self.name.filter(|_| is_home) {
            let service = Service::host(name, config.address());
            self.services
                .enter_own(now, service, Offer::own(link, config));
        }
    }

    /// Tells a link's stations that our routes and services are gone.
    pub fn take_leave(&mut self, links: &mut Links, link: LinkId) {
        self.searches.remove(&link);
        self.services.take_leave(link, &mut links[link]);
        self.routes.rip.take_leave(link, &mut links[link]);
    }

    pub(super) fn probe(&mut self, now: Instant, links: &mut Links) {
        for (&link, search) in &mut self.searches {
            if search.next_probe.is_some_and(|at| at <= now) {
                search.probe(&mut links[link]);
                let config = &links[link].config;
                let cannot_route = self.internal.is_some()
                    && config.learns_network
                    && !config.is_leaf
                    && config.network == NetworkNumber::LOCAL;
                if cannot_route && search.probes == 2 {
                    links[link].warn("no other router gives this network a number, so it is not routed: give one with network=".into());
                }
                // A slow line must have time to carry the answer.
                let wait = Duration::from_secs(1).max(rip::TICK * links[link].config.ticks.into());
                search.next_probe =
                    (search.probes + 1 < PROBES).then(|| now + wait * (1 << search.probes));
                search.probes += 1;
            }
        }
    }

    pub(super) fn next_probe(&self) -> Option<Instant> {
        self.searches
            .values()
            .filter_map(|search| search.next_probe)
            .min()
    }

    /// Hears a router say that a link is network `claimed`. Returns whether to believe its routes.
    pub(super) fn check_network(
        &mut self,
        now: Instant,
        links: &mut Links,
        heard: &Heard,
        claimed: NetworkNumber,
    ) -> bool {
        let (link, router) = (heard.link, heard.sender());
        let (own, may_learn) = (
            links[link].config.network,
            links[link].config.learns_network,
        );
        let is_stale =
            (self.searches.get(&link)).is_some_and(|search| search.gives_way(now, heard));
        if ![own, NetworkNumber::LOCAL].contains(&claimed) && claimed < rip::DEFAULT_ROUTE {
            let is_taken = self
                .routes
                .rip
                .table
                .best(&claimed)
                .is_some_and(|it| it.is_own());
            if may_learn && (own == NetworkNumber::LOCAL || is_stale) && !is_taken {
                self.renumber(now, links, link, claimed);
                links[link].inform(format!("this is network {claimed}, says router {router}"));
            } else {
                warn_of_dispute(&mut links[link], heard, claimed, is_taken);
                if own != NetworkNumber::LOCAL {
                    return false;
                }
            }
        }
        if let Some(search) = self.searches.get_mut(&link) {
            // An update that came unasked may be partial, and brings no services.
            if heard.header.destination.node != Node::BROADCAST {
                search.next_probe = None;
            }
            search.has_router = true;
            if claimed == links[link].config.network {
                search.confirm(now, heard);
            }
        }
        true
    }

    /// Connections keep the numbers that they began with, since 0 still means this network.
    fn renumber(&mut self, now: Instant, links: &mut Links, link: LinkId, network: NetworkNumber) {
        let former = std::mem::replace(&mut links[link].config.network, network);
        self.routes
            .rip
            .table
            .withdraw(|_, offer| offer.link == link && offer.is_own());
        let mut moved = Vec::new();
        self.services.table.withdraw(|service, offer| {
            let is_here = offer.link == link && service.address.network == former;
            if is_here && !offer.is_own() {
                let address = IpxAddress {
                    network,
                    ..service.address
                };
                moved.push((
                    Service {
                        address,
                        ..*service
                    },
                    *offer,
                ));
            }
            is_here
        });
        for (service, offer) in moved {
            let _ = self.services.table.offer(now, service, offer);
        }
        self.enter_own(now, links, link);
    }
}

/// `is_taken` says that the node has the network `claimed` on another link.
fn warn_of_dispute(
    interface: &mut Interface,
    heard: &Heard,
    claimed: NetworkNumber,
    is_taken: bool,
) {
    let (config, router) = (&interface.config, heard.sender());
    let remedy = match (is_taken, config.learns_network) {
        (true, _) => "this node has that network elsewhere, so renumber one of them",
        (_, true) => "give all its routers one number",
        (_, false) => "correct network= or the router",
    };
    // NetWare servers often have two framings on one wire, each with its own number.
    let is_auto = config.framing.is_none() && !heard.neighbour.framings.is_empty();
    let hint = match is_auto && !is_taken {
        true => "if each framing has its own network, choose one with frame=; otherwise ",
        false => "",
    };
    let own = config.network;
    interface.warn(format!(
        "router {router} says that this is network {claimed}, not {own}: {hint}{remedy}"
    ));
}
