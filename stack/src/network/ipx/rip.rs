//! RIP: which router leads to each network, and what number our own have.

use ipxaddress::NetworkNumber;

use super::distance::{Audience, Distance, MAX_ENTRIES, Offer, Subject, respond};
use super::{Heard, Ipx};
use crate::Instant;
use crate::link::{Links, Medium};
use crate::wire::Malformed;
use crate::wire::rip::{self, ALL_NETWORKS, Entry, Operation, UNREACHABLE};
use crate::wire::sap::ALL_TYPES;

impl Subject for NetworkNumber {
    const SOCKET: u16 = rip::SOCKET;
    const PACKET_TYPE: u8 = rip::PACKET_TYPE;
    const PER_PACKET: usize = rip::MAX_ENTRIES;

    fn may_relay(&self) -> bool {
        true
    }

    fn is_of_kind(&self, _: u16) -> bool {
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
        heard: &Heard,
    ) -> Result<(), Malformed> {
        let (operation, entries) = rip::parse(heard.data)?;
        match operation {
            Operation::Request => self.answer_rip(links, heard, entries),
            Operation::Response if heard.header.hops == 0 => {
                if self.check_network(now, links, heard, claimed_network(links, heard)) {
                    entries.for_each(|entry| self.learn_route(now, links, heard, entry));
                }
            }
            // Only a neighbour can be a next hop.
            Operation::Response => {}
        }
        Ok(())
    }

    fn answer_rip(
        &mut self,
        links: &mut Links,
        heard: &Heard,
        entries: impl Iterator<Item = Entry> + Clone,
    ) {
        let (rip, interface) = (&mut self.routes.rip, &mut links[heard.link]);
        let asker = Audience::sender_of(heard.header, heard.neighbour);
        if entries.clone().any(|entry| entry.network == ALL_NETWORKS) {
            return rip.recite(heard.link, asker, ALL_TYPES);
        }
        let is_router = self.internal.is_some() && !interface.config.is_leaf;
        let distance = |network| match network == interface.config.network && is_router {
            // A station may ask this to check its own number.
            true => Some(Distance { ticks: 0, hops: 1 }),
            false => rip.says(&network, heard.link),
        };
        let known = entries.filter_map(|Entry { network, .. }| Some((network, distance(network)?)));
        let known = known.take(rip::MAX_ENTRIES).collect();
        if !interface.control.is_full() {
            respond(interface, asker, known);
        }
    }

    fn learn_route(&mut self, now: Instant, links: &mut Links, heard: &Heard, entry: Entry) {
        let Entry {
            network,
            hops,
            ticks,
        } = entry;
        if [NetworkNumber::LOCAL, ALL_NETWORKS].contains(&network) {
            return;
        }
        let (router, interface) = (heard.sender(), &mut links[heard.link]);
        if Some(network) == self.internal && hops <= 1 {
            interface.warn(format!(
                "router {router} has network {network} too: give this node another --internal-network"
            ));
        }
        if hops >= UNREACHABLE {
            self.routes.forget_heard(network, heard.link, router);
        }
        let offer = Offer::heard(
            now,
            heard.link,
            &interface.config,
            router,
            Distance { ticks, hops },
        );
        if self.routes.rip.hear(now, network, offer).is_err() {
            self.counters.routes_refused += 1;
            interface.warn(format!(
                "more than {MAX_ENTRIES} networks are advertised: new ones are ignored"
            ));
        }
    }
}

/// The number that a router gives the link which its packet came by.
fn claimed_network(links: &Links, heard: &Heard) -> NetworkNumber {
    let is_ethernet = links[heard.link].config.medium == Medium::Ethernet;
    // Some servers send from their internal network.
    let is_internal = is_ethernet && heard.header.source.node != heard.neighbour.node;
    match heard.header.source.network {
        network if network != NetworkNumber::LOCAL && !is_internal => network,
        _ => heard.header.destination.network,
    }
}
