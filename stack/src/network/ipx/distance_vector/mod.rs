//! The distance-vector algorithm, shared by RIP (for networks) and SAP (for services).
//!
//! Start with [`DistanceVector`]. It combines a [`Table`] of candidate routes with one
//! [`Advertiser`] for each link, which sends the periodic and triggered updates. The
//! [`RoutingProtocol`] trait supplies what differs between RIP and SAP.

mod advertiser;
mod protocol;
mod table;

use std::collections::BTreeMap;

use self::advertiser::Advertiser;
pub use self::advertiser::respond;
pub use self::protocol::{Recipient, RoutingProtocol};
pub use self::table::{Candidate, Distance, MAX_ENTRIES, Table, TableFull};
use crate::link::{Interface, Links};
use crate::network::LinkId;
use crate::{Instant, Random};

/// One protocol's table, and the advertiser of each link.
pub struct DistanceVector<K> {
    pub table: Table<K>,
    advertisers: BTreeMap<LinkId, Advertiser<K>>,
}

impl<K: RoutingProtocol> DistanceVector<K> {
    pub fn new(random: &mut Random) -> Self {
        Self {
            table: Table::new(random),
            advertisers: BTreeMap::new(),
        }
    }

    /// Starts to advertise on a link. If `relays` is set, that covers the whole table, and
    /// otherwise only our own entry for that link.
    pub fn add_link(&mut self, now: Instant, link: LinkId, relays: bool) {
        self.distribute_changes();
        self.advertisers
            .insert(link, Advertiser::new(now, link, relays));
    }

    /// Adds one of the node's own networks or services.
    pub fn add_own(&mut self, now: Instant, key: K, candidate: Candidate) {
        let _ = self.table.update(now, key, candidate);
        if let Some(advertiser) = self.advertisers.get_mut(&candidate.link) {
            advertiser.set_own(key);
        }
    }

    /// Removes every candidate on a link, which triggers updates on the other links.
    pub fn remove_link(&mut self, link: LinkId) {
        self.advertisers.remove(&link);
        self.table
            .remove_where(|_, candidate| candidate.link == link);
    }

    /// Advertises all our entries as unreachable on a link, and stops further updates on it.
    pub fn withdraw_routes(&mut self, link: LinkId, interface: &mut Interface) {
        self.distribute_changes();
        if let Some(advertiser) = self.advertisers.remove(&link) {
            advertiser.withdraw_routes(&self.table, interface);
        }
    }

    /// Processes one entry of a neighbour's response.
    pub fn learn(&mut self, now: Instant, key: K, candidate: Candidate) -> Result<(), TableFull> {
        let result = self.table.update(now, key, candidate);
        // If the neighbour's route is longer than the one through us, advertise ours again. The
        // neighbour's table may have been full when we last did.
        let is_longer = |ours: Distance| candidate.distance.hops > ours.hops + 1;
        if self
            .advertised_distance(&key, candidate.link)
            .is_some_and(is_longer)
            && let Some(advertiser) = self.advertisers.get_mut(&candidate.link)
        {
            advertiser.note_change(key);
        }
        self.distribute_changes();
        result
    }

    /// The distance that we advertise for `key` on a link, before the link's own cost is added.
    pub fn advertised_distance(&self, key: &K, link: LinkId) -> Option<Distance> {
        self.advertisers
            .get(&link)?
            .advertised_distance(key, self.table.best(key))
    }

    /// Starts to send `recipient` every entry that matches `service_type`.
    pub fn start_dump(&mut self, link: LinkId, recipient: Recipient, service_type: u16) {
        if let Some(advertiser) = self.advertisers.get_mut(&link) {
            advertiser.start_dump(recipient, service_type);
        }
    }

    /// Queues a triggered update on each link for which a table change alters what we advertise.
    fn distribute_changes(&mut self) {
        let mut changes = std::mem::take(&mut self.table.changes);
        for (key, before) in changes.drain(..) {
            let after = self.table.best(&key);
            for advertiser in self.advertisers.values_mut() {
                if advertiser.advertised_distance(&key, before)
                    != advertiser.advertised_distance(&key, after)
                {
                    advertiser.note_change(key);
                }
            }
        }
        self.table.changes = changes;
    }

    pub fn poll(&mut self, now: Instant, links: &mut Links) {
        self.table.expire(now);
        self.distribute_changes();
        for (&link, advertiser) in &mut self.advertisers {
            advertiser.poll(now, &self.table, &mut links[link]);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let changed = (!self.table.changes.is_empty() && !self.advertisers.is_empty())
            .then_some(Instant::ZERO);
        let advertisers = self.advertisers.values().map(Advertiser::deadline);
        advertisers
            .chain(changed)
            .chain(self.table.deadline())
            .min()
    }
}
