//! The distance-vector method, which RIP uses for networks and SAP for services.

mod protocol;
mod speaker;
mod table;

use std::collections::BTreeMap;

pub use self::protocol::{Audience, Subject};
use self::speaker::Speaker;
pub use self::speaker::respond;
pub use self::table::{Distance, Full, MAX_ENTRIES, Offer, Table};
use crate::link::{Interface, Links};
use crate::network::LinkId;
use crate::{Instant, Random};

/// A table, and what is left to tell each link about it.
pub struct Exchange<K> {
    pub table: Table<K>,
    speakers: BTreeMap<LinkId, Speaker<K>>,
}

impl<K: Subject> Exchange<K> {
    pub fn new(random: &mut Random) -> Self {
        Self {
            table: Table::new(random),
            speakers: BTreeMap::new(),
        }
    }

    /// Starts to advertise on a link: all that we know if `relays`, or else only what we have there.
    pub fn open(&mut self, now: Instant, link: LinkId, relays: bool) {
        self.spread();
        self.speakers.insert(link, Speaker::new(now, link, relays));
    }

    /// Enters what the node itself has on a link.
    pub fn enter_own(&mut self, now: Instant, key: K, offer: Offer) {
        let _ = self.table.offer(now, key, offer);
        if let Some(speaker) = self.speakers.get_mut(&offer.link) {
            speaker.set_own(key);
        }
    }

    /// Forgets all that a link brought, and tells the others.
    pub fn close(&mut self, link: LinkId) {
        self.speakers.remove(&link);
        self.table.withdraw(|_, offer| offer.link == link);
    }

    /// Tells a link that all we advertised there is gone, and then says no more on it.
    pub fn take_leave(&mut self, link: LinkId, interface: &mut Interface) {
        self.spread();
        if let Some(speaker) = self.speakers.remove(&link) {
            speaker.take_leave(&self.table, interface);
        }
    }

    /// Takes an entry of a neighbour's response.
    pub fn hear(&mut self, now: Instant, key: K, offer: Offer) -> Result<(), Full> {
        let taken = self.table.offer(now, key, offer);
        // A neighbour that takes a longer way may have had no room for our offer earlier.
        let is_longer = |ours: Distance| offer.distance.hops > ours.hops + 1;
        if self.says(&key, offer.link).is_some_and(is_longer)
            && let Some(speaker) = self.speakers.get_mut(&offer.link)
        {
            speaker.note_change(key);
        }
        self.spread();
        taken
    }

    /// What we say of `key` on a link, before the link's own cost is added.
    pub fn says(&self, key: &K, link: LinkId) -> Option<Distance> {
        self.speakers.get(&link)?.says(key, self.table.best(key))
    }

    /// Starts to send `audience` every entry of a kind.
    pub fn recite(&mut self, link: LinkId, audience: Audience, kind: u16) {
        if let Some(speaker) = self.speakers.get_mut(&link) {
            speaker.recite(audience, kind);
        }
    }

    /// Gives each link the changes that make a difference to it.
    fn spread(&mut self) {
        let mut changes = std::mem::take(&mut self.table.changes);
        for (key, before) in changes.drain(..) {
            let after = self.table.best(&key);
            for speaker in self.speakers.values_mut() {
                if speaker.says(&key, before) != speaker.says(&key, after) {
                    speaker.note_change(key);
                }
            }
        }
        self.table.changes = changes;
    }

    pub fn poll(&mut self, now: Instant, links: &mut Links) {
        self.table.expire(now);
        self.spread();
        for (&link, speaker) in &mut self.speakers {
            speaker.poll(now, &self.table, &mut links[link]);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let changed =
            (!self.table.changes.is_empty() && !self.speakers.is_empty()).then_some(Instant::ZERO);
        let speakers = self.speakers.values().map(Speaker::deadline);
        speakers.chain(changed).chain(self.table.deadline()).min()
    }
}
