//! Lists the RIP (route) and SAP (service) tables, for status commands.

use std::ops::Bound;

use ipxaddress::{NetworkNumber, Node};

use super::distance_vector::Candidate;
use super::{Ipx, Service};
use crate::Instant;
use crate::link::LOOPBACK;
use crate::network::LinkId;

/// The best route to a network or a service.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RouteEntry {
    /// The link, or `None` for a router's internal (virtual) network, or for a route that a program
    /// on this node, such as a NetWare server, advertises by RIP.
    pub link: Option<LinkId>,
    /// The neighbour that advertised the route, or `None` for our own network or service. For a
    /// route that a program on this node advertises, it is our own node address.
    pub via: Option<Node>,
    /// The advertised hop count.
    pub hops: u16,
    /// The advertised delay, in ticks of 1/18 second. SAP does not advertise a delay.
    pub ticks: u16,
    /// The time at which the route expires, unless it is advertised again. It is `None` for our own
    /// networks and services, which never expire. A program's route does expire.
    pub expires: Option<Instant>,
}

impl From<Candidate> for RouteEntry {
    fn from(candidate: Candidate) -> Self {
        Self {
            link: Some(candidate.link).filter(|&link| link != LOOPBACK),
            via: candidate.from,
            hops: candidate.distance.hops,
            ticks: candidate.distance.ticks,
            expires: candidate.expires,
        }
    }
}

impl Ipx {
    /// The best route to each network, in numerical order. To continue a listing, pass the last
    /// network of the previous part as `after`.
    pub fn list_routes(
        &self,
        after: Option<NetworkNumber>,
    ) -> impl Iterator<Item = (NetworkNumber, RouteEntry)> {
        let rows = self
            .routes
            .rip
            .table
            .rows(after.map_or(Bound::Unbounded, Bound::Excluded));
        rows.map(|(network, row)| (*network, row.best().into()))
    }

    /// The best route to each service, in order of name. To continue a listing, pass the last
    /// service of the previous part as `after`.
    pub fn list_services(
        &self,
        after: Option<Service>,
    ) -> impl Iterator<Item = (Service, RouteEntry)> {
        let rows = self
            .services
            .table
            .rows(after.map_or(Bound::Unbounded, Bound::Excluded));
        rows.map(|(service, row)| (*service, row.best().into()))
    }
}
