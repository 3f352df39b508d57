//! Sends the updates of a RIP (route) or SAP (service) table on one link, paced so as not to
//! overrun the link or its stations.
//!
//! A *dump* sends the whole table, periodically or on request. A *triggered update* sends only the
//! entries that have changed. A *candidate* is one source's offer of an entry, such as the route to
//! a network through one neighbour. *Programs* here means the programs on this node that use RIP or
//! SAP on raw IPX sockets. A *host* is a node that is not a router. *Ticks* are RIP's measure of
//! delay, in units of 1/18 second.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use super::{Candidate, Distance, MAX_ENTRIES, Recipient, RoutingProtocol, Table};
use crate::Instant;
use crate::link::Interface;
use crate::network::LinkId;
use crate::wire::rip::{TICK, UNREACHABLE};
use crate::wire::sap::ALL_TYPES;

/// How often the whole table is broadcast.
const UPDATE_INTERVAL: Duration = Duration::from_secs(60);

/// The pause between the packets of one update. Novell recommends it, because slow stations lose
/// packets that arrive back to back.
const PACKET_GAP: Duration = Duration::from_millis(55);

/// [`PACKET_GAP`] shrinks for a table that would otherwise take longer than this to send. An update
/// must end before the next is due, or neighbours' entries would expire between updates.
const MAX_UPDATE_TIME: Duration = Duration::from_secs(50);

/// The number of packets to send back to back before pausing. [`PACKET_GAP`] separates the packets
/// of any one update, so a burst is made of packets from different updates.
const BURST: u32 = 8;

/// The shortest pause between bursts. It also merges a cascade of changes into few packets.
const MIN_BURST_GAP: Duration = Duration::from_millis(20);

/// The most [dumps](Dump) of the whole table in progress at once. Beyond that, neighbours that ask
/// share one broadcast dump, and programs' requests are dropped.
const MAX_DUMPS: usize = 64;

/// The distance that advertises an entry as unreachable.
const WITHDRAWN: Distance = Distance {
    ticks: 0,
    hops: UNREACHABLE,
};

/// The distance that a host advertises for its own entry, before the link's ticks are added.
const OWN: Distance = Distance { ticks: 0, hops: 1 };

/// A transmission of the whole table that is in progress. It stores only its position, so a slow
/// link costs no extra memory.
struct Dump<K> {
    recipient: Recipient,
    /// The SAP service type that was asked for. RIP ignores it.
    service_type: u16,
    /// Where in the table the next packet starts.
    next: Bound<K>,
    /// When its next packet may be sent.
    due: Instant,
}

/// Who receives an advertiser's packets. That decides which entries it advertises.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// The stations on a host's link. They get only what this node and its programs offer there.
    NeighboursOfHost,
    /// The stations on a router's link. They also get the entries from its other links.
    NeighboursOfRouter,
    /// The node's own programs. They get no updates, but their queries are answered from the whole
    /// table.
    Programs,
}

/// The pending updates of one link. `K` is the table's key.
pub(super) struct Advertiser<K> {
    link: LinkId,
    audience: Audience,
    /// A host's own entries on this link. The table alone cannot say which link they belong to: if
    /// two links have no network number yet, our service may have the same address, and so the same
    /// key, on both.
    own: BTreeSet<K>,
    /// All that a host advertises on this link: `own`, and its programs' entries. This set saves a
    /// query from scanning the whole table.
    of_host: BTreeSet<K>,
    /// The entries that need a triggered update.
    changed: BTreeSet<K>,
    /// When the next packet of the triggered update may be sent.
    changes_due: Instant,
    /// Whether the node is stopping, so that every entry is advertised as unreachable.
    is_stopping: bool,
    dumps: VecDeque<Dump<K>>,
    /// When the next periodic update starts. Programs get none.
    next_update: Option<Instant>,
    /// No packet of any update is sent before this time.
    next_burst: Instant,
}

impl<K: RoutingProtocol> Advertiser<K> {
    pub fn new(now: Instant, link: LinkId, audience: Audience) -> Self {
        Self {
            link,
            audience,
            own: BTreeSet::new(),
            of_host: BTreeSet::new(),
            changed: BTreeSet::new(),
            changes_due: now,
            is_stopping: false,
            dumps: VecDeque::new(),
            next_update: (audience != Audience::Programs).then_some(now),
            next_burst: now,
        }
    }

    /// Sets a host's own entries. Those that are added or removed get a triggered update.
    pub fn set_own(&mut self, now: Instant, keys: BTreeSet<K>) {
        if self.audience == Audience::NeighboursOfHost {
            self.changed.extend(self.own.difference(&keys));
            // New entries need no triggered update if a periodic update is due, as on a new link,
            // because that update will include them.
            if self.next_update > Some(now) {
                self.changed.extend(keys.difference(&self.own));
            }
            self.of_host.retain(|key| !self.own.contains(key));
            self.of_host.extend(&keys);
            self.own = keys;
        }
    }

