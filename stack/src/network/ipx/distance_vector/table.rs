//! The table of IPX's RIP or SAP: for each network (RIP) or service (SAP), the candidate routes
//! with the best one first.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::Bound;
use std::time::Duration;

use arrayvec::ArrayVec;
use ipxaddress::Node;

use crate::link::{LOOPBACK, LinkConfig};
use crate::network::LinkId;
use crate::support::random::KeyedMap;
use crate::wire::rip::UNREACHABLE;
use crate::{Instant, Random};

/// The most networks, or services, to learn. Further ones are ignored, so that a flood cannot evict
/// those in use.
pub const MAX_ENTRIES: usize = 20_000;

/// The most candidates to keep for each entry. If the best one is lost, the next replaces it at
/// once.
const MAX_CANDIDATES: usize = 4;

/// A learned candidate expires after three periodic updates have been missed.
const LIFETIME: Duration = Duration::from_secs(180);

/// Expiry scans the whole table, so it runs no more often than this.
const MIN_SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The metric of a route. The fewest ticks (a delay, in units of 1/18 second) win, and then the
/// fewest hops.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Distance {
    pub ticks: u16,
    pub hops: u16,
}

/// One possible route to a network or service.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Candidate {
    pub link: LinkId,
    /// The neighbour that advertised the route, or `None` for our own network or service.
    pub from: Option<Node>,
    /// Whether a program on this node, such as a NetWare server, advertised the route by sending
    /// RIP or SAP through a raw socket. `from` is then our own node address.
    pub is_from_program: bool,
    /// Whether the route uses a [leaf link](LinkConfig::is_leaf). We do not forward across those,
    /// so the route is never advertised on other links.
    pub is_on_leaf: bool,
    pub distance: Distance,
    /// `None` for our own network or service, which never expires.
    pub expires: Option<Instant>,
}

impl Candidate {
    pub fn own(link: LinkId, config: &LinkConfig) -> Self {
        Self {
            link,
            from: None,
            is_from_program: false,
            distance: Distance {
                ticks: config.ticks,
                hops: 0,
            },
            is_on_leaf: config.is_leaf,
            expires: None,
        }
    }

    pub fn learned(
        now: Instant,
        link: LinkId,
        config: &LinkConfig,
        from: Node,
        distance: Distance,
    ) -> Self {
        Self {
            link,
            from: Some(from),
            is_from_program: false,
            is_on_leaf: config.is_leaf,
            distance,
            expires: Some(now + LIFETIME),
        }
    }

    /// A route that a program on this node advertises. It expires like a neighbour's route.
    pub fn of_program(
        now: Instant,
        link: LinkId,
        config: &LinkConfig,
        from: Node,
        distance: Distance,
    ) -> Self {
        Self {
            is_from_program: true,
            ..Self::learned(now, link, config, from, distance)
        }
    }

    pub fn is_own(&self) -> bool {
        self.from.is_none()
    }

    /// The sort key, lowest first. In order of precedence: our own candidate comes first. A learned
    /// candidate on the loopback link comes last, because it is a route that a local program
    /// advertises, which belongs to no real link and so carries no packets. Then the shortest
    /// distance wins. Between equal distances, a candidate whose router has missed an update loses.
    fn rank(&self, now: Instant) -> impl Ord + use<> {
        // Updates come every 60 s, so one has been missed if over half of the 180 s has passed.
        let is_stale = self.expires.is_some_and(|at| at - now < LIFETIME / 2);
        (
            !self.is_own(),
            self.link == LOOPBACK,
            self.distance,
            is_stale,
        )
    }
}

/// The candidates for one network or service.
pub struct Row {
    /// Never empty, and the best comes first.
    candidates: ArrayVec<Candidate, MAX_CANDIDATES>,
    /// Increases with each new row. If two services have the same name, it shows which came first.
    pub serial: u64,
}

impl Row {
    pub fn best(&self) -> Candidate {
        self.candidates[0]
    }
}

/// The table has no room for another entry.
pub struct TableFull;

/// The key `K` is a network number for RIP, and a service for SAP.
pub struct Table<K> {
    rows: BTreeMap<K, Row>,
    /// The link and neighbour of each row's best candidate, for forwarding. Unlike `rows`, this is
    /// compact enough for the CPU cache, so forwarding does not slow down as the table grows.
    next_hops: KeyedMap<K, (LinkId, Option<Node>)>,
    serial: u64,
    /// When to scan the table for expired candidates.
    next_sweep: Option<Instant>,
    /// Each key whose best candidate may have changed, with its previous best. The `DistanceVector`
    /// that owns the table empties this list to queue triggered updates.
    pub(super) changes: Vec<(K, Option<Candidate>)>,
}

