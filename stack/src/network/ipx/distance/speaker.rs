//! Tells one link about a table, at a pace that the link and its stations can take.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use super::{Audience, Distance, MAX_ENTRIES, Offer, Subject, Table};
use crate::Instant;
use crate::link::Interface;
use crate::network::LinkId;
use crate::wire::rip::{TICK, UNREACHABLE};
use crate::wire::sap::ALL_TYPES;

/// How often the whole table is broadcast.
const PERIOD: Duration = Duration::from_secs(60);

/// So many packets go together, and then comes a pause.
const BURST: u32 = 8;

/// The shortest pause. It also gathers a cascade of changes into few packets.
const PAUSE: Duration = Duration::from_millis(20);

/// How many askers are answered at a time. More share a broadcast.
const MAX_RECITALS: usize = 64;

const GONE: Distance = Distance {
    ticks: 0,
    hops: UNREACHABLE,
};

const OWN: Distance = Distance { ticks: 0, hops: 1 };

/// A walk through the table. It holds only its place, so a slow link costs no memory.
struct Recital<K> {
    audience: Audience,
    kind: u16,
    next: Bound<K>,
}

pub(super) struct Speaker<K> {
    link: LinkId,
    relays: bool,
    /// All that it tells if it does not relay. Links without a number may share one entry.
    own: Option<K>,
    changed: BTreeSet<K>,
    recitals: VecDeque<Recital<K>>,
    next_period: Instant,
    next_burst: Instant,
}

impl<K: Subject> Speaker<K> {
    pub fn new(now: Instant, link: LinkId, relays: bool) -> Self {
        Self {
            link,
            relays,
            own: None,
            changed: BTreeSet::new(),
            recitals: VecDeque::new(),
            next_period: now,
            next_burst: now,
        }
    }

    pub fn set_own(&mut self, key: K) {
        if !self.relays
            && let Some(former) = self.own.replace(key)
        {
            self.changed.extend([former, key]);
        }
    }

    /// What the link is told of an entry, before its own cost is added.
    pub fn says(&self, key: &K, best: Option<Offer>) -> Option<Distance> {
        if !self.relays {
            return (self.own == Some(*key)).then_some(OWN);
        }
        // Split horizon: a link is never told what was learned from it.
        let offer =
            best.filter(|offer| offer.link != self.link && !offer.is_on_leaf && key.may_relay())?;
        let hops = offer.distance.hops + 1;
        (hops < UNREACHABLE).then_some(Distance {
            hops,
            ..offer.distance
        })
    }

    /// Past the limit, the periodic update and ageing tell of it instead.
    pub fn note_change(&mut self, key: K) {
        if self.changed.len() < 2 * MAX_ENTRIES {
            self.changed.insert(key);
        }
    }

    pub fn recite(&mut self, audience: Audience, kind: u16) {
        let (audience, kind) = match self.recitals.len() {
            ..MAX_RECITALS => (audience, kind),
            _ => (Audience::everyone(K::SOCKET), ALL_TYPES),
        };
        if !(self.recitals.iter()).any(|it| (it.audience, it.kind) == (audience, kind)) {
            self.recitals.push_back(Recital {
                audience,
                kind,
                next: Bound::Unbounded,
            });
        }
    }

    pub fn poll(&mut self, now: Instant, table: &Table<K>, interface: &mut Interface) {
        if self.next_period <= now {
            self.next_period = now + PERIOD;
            self.recite(Audience::everyone(K::SOCKET), ALL_TYPES);
        }
        if !self.has_news() || now < self.next_burst {
            return;
        }
        let mut sent = 0;
        while sent < BURST && self.has_news() && !interface.control.is_full() {
            sent += self.send_changes(table, interface) + self.send_recital(table, interface);
        }
        // A WAN link's ticks are six round trips of a full packet, so this leaves it half free.
        let line_time = TICK * u32::from(interface.config.ticks.saturating_sub(1)) * sent / BURST;
        if sent > 0 || self.has_news() {
            self.next_burst = now + PAUSE.max(line_time);
        }
    }

    fn has_news(&self) -> bool {
        !self.changed.is_empty() || !self.recitals.is_empty()
    }

    fn send_changes(&mut self, table: &Table<K>, interface: &mut Interface) -> u32 {
        let keys = std::iter::from_fn(|| self.changed.pop_first());
        let keys: Vec<_> = keys.take(K::PER_PACKET).collect();
        let entry = |key| (key, self.says(&key, table.best(&key)).unwrap_or(GONE));
        let entries = keys.into_iter().map(entry).collect();
        respond(interface, Audience::everyone(K::SOCKET), entries)
    }

    fn send_recital(&mut self, table: &Table<K>, interface: &mut Interface) -> u32 {
        let Some(recital) = self.recitals.pop_front() else {
            return 0;
        };
        let entries = self.entries(table, recital.next);
        let entries = entries.filter(|(key, _)| key.is_of_kind(recital.kind));
        let entries: Vec<_> = entries.take(K::PER_PACKET).collect();
        if let Some(&(last, _)) = entries.get(K::PER_PACKET - 1) {
            let next = Bound::Excluded(last);
            self.recitals.push_back(Recital { next, ..recital });
        }
        respond(interface, recital.audience, entries)
    }

    fn entries(&self, table: &Table<K>, start: Bound<K>) -> impl Iterator<Item = (K, Distance)> {
        let own = self.own.filter(|_| start == Bound::Unbounded);
        let rows = self.relays.then(|| table.rows(start)).into_iter().flatten();
        let relayed = rows.filter_map(|(key, row)| Some((*key, self.says(key, Some(row.best()))?)));
        own.map(|key| (key, OWN)).into_iter().chain(relayed)
    }

    pub fn take_leave(self, table: &Table<K>, interface: &mut Interface) {
        let mut keys = self.changed.clone();
        keys.extend(self.entries(table, Bound::Unbounded).map(|(key, _)| key));
        let entries: Vec<_> = keys.into_iter().map(|key| (key, GONE)).collect();
        for entries in entries.chunks(K::PER_PACKET) {
            respond(interface, Audience::everyone(K::SOCKET), entries.to_vec());
        }
    }

    pub fn deadline(&self) -> Instant {
        match self.has_news() {
            true => self.next_burst.min(self.next_period),
            false => self.next_period,
        }
    }
}

/// Sends one response, unless it would be empty. Returns how many it sent.
pub fn respond<K: Subject>(
    interface: &mut Interface,
    to: Audience,
    mut entries: Vec<(K, Distance)>,
) -> u32 {
    if entries.is_empty() {
        return 0;
    }
    for (_, distance) in &mut entries {
        distance.ticks = distance.ticks.saturating_add(interface.config.ticks);
    }
    to.send::<K>(interface, &K::emit(&entries));
    1
}