    /// The distance to advertise for `key`, whose best candidate is `best`. It includes the hop
    /// through this node, and [`respond`] later adds the link's ticks. `None` means that the entry
    /// is not advertised on this link.
    pub fn advertised_distance(&self, key: &K, best: Option<Candidate>) -> Option<Distance> {
        let candidate = match self.audience {
            _ if self.is_stopping => None,
            Audience::NeighboursOfHost if self.own.contains(key) => return Some(OWN),
            Audience::NeighboursOfHost => {
                best.filter(|it| it.is_from_program && it.link == self.link)
            }
            Audience::NeighboursOfRouter => best.filter(|it| match it.link == self.link {
                // Split horizon: never advertise an entry on the link that it was learned from. A
                // local program's entry belongs to a link too, but no neighbour there supplied it.
                true => it.is_from_program,
                false => !it.is_on_leaf && key.may_relay(),
            }),
            Audience::Programs => best,
        }?;
        let hops = candidate.distance.hops + 1;
        (hops < UNREACHABLE).then_some(Distance {
            hops,
            ..candidate.distance
        })
    }

    /// Handles a change of the best candidate for `key`.
    pub fn on_change(&mut self, key: K, before: Option<Candidate>, after: Option<Candidate>) {
        let distance = self.advertised_distance(&key, after);
        if distance != self.advertised_distance(&key, before) {
            self.queue_triggered_update(key);
        }
        if self.audience == Audience::NeighboursOfHost {
            match distance {
                Some(_) => self.of_host.insert(key),
                None => self.of_host.remove(&key),
            };
        }
    }

    /// Advertises `key` again after a local program has withdrawn it, if we still have the entry
    /// from another source. The program's withdrawal goes out from this node's address, so
    /// neighbours take it for ours. An idle advertiser first pauses, so that the withdrawal leaves
    /// before our packet does.
    pub fn repeat(&mut self, now: Instant, key: K, best: Option<Candidate>) {
        if self.advertised_distance(&key, best).is_some() {
            if !self.has_pending() {
                self.next_burst = self.next_burst.max(now + MIN_BURST_GAP);
            }
            self.queue_triggered_update(key);
        }
    }

    /// Queues a triggered update. The queue has room to withdraw a full table and announce another.
    /// If the queue is full, neighbours learn of the change from the periodic update or from the
    /// entry's expiry instead.
    pub fn queue_triggered_update(&mut self, key: K) {
        if self.audience != Audience::Programs && self.changed.len() < 2 * MAX_ENTRIES {
            self.changed.insert(key);
        }
    }

    /// Whether a new request for a dump must be refused, because `MAX_DUMPS` are in progress. Only
    /// programs are refused. Neighbours that ask beyond that limit share one broadcast dump.
    pub fn is_overloaded(&self) -> bool {
        self.audience == Audience::Programs && self.dumps.len() >= MAX_DUMPS
    }

    /// Starts to send `recipient` every entry that matches `service_type`, unless that is already
    /// in progress.
    pub fn start_dump(&mut self, recipient: Recipient, service_type: u16) {
        let (recipient, service_type) = match self.dumps.len() {
            ..MAX_DUMPS => (recipient, service_type),
            _ => (Recipient::broadcast(K::SOCKET), ALL_TYPES),
        };
        if !(self.dumps.iter())
            .any(|it| (it.recipient, it.service_type) == (recipient, service_type))
        {
            self.dumps.push_back(Dump {
                recipient,
                service_type,
                next: Bound::Unbounded,
                due: Instant::ZERO,
            });
        }
    }

    pub fn poll(&mut self, now: Instant, table: &Table<K>, interface: &mut Interface) {
        if self.next_update.is_some_and(|at| at <= now) {
            self.next_update = Some(now + UPDATE_INTERVAL);
            self.start_dump(Recipient::broadcast(K::SOCKET), ALL_TYPES);
        }
        if self.next_packet().is_none_or(|at| now < at) {
            return;
        }
        let (mut sent, next_due) = (0, now + self.packet_gap(table));
        while sent < BURST
            && self.next_packet().is_some_and(|at| at <= now)
            && interface.admit_own_control()
        {
            sent += self.send_changes(now, next_due, table, interface);
            sent += self.send_dump(now, next_due, table, interface);
        }
        // Leave about half of a slow WAN link's capacity for other traffic. IPXWAN, the handshake
        // on such a link, sets its cost in ticks to the time of six round trips of a 576-byte
        // packet, that is, the time to send twelve such packets. A full burst of eight RIP or SAP
        // packets, each under 500 bytes, takes about half as long. So after a full burst, wait for
        // as many ticks as the link costs, and after a smaller burst, wait in proportion. One tick
        // is subtracted so that a LAN, whose cost is 1, waits only `MIN_BURST_GAP`.
        let line_time = TICK * u32::from(interface.config.ticks.saturating_sub(1)) * sent / BURST;
        if sent > 0 || self.has_pending() {
            self.next_burst = now + MIN_BURST_GAP.max(line_time);
        }
    }

    fn has_pending(&self) -> bool {
        !self.changed.is_empty() || !self.dumps.is_empty()
    }

