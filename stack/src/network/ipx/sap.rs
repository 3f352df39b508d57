//! SAP: who offers which service.

use std::ops::Bound;

use super::addresses::is_station;
use super::distance::{Audience, Distance, MAX_ENTRIES, Offer, Subject};
use super::{Heard, Ipx, Service};
use crate::Instant;
use crate::link::Links;
use crate::wire::Malformed;
use crate::wire::rip::UNREACHABLE;
use crate::wire::sap::{Entry, Message};

/// Finding the nearest server looks at every service, so only this many are looked at in a second.
const SEARCH_BUDGET: u32 = 1_000_000;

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
        if !is_station(address.node) || links.owner_of(address).is_some() {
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
