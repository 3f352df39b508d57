//! Handles received packets of IPX's Routing Information Protocol (RIP): answers requests, and
//! learns routes from responses.

use ipxaddress::NetworkNumber;

use super::distance_vector::{Candidate, Distance, MAX_ENTRIES, RoutingProtocol, respond};
use super::{Ipx, Received};
use crate::Instant;
use crate::drops::{DropReason, validate};
use crate::link::{Links, Medium};
use crate::wire::rip::{self, ALL_NETWORKS, Entry, Operation, UNREACHABLE};
use crate::wire::sap::ALL_TYPES;

impl RoutingProtocol for NetworkNumber {
    const SOCKET: u16 = rip::SOCKET;
    const PACKET_TYPE: u8 = rip::PACKET_TYPE;
    const PER_PACKET: usize = rip::MAX_ENTRIES;

    fn may_relay(&self) -> bool {
        true
    }

    fn matches_type(&self, _: u16) -> bool {
        true
    }

    fn emit(entries: &[(Self, Distance)]) -> Vec<u8> {
        let entry = |&(network, Distance { ticks, hops })| Entry {
            network,
            hops,
            ticks,
        };
        rip::emit(Operation::Response, entries.iter().map(entry))
    }
}

impl Ipx {
    pub(super) fn receive_rip(
        &mut self,
        now: Instant,
        links: &mut Links,
        received: &Received,
    ) -> Result<(), DropReason> {
        let (data, hops) = (received.data, received.header.hops);
        let (operation, entries) =
            rip::parse(data).map_err(|error| validate::diagnose_rip(error, data))?;
        if operation == Operation::Request {
            return self.answer_rip(links, received, entries);
        } else if received.is_from_program() {
            entries.for_each(|entry| self.learn_route_from_program(now, links, received, entry));
            return Ok(());
        } else if hops > 0 {
            return Err(DropReason::RipForwarded { hops });
        }
        let stated = claimed_network(links, received);
        if !self.check_network(now, links, received, stated) {
            let own = links[received.link].config.network;
            return Err(DropReason::RipOtherNetwork { stated, own });
        }
        entries.for_each(|entry| self.learn_route(now, links, received, entry));
        Ok(())
    }

    fn answer_rip(
        &mut self,
        links: &mut Links,
        received: &Received,
        entries: impl Iterator<Item = Entry> + Clone,
    ) -> Result<(), DropReason> {
        let (rip, interface) = (&mut self.routes.rip, &mut links[received.link]);
        let requester = received.requester();
        if entries.clone().any(|entry| entry.network == ALL_NETWORKS) {
            // `start_dump` also serves SAP, so it takes a service type, which RIP ignores.
            return rip.start_dump(received.link, requester, ALL_TYPES);
        }
        let is_router = self.internal_network.is_some() && !interface.config.is_leaf;
        let distance = |network| match network == interface.config.network && is_router {
            // Our updates never advertise a network on its own link (split horizon). But answer a
            // request for it, because a station may ask in order to check its network number.
            true => Some(Distance { ticks: 0, hops: 1 }),
            false => rip.advertised_distance(&network, received.link),
        };
        let known = entries.filter_map(|Entry { network, .. }| Some((network, distance(network)?)));
        let known = known.take(rip::MAX_ENTRIES).collect();
        if !interface.admit_control(requester.address) {
            return Err(DropReason::RequestOverload);
        }
        respond(interface, requester, known);
        Ok(())
    }

    fn learn_route(&mut self, now: Instant, links: &mut Links, received: &Received, entry: Entry) {
        let Entry {
            network,
            hops,
            ticks,
        } = entry;
        if [NetworkNumber::LOCAL, ALL_NETWORKS].contains(&network) {
            return;
        }
        let (router, interface) = (received.sender(), &mut links[received.link]);
        // Warn if another router uses our internal network's number. At one hop, that router is
        // attached to the network itself, and is not just repeating our route.
        if Some(network) == self.internal_network && hops <= 1 {
            interface.warn(format!(
                "router {router} has network {network} too: give this node another --internal-network"
            ));
        }
        if hops >= UNREACHABLE {
            self.routes
                .forget_return_router(network, received.link, router);
        }
        let candidate = Candidate::learned(
            now,
            received.link,
            &interface.config,
            router,
            Distance { ticks, hops },
        );
        if self.routes.rip.learn(now, network, candidate).is_err() {
            self.counters.routes_refused += 1;
            interface.warn(format!(
                "more than {MAX_ENTRIES} networks are advertised: new ones are ignored"
            ));
        }
    }
}

/// The network number that the sending router believes this link to have. That is the packet's
/// source network, unless the source network is 0 or the router's internal one. Then it is the
/// destination network.
fn claimed_network(links: &Links, received: &Received) -> NetworkNumber {
    let is_ethernet = links[received.link].config.medium == Medium::Ethernet;
    // Some servers send RIP from their address on their internal (virtual) network, which is not
    // the link's network. The source node in the IPX header then differs from the frame's source
    // MAC address.
    let is_internal = is_ethernet && received.header.source.node != received.neighbour.node;
    match received.header.source.network {
        network if network != NetworkNumber::LOCAL && !is_internal => network,
        _ => received.header.destination.network,
    }
}