    /// When the next packet may be sent, if there is one.
    fn next_packet(&self) -> Option<Instant> {
        let changes = (!self.changed.is_empty()).then_some(self.changes_due);
        let first = self
            .dumps
            .iter()
            .map(|dump| dump.due)
            .chain(changes)
            .min()?;
        Some(first.max(self.next_burst))
    }

    /// The pause between the packets of one update.
    fn packet_gap(&self, table: &Table<K>) -> Duration {
        let entries = match self.audience {
            Audience::Programs => return Duration::ZERO,
            Audience::NeighboursOfHost => self.of_host.len(),
            Audience::NeighboursOfRouter => table.len(),
        };
        PACKET_GAP.min(MAX_UPDATE_TIME / (entries / K::PER_PACKET + 1) as u32)
    }

    /// Sends one packet of the triggered update, if it is due. If more remain, they wait until
    /// `next_due`. Returns the number of packets sent: 0 or 1.
    fn send_changes(
        &mut self,
        now: Instant,
        next_due: Instant,
        table: &Table<K>,
        interface: &mut Interface,
    ) -> u32 {
        if now < self.changes_due {
            return 0;
        }
        if self.changed.len() > K::PER_PACKET {
            self.changes_due = next_due;
        }
        let keys = std::iter::from_fn(|| self.changed.pop_first());
        let keys: Vec<_> = keys.take(K::PER_PACKET).collect();
        let entry = |key| {
            (
                key,
                self.advertised_distance(&key, table.best(&key))
                    .unwrap_or(WITHDRAWN),
            )
        };
        let entries = keys.into_iter().map(entry).collect();
        respond(interface, Recipient::broadcast(K::SOCKET), entries)
    }

    /// Sends the next packet of the first dump that is due. That dump then goes to the back of the
    /// queue, and waits until `next_due`. Returns the number of packets sent: 0 or 1.
    fn send_dump(
        &mut self,
        now: Instant,
        next_due: Instant,
        table: &Table<K>,
        interface: &mut Interface,
    ) -> u32 {
        let first = self.dumps.iter().position(|dump| dump.due <= now);
        let Some(dump) = first.and_then(|index| self.dumps.remove(index)) else {
            return 0;
        };
        let entries = self.entries(table, dump.next);
        let entries = entries.filter(|(key, _)| key.matches_type(dump.service_type));
        let entries: Vec<_> = entries.take(K::PER_PACKET).collect();
        // If this packet is full, more entries may follow. Otherwise the dump is complete.
        if let Some(&(last, _)) = entries.get(K::PER_PACKET - 1) {
            let (next, due) = (Bound::Excluded(last), next_due);
            self.dumps.push_back(Dump { next, due, ..dump });
        }
        respond(interface, dump.recipient, entries)
    }

    /// The entries to advertise on this link, from `start` on.
    fn entries(&self, table: &Table<K>, start: Bound<K>) -> impl Iterator<Item = (K, Distance)> {
        let is_host = self.audience == Audience::NeighboursOfHost;
        // A host takes its keys from `of_host`, and any other advertiser from the whole table. So
        // one of the two chained iterators is always empty.
        let of_host = self.of_host.range((start, Bound::Unbounded));
        let of_host = of_host.map(|&key| (key, table.best(&key)));
        let rows = (!is_host).then(|| table.rows(start)).into_iter().flatten();
        (of_host.chain(rows.map(|(key, row)| (*key, Some(row.best())))))
            .filter_map(|(key, best)| Some((key, self.advertised_distance(&key, best)?)))
    }

    /// Queues a triggered update that withdraws all our entries, because the node is stopping. Does
    /// nothing if they fit one packet, because [`Self::withdraw_routes`] can then send them without
    /// pacing.
    pub fn start_withdrawal(&mut self, table: &Table<K>) {
        let keys = Vec::from_iter(self.entries(table, Bound::Unbounded).map(|(key, _)| key));
        if self.audience != Audience::Programs && keys.len() > K::PER_PACKET {
            self.changed.extend(keys);
            self.is_stopping = true;
        }
    }

    pub fn is_withdrawing(&self) -> bool {
        self.is_stopping && !self.changed.is_empty()
    }

    /// Withdraws all our entries at once, because the link is about to close.
    pub fn withdraw_routes(self, table: &Table<K>, interface: &mut Interface) {
        let mut keys = self.changed.clone();
        keys.extend(self.entries(table, Bound::Unbounded).map(|(key, _)| key));
        let entries: Vec<_> = keys.into_iter().map(|key| (key, WITHDRAWN)).collect();
        for entries in entries.chunks(K::PER_PACKET) {
            respond(interface, Recipient::broadcast(K::SOCKET), entries.to_vec());
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_packet().into_iter().chain(self.next_update).min()
    }
}

/// Sends one response, unless `entries` is empty, and adds the link's ticks to each distance in it.
/// Returns the number of packets sent: 0 or 1.
pub fn respond<K: RoutingProtocol>(
    interface: &mut Interface,
    to: Recipient,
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
