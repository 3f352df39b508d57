//! SAP: who offers which service.

use std::ops::Bound;

use ipxaddress::{IpxAddress, NetworkNumber};

use super::distance::{Audience, Distance, MAX_ENTRIES, Offer, Subject};
use super::{Heard, Ipx};
use crate::Instant;
use crate::link::Links;
use crate::wire::rip::UNREACHABLE;
use crate::wire::sap::{self, ALL_TYPES, Entry, HOST_TYPE, Message, Name};
use crate::wire::{Malformed, Protocol, ipx};

/// Finding the nearest server looks at every service, so only this many are looked at in a second.
const SEARCH_BUDGET: u32 = 1_000_000;

/// A service. They sort by name, whatever its letter case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Service {
    pub(super) folded: Name,
    /// What kind of service it is.
    pub service_type: u16,
    /// The server.
    pub address: IpxAddress,
    /// The socket that it serves on.
    pub socket: u16,
    /// The server's name.
    pub name: Name,
}

impl Service {
    /// The service with these parts.
    pub fn new(name: Name, service_type: u16, address: IpxAddress, socket: u16) -> Self {
        Self {
            folded: name.folded(),
            service_type,
            address,
            socket,
            name,
        }
    }

    pub(super) fn host(name: Name, address: IpxAddress) -> Self {
        Self::new(name, HOST_TYPE, address, Protocol::Tcp.ipx_socket())
    }

    /// Whether two nodes claim one name for one kind of service.
    pub(super) fn rivals(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.address, other.address);
        // A host with several links has one node on all of them, but every router is node 1.
        let is_same_node =
            ours == theirs || (ours.node == theirs.node && ours.node != super::INTERNAL_NODE);
        self.service_type == other.service_type && !is_same_node
    }

    fn entry(&self, hops: u16) -> Entry {
        Entry {
            service_type: self.service_type,
            name: self.name,
            address: self.address,
            socket: self.socket,
            hops,
        }
    }
}

impl Subject for Service {
    const SOCKET: u16 = sap::SOCKET;
    const PACKET_TYPE: u8 = ipx::PACKET_EXCHANGE;
    const PER_PACKET: usize = sap::MAX_ENTRIES;

    fn may_relay(&self) -> bool {
        self.address.network != NetworkNumber::LOCAL
    }

    fn is_of_kind(&self, kind: u16) -> bool {
        [ALL_TYPES, self.service_type].contains(&kind)
    }

    fn emit(services: &[(Self, Distance)]) -> Vec<u8> {
        let entries = services
            .iter()
            .map(|(service, distance)| service.entry(distance.hops));
        let response = Message::Response {
            nearest: false,
            entries: entries.collect(),
        };
        response.emit()
    }
}

impl Ipx {
    pub(super) fn receive_sap(
        &mut self,
        now: Instant,
        links: &mut Links,
        heard: &Heard,
    ) -> Result<(), Malformed> {
        let asker = Audience::sender_of(heard.header, heard.neighbour);
        match Message::parse(heard.data)? {
            Message::Query {
                nearest: false,
                service_type,
            } => {
                self.services.recite(heard.link, asker, service_type);
            }
            Message::Query { service_type, .. } => {
                let interface = &mut links[heard.link];
                let cost = self.services.table.len() as u32;
                if !interface.control.is_full()
                    && self.searches_for_nearest.take(now, cost, SEARCH_BUDGET)
                    && let Some(entry) = self.nearest(heard, service_type)
                {
                    let response = Message::Response {
                        nearest: true,
                        entries: vec![entry],
                    };
                    asker.send::<Service>(interface, &response.emit());
                }
            }
            Message::Response { entries, .. } if heard.header.hops == 0 => {
                for entry in entries {
                    self.learn_service(now, links, heard, entry);
                }
            }
            Message::Response { .. } => {}
        }
        Ok(())
    }

    fn nearest(&self, heard: &Heard, service_type: u16) -> Option<Entry> {
        let all = self.services.table.rows(Bound::Unbounded);
        let offered = all
            .filter(|(service, _)| service.is_of_kind(service_type))
            .filter_map(|(service, _)| {
                Some(service.entry(self.services.says(service, heard.link)?.hops))
            });
        offered.min_by_key(|entry| {
            let route = self.routes.rip.table.best(&entry.address.network);
            (
                route.map_or(u16::MAX, |route| route.distance.ticks),
                entry.hops,
            )
        })
    }

    fn learn_service(&mut self, now: Instant, links: &mut Links, heard: &Heard, entry: Entry) {
        let address = entry.address.or_on(links[heard.link].config.network);
        if !super::is_station(address.node) || links.owner_of(address).is_some() {
            return;
        }
        let service = Service::new(entry.name, entry.service_type, address, entry.socket);
        let is_new = entry.hops < UNREACHABLE && self.services.table.best(&service).is_none();
        let distance = Distance {
            ticks: 0,
            hops: entry.hops,
        };
        let offer = Offer::heard(
            now,
            heard.link,
            &links[heard.link].config,
            heard.sender(),
            distance,
        );
        if is_new && self.is_overclaimed(service.name) {
            self.counters.services_refused += 1;
        } else if self.services.hear(now, service, offer).is_err() {
            self.counters.services_refused += 1;
            links[heard.link].warn(format!(
                "more than {MAX_ENTRIES} services are advertised: new ones are ignored"
            ));
        } else if is_new {
            self.challenge_rival(now, &mut links[heard.link], &service);
        }
    }
}
