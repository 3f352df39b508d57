//! SAP: who offers which service, and which node has a name.

use std::ops::Bound;
use std::time::Duration;

use ipxaddress::{IpxAddress, NetworkNumber};

use super::distance::{Audience, Distance, MAX_ENTRIES, Offer, Subject};
use super::{Heard, Ipx};
use crate::Instant;
use crate::link::Links;
use crate::wire::rip::UNREACHABLE;
use crate::wire::sap::{self, ALL_TYPES, Entry, HOST_TYPE, Message, Name};
use crate::wire::{Malformed, Protocol, ipx};

/// However many programs wait for names, the network is asked this often.
const QUERY_GAP: Duration = Duration::from_millis(500);

/// How long a look-up waits for a name that is not known yet.
pub const NAME_WAIT: Duration = Duration::from_secs(3);

/// A host whose name another claims has this long to show that it is still there.
const CHALLENGE_TIME: Duration = Duration::from_secs(10);

/// A look-up considers no more claims to a name than this.
const MAX_CLAIMS: usize = 64;

/// A service. They sort by name, whatever its letter case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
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
    fn rivals(&self, other: &Self) -> bool {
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
                if let Some(entry) = self
                    .nearest(heard, service_type)
                    .filter(|_| !interface.control.is_full())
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
        if self.services.hear(now, service, offer).is_err() {
            self.counters.services_refused += 1;
            links[heard.link].warn(format!(
                "more than {MAX_ENTRIES} services are advertised: new ones are ignored"
            ));
        } else if let Some(rival) = is_new.then(|| self.rival_of(&service)).flatten() {
            self.counters.name_conflicts += 1;
            links[heard.link].warn(format!(
                "{address} claims the name \"{}\", which {} has: rename one, or settle it in [hosts]",
                service.name, rival.address
            ));
            // The first may have died, and come back with another address.
            if rival.service_type == HOST_TYPE && !self.searches.is_empty() {
                self.services.table.doubt(&rival, now + CHALLENGE_TIME);
                self.ask_for_hosts(now);
            }
        }
    }

    /// The services with a name, each with its place in the order of arrival.
    fn claims(&self, name: Name) -> impl Iterator<Item = (&Service, u64)> {
        let first = Service {
            name: Name::new(&[]),
            ..Service::new(name, 0, IpxAddress::default(), 0)
        };
        let rows = self.services.table.rows(Bound::Included(first));
        rows.take_while(move |(service, _)| service.folded == first.folded)
            .map(|(service, row)| (service, row.serial))
    }

    /// The earliest other node that claims the same name for the same kind of service.
    pub fn rival_of(&self, service: &Service) -> Option<Service> {
        let claims = self.claims(service.name).take(MAX_CLAIMS);
        let is_own = |service| {
            self.services
                .table
                .best(service)
                .is_some_and(|it| it.is_own())
        };
        let rivals = claims
            .filter(|(other, _)| other.rivals(service) && !(is_own(other) && is_own(service)));
        rivals
            .min_by_key(|&(_, serial)| serial)
            .map(|(rival, _)| *rival)
    }

    /// Host names come before other services' names. Among equals the earliest claim holds, so
    /// that a newcomer cannot take over a name in use.
    pub fn resolve(&self, links: &Links, name: &str) -> Option<IpxAddress> {
        let wanted = Name::new(name.as_bytes());
        let claims = self
            .claims(wanted)
            .filter(|_| wanted.as_bytes() == name.as_bytes());
        let reachable =
            claims.filter(|(service, _)| self.routes.to(links, service.address).is_some());
        let best =
            reachable.min_by_key(|&(service, serial)| (service.service_type != HOST_TYPE, serial));
        best.map(|(service, _)| service.address)
    }

    /// Has every link asked for host names, as soon as the last query is old enough.
    pub fn ask_for_hosts(&mut self, now: Instant) {
        let earliest = self.last_query.map_or(now, |last| last + QUERY_GAP);
        self.next_query = Some(earliest.max(now));
    }

    pub(super) fn query(&mut self, now: Instant, links: &mut Links) {
        if self.next_query.take_if(|at| *at <= now).is_some() {
            self.last_query = Some(now);
            for (&link, search) in &self.searches {
                search.ask_for_services(&mut links[link], HOST_TYPE);
            }
        }
    }
}
