//! The tables of routes and services, for people to look at.

use std::ops::Bound;

use ipxaddress::{NetworkNumber, Node};

use super::distance_vector::Candidate;
use super::{Ipx, Service};
use crate::Instant;
use crate::link::LOOPBACK;
use crate::network::LinkId;

/// The best way to a network or a service.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RouteEntry {
    /// The link, or `None` for a router's internal network.
    pub link: Option<LinkId>,
    /// The neighbour that advertised it, or `None` if it is the node's own.
    pub via: Option<Node>,
    /// The hops, as advertised.
    pub hops: u16,
    /// The delay, as advertised. Services have none.
    pub ticks: u16,
    /// When it goes, unless it is advertised again.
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
