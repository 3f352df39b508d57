//! The distance-vector algorithm, shared by IPX's RIP (for routes to networks) and its Service
//! Advertising Protocol, SAP (for named services).
//!
//! Start with [`DistanceVector`]. It combines a [`Table`] of candidate routes with one
//! [`Advertiser`] for each link, which sends the periodic and triggered updates. The
//! [`RoutingProtocol`] trait supplies what differs between RIP and SAP.

mod advertiser;
mod protocol;
mod table;

use std::collections::{BTreeMap, BTreeSet};

use self::advertiser::Advertiser;
pub use self::advertiser::{Audience, respond};
pub use self::protocol::{Recipient, RoutingProtocol};
pub use self::table::{Candidate, Distance, MAX_ENTRIES, Table, TableFull};
use crate::drops::DropReason;
use crate::link::{Interface, Links};
use crate::network::LinkId;
use crate::wire::rip::UNREACHABLE;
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

    /// Starts to advertise on a link.
    pub fn add_link(&mut self, now: Instant, link: LinkId, audience: Audience) {
        self.distribute_changes();
        self.advertisers
            .insert(link, Advertiser::new(now, link, audience));
    }

    /// Adds one of the node's own networks or services. The table's size limit does not apply to
    /// those, so this cannot fail.
    pub fn add_own(&mut self, now: Instant, key: K, candidate: Candidate) {
        let _ = self.table.update(now, key, candidate);
    }

    /// Makes `keys` the node's own entries on the link of `candidate`, and withdraws its other own
    /// entries on that link.
    pub fn replace_own(&mut self, now: Instant, keys: BTreeSet<K>, candidate: Candidate) {
        let link = candidate.link;
        (self.table).remove_where(|key, it| it.is_own() && it.link == link && !keys.contains(key));
        for &key in &keys {
            self.add_own(now, key, candidate);
        }
        if let Some(advertiser) = self.advertisers.get_mut(&link) {
            advertiser.set_own(now, keys);
        }
    }

    /// Starts to withdraw every entry that we advertise, whether the node's own or learned, by
    /// advertising it as unreachable in paced packets. A link whose entries fit in one packet needs
    /// no pacing, so it is skipped: `withdraw_routes` sends its packet when the link closes.
    pub fn start_withdrawal(&mut self) {
        self.distribute_changes();
        for advertiser in self.advertisers.values_mut() {
            advertiser.start_withdrawal(&self.table);
        }
    }

    pub fn is_withdrawing(&self) -> bool {
        self.advertisers.values().any(Advertiser::is_withdrawing)
    }

    /// Removes every candidate on a link, which triggers updates on the other links.
    pub fn remove_link(&mut self, link: LinkId) {
        self.advertisers.remove(&link);
        self.table
            .remove_where(|_, candidate| candidate.link == link);
    }

    /// Withdraws at once every entry that we advertise on a link, and stops further updates on it.
    pub fn withdraw_routes(&mut self, link: LinkId, interface: &mut Interface) {
        self.distribute_changes();
        if let Some(advertiser) = self.advertisers.remove(&link) {
            advertiser.withdraw_routes(&self.table, interface);
        }
    }

    /// Processes one entry of a neighbour's response.
    pub fn learn(&mut self, now: Instant, key: K, candidate: Candidate) -> Result<(), TableFull> {
        let result = self.table.update(now, key, candidate);
        // If the neighbour routed through us, it would advertise our hop count plus one. If it
        // advertises more, it has missed our entry, perhaps because its table was full. So
        // advertise ours again.
        let is_longer = |ours: Distance| candidate.distance.hops > ours.hops + 1;
        if self
            .advertised_distance(&key, candidate.link)
            .is_some_and(is_longer)
            && let Some(advertiser) = self.advertisers.get_mut(&candidate.link)
        {
            advertiser.queue_triggered_update(key);
        }
        self.distribute_changes();
        result
    }

    /// Processes one entry that a program on this node advertises through a raw IPX socket.
    pub fn learn_from_program(
        &mut self,
        now: Instant,
        key: K,
        candidate: Candidate,
    ) -> Result<(), TableFull> {
        let is_withdrawal = candidate.distance.hops >= UNREACHABLE;
        // A program that acts as a router also advertises copies of the entries that it has learned
        // from this node and its neighbours. If we stored such a copy, it would stay after the
        // original had been withdrawn. We regard an entry as a copy if the node itself owns that
        // network or service, or if our best route to it is from a neighbour and has no more hops
        // than the program's.
        let is_copy = self.table.best(&key).is_some_and(|best| {
            best.is_own() || !best.is_from_program && best.distance.hops <= candidate.distance.hops
        });
        let result = match is_copy && !is_withdrawal {
            true => Ok(()),
            false => self.table.update(now, key, candidate),
        };
        self.distribute_changes();
        // The program's withdrawal also goes out on the link, from the node's address, so
        // neighbours cannot tell it from the node's own. For example, a NetWare server that runs on
        // this node withdraws the node's networks when it stops. If we still have the entry,
        // advertise it again.
        if is_withdrawal {
            let best = self.table.best(&key);
            (self.advertisers.values_mut()).for_each(|it| it.repeat(now, key, best));
        }
        result
    }

    /// The distance that we advertise for `key` on a link, or `None` if we do not advertise it
    /// there. It includes the hop through this node, but not the link's ticks, which `respond` adds
    /// later.
    pub fn advertised_distance(&self, key: &K, link: LinkId) -> Option<Distance> {
        self.advertisers
            .get(&link)?
            .advertised_distance(key, self.table.best(key))
    }

    /// Starts to send `recipient` every entry that matches `service_type`. RIP has no types, and
    /// ignores that argument. If too many such dumps are in progress, a neighbour is answered by a
    /// broadcast of all entries instead, and a request from a program on this node fails.
    pub fn start_dump(
        &mut self,
        link: LinkId,
        recipient: Recipient,
        service_type: u16,
    ) -> Result<(), DropReason> {
        match self.advertisers.get_mut(&link) {
            Some(advertiser) if advertiser.is_overloaded() => {
                return Err(DropReason::RequestOverload);
            }
            Some(advertiser) => advertiser.start_dump(recipient, service_type),
            None => {}
        }
        Ok(())
    }

    /// Queues a triggered update on each link for which a table change alters what we advertise.
    fn distribute_changes(&mut self) {
        let mut changes = std::mem::take(&mut self.table.changes);
        for (key, before) in changes.drain(..) {
            let after = self.table.best(&key);
            for advertiser in self.advertisers.values_mut() {
                advertiser.on_change(key, before, after);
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
        // Changes that have not been passed to the advertisers need a poll at once.
        let changed = (!self.table.changes.is_empty() && !self.advertisers.is_empty())
            .then_some(Instant::ZERO);
        let advertisers = self.advertisers.values().filter_map(Advertiser::deadline);
        advertisers
            .chain(changed)
            .chain(self.table.deadline())
            .min()
    }
}