impl<K: Ord + Hash + Copy> Table<K> {
    pub fn new(random: &mut Random) -> Self {
        Self {
            rows: BTreeMap::new(),
            next_hops: random.map(),
            serial: 0,
            next_sweep: None,
            changes: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn best(&self, key: &K) -> Option<Candidate> {
        self.rows.get(key).map(Row::best)
    }

    /// The candidates for `key`, with the best first.
    pub fn candidates(&self, key: &K) -> &[Candidate] {
        self.rows.get(key).map_or(&[], |row| &row.candidates)
    }

    /// The link and the router of the best candidate. Our own networks have no router.
    pub fn next_hop(&self, key: &K) -> Option<(LinkId, Option<Node>)> {
        self.next_hops.get(key).copied()
    }

    /// The rows from `start` on, in key order.
    pub fn rows(&self, start: Bound<K>) -> impl Iterator<Item = (&K, &Row)> + Clone {
        self.rows.range((start, Bound::Unbounded))
    }

    /// Adds a candidate, replacing any earlier one from the same neighbour. If the new one is
    /// unreachable, the earlier one is only removed. In a full row, a candidate from another
    /// neighbour replaces the worst one if it is better, and is otherwise ignored.
    pub fn update(&mut self, now: Instant, key: K, candidate: Candidate) -> Result<(), TableFull> {
        let (before, is_usable) = (self.best(&key), candidate.distance.hops < UNREACHABLE);
        if before.is_none() {
            if !is_usable {
                return Ok(());
            }
            if self.rows.len() >= MAX_ENTRIES && !candidate.is_own() {
                return Err(TableFull);
            }
            self.serial += 1;
        }
        let (candidates, serial) = (ArrayVec::new(), self.serial);
        let candidates = &mut self
            .rows
            .entry(key)
            .or_insert(Row { candidates, serial })
            .candidates;
        let earlier = (candidates.iter())
            .position(|it| (it.link, it.from) == (candidate.link, candidate.from));
        match (earlier, is_usable) {
            (Some(index), true) => candidates[index] = candidate,
            (Some(index), false) => drop(candidates.remove(index)),
            (None, true) if !candidates.is_full() => candidates.push(candidate),
            (None, true) if candidate.rank(now) < candidates[MAX_CANDIDATES - 1].rank(now) => {
                candidates[MAX_CANDIDATES - 1] = candidate;
            }
            (None, _) => {}
        }
        // The sort is stable, so that traffic does not flap between equally good routers.
        candidates.sort_by_key(|candidate| candidate.rank(now));
        if let Some(best) = candidates.first() {
            self.next_hops.insert(key, (best.link, best.from));
        } else {
            self.next_hops.remove(&key);
            self.rows.remove(&key);
        }
        self.changes.push((key, before));
        self.schedule_sweep(candidate.expires);
        Ok(())
    }

    /// Makes the learned candidates of `key` expire by `when`, unless they are advertised again.
    pub fn expire_by(&mut self, key: &K, when: Instant) {
        for candidate in self
            .rows
            .get_mut(key)
            .into_iter()
            .flat_map(|row| &mut row.candidates)
        {
            candidate.expires = candidate.expires.map(|at| at.min(when));
        }
        self.schedule_sweep(Some(when));
    }

    fn schedule_sweep(&mut self, when: Option<Instant>) {
        self.next_sweep = self.next_sweep.into_iter().chain(when).min();
    }

    /// Removes every candidate for which `is_gone` returns `true`, and records the changes.
    pub fn remove_where(&mut self, mut is_gone: impl FnMut(&K, &Candidate) -> bool) {
        self.rows.retain(|key, row| {
            let before = row.best();
            row.candidates.retain(|candidate| !is_gone(key, candidate));
            if row.candidates.first() != Some(&before) {
                self.changes.push((*key, Some(before)));
                match row.candidates.first() {
                    Some(best) => self.next_hops.insert(*key, (best.link, best.from)),
                    None => self.next_hops.remove(key),
                };
            }
            !row.candidates.is_empty()
        });
    }

    pub fn expire(&mut self, now: Instant) {
        if self.next_sweep.is_some_and(|at| at <= now) {
            self.remove_where(|_, candidate| candidate.expires.is_some_and(|at| at <= now));
            let candidates = self.rows.values().flat_map(|row| &row.candidates);
            let next = candidates.filter_map(|candidate| candidate.expires).min();
            self.next_sweep = next.map(|at| at.max(now + MIN_SWEEP_INTERVAL));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_sweep
    }
}
