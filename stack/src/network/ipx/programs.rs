//! RIP (route) and SAP (service) advertisements between the node and its own programs.
//!
//! A program such as a NetWare server sends RIP and SAP through a raw IPX socket. The node treats
//! it as a neighbour on the loopback link: it answers the program's queries from its whole table
//! of routes or services, and learns what the program advertises. `rip.rs` and `sap.rs` parse the
//! packets and answer the queries. This file has the rules for learning, which differ from those
//! for a real neighbour.

use ipxaddress::NetworkNumber;

use super::addresses::is_station;
use super::distance_vector::{Candidate, Distance};
use super::{Ipx, Received, Service};
use crate::Instant;
use crate::link::{Direction, Discarded, LOOPBACK, Links};
use crate::wire::ipx::Header;
use crate::wire::rip::{ALL_NETWORKS, UNREACHABLE};
use crate::wire::{rip, sap};

impl Ipx {
    /// Processes a packet that a program has sent to this node, or broadcast on one of its
    /// networks, if it is for RIP or SAP.
    ///
    /// This is called when the program sends the packet, and not when the packet arrives from the
    /// loopback link. The loopback link also carries the node's own answers to a program that has
    /// bound RIP's or SAP's socket number, and those could not be told apart from the program's
    /// packets.
    pub fn receive_from_program(
        &mut self,
        now: Instant,
        links: &mut Links,
        header: &Header,
        data: &[u8],
    ) {
        let received = Received {
            link: LOOPBACK,
            neighbour: header.source.node.into(),
            header,
            data,
        };
        let outcome = match header.destination_socket {
            rip::SOCKET => self.receive_rip(now, links, &received),
            sap::SOCKET => self.receive_sap(now, links, &received),
            _ => Ok(()),
        };
        if let Err(reason) = outcome {
            let what = Discarded::between_hosts(header.source, header.destination);
            links.discard(Direction::In, reason, what);
        }
    }

    /// Learns a route that a program advertises. The node advertises the route to its neighbours,
    /// but routes no packet by it, because it belongs to no real link.
    pub(super) fn learn_route_from_program(
        &mut self,
        now: Instant,
        links: &Links,
        received: &Received,
        entry: rip::Entry,
    ) {
        if [NetworkNumber::LOCAL, ALL_NETWORKS].contains(&entry.network) {
            return;
        }
        let (config, distance) = (&links[LOOPBACK].config, distance(entry.hops, entry.ticks));
        let candidate = Candidate::of_program(now, LOOPBACK, config, received.sender(), distance);
        let rip = &mut self.routes.rip;
        let learned = rip.learn_from_program(now, entry.network, candidate);
        self.counters.routes_refused += u64::from(learned.is_err());
    }

    /// Learns a service that a program advertises. If the service's address is one of the node's
    /// own, the entry is filed under the link that has that address. Otherwise it is filed under
    /// the link that has the packet's source address. The entry is ignored if neither address is
    /// the node's own, or if the service's node address is zero or the broadcast address.
    pub(super) fn learn_service_from_program(
        &mut self,
        now: Instant,
        links: &Links,
        received: &Received,
        entry: sap::Entry,
    ) {
        let source = received.header.source;
        let address = entry.address.or_on(source.network);
        let link = links.owner_of(address).or_else(|| links.owner_of(source));
        let Some(link) = link.filter(|_| is_station(address.node)) else {
            return;
        };
        let service = Service::new(entry.name, entry.service_type, address, entry.socket);
        let (config, distance) = (&links[link].config, distance(entry.hops, 0));
        let candidate = Candidate::of_program(now, link, config, received.sender(), distance);
        let is_new = entry.hops < UNREACHABLE && self.services.table.best(&service).is_none();
        let is_refused = (is_new && self.has_too_many_claims(service.name))
            || (self.services.learn_from_program(now, service, candidate)).is_err();
        self.counters.services_refused += u64::from(is_refused);
    }
}

/// The distance to store for what a program advertises. The program's hops and ticks already
/// include this node, and the node adds one of each when it advertises the entry. So subtract one
/// here, and neighbours get the same distance from the node as from the program.
fn distance(hops: u16, ticks: u16) -> Distance {
    Distance {
        ticks: ticks.saturating_sub(1),
        hops: match hops {
            UNREACHABLE.. => UNREACHABLE,
            _ => hops.saturating_sub(1),
        },
    }
}
