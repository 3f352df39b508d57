//! Resolves host names from the table of services that SAP (the Service Advertising Protocol)
//! maintains, and handles two nodes that claim (advertise) the same name.

use std::ops::Bound;
use std::time::Duration;

use ipxaddress::IpxAddress;

use super::{Ipx, Service};
use crate::Instant;
use crate::link::{Interface, Links};
use crate::wire::sap::{HOST_TYPE, Name};

/// The minimum time between SAP queries for host names, however many programs are waiting.
const MIN_QUERY_INTERVAL: Duration = Duration::from_millis(500);

/// How long a look-up waits for a name that is not known yet.
pub const NAME_WAIT: Duration = Duration::from_secs(3);

/// When a second node claims a host's name, the first host's entry expires after this time unless
/// it is advertised again.
const CONFLICT_TIMEOUT: Duration = Duration::from_secs(10);

/// The most services that may have the same name. The limit keeps a look-up cheap.
const MAX_CLAIMS: usize = 64;

impl Ipx {
    /// Whether the table already has [`MAX_CLAIMS`] services with this name.
    pub(super) fn has_too_many_claims(&self, name: Name) -> bool {
        self.claims(name).count() >= MAX_CLAIMS
    }

    /// Warns if a new service has the same name and type as another node's.
    pub(super) fn report_name_conflict(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        service: &Service,
    ) {
        let Some(other) = self.conflicting_service(service) else {
            return;
        };
        self.counters.name_conflicts += 1;
        interface.warn(format!(
            "{} claims the name \"{}\", which {} has: rename one, or give the right address in [hosts]",
            service.address, service.name, other.address
        ));
        // The conflict may be one host that has restarted with a new address. So query again, and
        // let the old entry expire soon unless its host replies. `searches` has an entry for each
        // link that runs SAP, so if it is empty we cannot query.
        if other.service_type == HOST_TYPE && !self.searches.is_empty() {
            self.services
                .table
                .expire_by(&other, now + CONFLICT_TIMEOUT);
            self.ask_for_hosts(now);
        }
    }

    /// The services with this name in any letter case, each with a serial number that gives their
    /// order of arrival.
    fn claims(&self, name: Name) -> impl Iterator<Item = (&Service, u64)> {
        // The lowest possible key with this upper-case name, from which to scan the sorted table.
        let first = Service {
            name: Name::new(&[]),
            ..Service::new(name, 0, IpxAddress::default(), 0)
        };
        let rows = self.services.table.rows(Bound::Included(first));
        rows.take_while(move |(service, _)| service.uppercase == first.uppercase)
            .map(|(service, row)| (service, row.serial))
    }

    /// The earliest service of another node that has the same name and type as `service`. Two of
    /// our own services never conflict, though their node addresses differ between links.
    pub fn conflicting_service(&self, service: &Service) -> Option<Service> {
        let claims = self.claims(service.name);
        let is_own = |service| {
            self.services
                .table
                .best(service)
                .is_some_and(|it| it.is_own())
        };
        let conflicts = claims.filter(|(other, _)| {
            other.conflicts_with(service) && !(is_own(other) && is_own(service))
        });
        conflicts
            .min_by_key(|&(_, serial)| serial)
            .map(|(other, _)| *other)
    }

    /// Looks up the address of a reachable node by name. Host names take precedence over other
    /// services' names. Then the earliest claim wins, so that a new node cannot take over a name in
    /// use.
    pub fn resolve(&self, links: &Links, name: &str) -> Option<IpxAddress> {
        // `Name::new` shortens a name that SAP cannot carry. Such a name must match nothing.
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

    /// Schedules a SAP query for host names on every link that runs SAP, as soon as
    /// [`MIN_QUERY_INTERVAL`] allows.
    pub fn ask_for_hosts(&mut self, now: Instant) {
        let earliest = self
            .last_host_query
            .map_or(now, |last| last + MIN_QUERY_INTERVAL);
        self.next_host_query = Some(earliest.max(now));
    }

    pub(super) fn send_host_query(&mut self, now: Instant, links: &mut Links) {
        if self.next_host_query.take_if(|at| *at <= now).is_some() {
            self.last_host_query = Some(now);
            for (&link, search) in &self.searches {
                search.ask_for_services(&mut links[link], HOST_TYPE);
            }
        }
    }
}
