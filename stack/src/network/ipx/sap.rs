//! Handles received packets of the Service Advertising Protocol (SAP): answers queries, and learns
//! services from responses.

use std::ops::Bound;

use super::addresses::is_station;
use super::distance_vector::{Candidate, Distance, MAX_ENTRIES, RoutingProtocol};
use super::{Ipx, Received, Service};
use crate::Instant;
use crate::drops::{DropReason, validate};
use crate::link::Links;
use crate::wire::rip::UNREACHABLE;
use crate::wire::sap::{Entry, Message};

/// The most table entries to scan per second for "nearest server" queries. Each query scans the
/// whole table.
const NEAREST_SCAN_LIMIT: u32 = 1_000_000;

impl Ipx {
    pub(super) fn receive_sap(
        &mut self,
        now: Instant,
        links: &mut Links,
        received: &Received,
    ) -> Result<(), DropReason> {
        let requester = received.requester();
        let data = received.data;
        match Message::parse(data).map_err(|error| validate::diagnose_sap(error, data))? {
            Message::Query {
                nearest: false,
                service_type,
            } => {
                self.services
                    .start_dump(received.link, requester, service_type)?;
            }
            // A query for the nearest server, which gets at most one entry as its answer.
            Message::Query { service_type, .. } => {
                let interface = &mut links[received.link];
                let cost = self.services.table.len() as u32;
                if !interface.admit_control(requester.address)
                    || !self.nearest_limiter.take(now, cost, NEAREST_SCAN_LIMIT)
                {
                    return Err(DropReason::RequestOverload);
                }
                if let Some(entry) = self.nearest(received, service_type) {
                    let response = Message::Response {
                        nearest: true,
                        entries: vec![entry],
                    };
                    requester.send::<Service>(interface, &response.emit());
                }
            }
            // A program on this node can advertise its own services, through a raw IPX socket.
            Message::Response { entries, .. } if received.is_from_program() => {
                for entry in entries {
                    self.learn_service_from_program(now, links, received, entry);
                }
            }
            // Learn only from neighbours, whose packets have crossed no router.
            Message::Response { entries, .. } if received.header.hops == 0 => {
                for entry in entries {
                    self.learn_service(now, links, received, entry);
                }
            }
            Message::Response { .. } => {
                let hops = received.header.hops;
                return Err(DropReason::SapForwarded { hops });
            }
        }
        Ok(())
    }

    /// The answer to a "Get Nearest Server" query: of the services that we advertise on the link
    /// from which the query came, the one whose network has the least RIP delay (in ticks). In a
    /// tie, the service with the fewest hops wins.
    fn nearest(&self, received: &Received, service_type: u16) -> Option<Entry> {
        let all = self.services.table.rows(Bound::Unbounded);
        let advertised = all
            .filter(|(service, _)| service.matches_type(service_type))
            .filter_map(|(service, _)| {
                Some(
                    service.entry(
                        self.services
                            .advertised_distance(service, received.link)?
                            .hops,
                    ),
                )
            });
        advertised.min_by_key(|entry| {
            let route = self.routes.rip.table.best(&entry.address.network);
            (
                route.map_or(u16::MAX, |route| route.distance.ticks),
                entry.hops,
            )
        })
    }

    fn learn_service(
        &mut self,
        now: Instant,
        links: &mut Links,
        received: &Received,
        entry: Entry,
    ) {
        let address = entry.address.or_on(links[received.link].config.network);
        // Ignore a service whose address cannot be a single station's, or is this node's own.
        if !is_station(address.node) || links.owner_of(address).is_some() {
            return;
        }
        let service = Service::new(entry.name, entry.service_type, address, entry.socket);
        let is_new = entry.hops < UNREACHABLE && self.services.table.best(&service).is_none();
        let distance = Distance {
            ticks: 0,
            hops: entry.hops,
        };
        let candidate = Candidate::learned(
            now,
            received.link,
            &links[received.link].config,
            received.sender(),
            distance,
        );
        if is_new && self.has_too_many_claims(service.name) {
            self.counters.services_refused += 1;
        } else if self.services.learn(now, service, candidate).is_err() {
            self.counters.services_refused += 1;
            links[received.link].warn(format!(
                "more than {MAX_ENTRIES} services are advertised: new ones are ignored"
            ));
        } else if is_new {
            self.report_name_conflict(now, &mut links[received.link], &service);
        }
    }
}
