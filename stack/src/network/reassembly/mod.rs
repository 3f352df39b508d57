//! Reassembles fragmented datagrams in bounded memory. IPXF (IPX's fragmentation layer), IPv4 and
//! the TUN gateways each have a [`Reassembler`].
//!
//! A full table evicts its oldest datagram, and never refuses a new one. So a flood of fragments
//! that never complete cannot lock out other senders. Each source address also has a memory
//! limit, at which its own oldest datagram is evicted.

mod partial;
#[cfg(test)]
mod properties;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use ipxaddress::Host;

use self::partial::Partial;
pub(crate) use self::partial::{Fragment, Reassembled};
use crate::drops::ReassemblyFailure;
use crate::link::Discarded;
use crate::support::random::KeyedMap;
use crate::{Instant, Random};

/// How long to wait for the rest of a datagram, once any of its fragments has arrived.
const TIMEOUT: Duration = Duration::from_secs(30);

/// The memory limit for all incomplete datagrams.
const TOTAL_LIMIT: usize = 16 << 20;

/// The memory limit for the incomplete datagrams of one source address.
const SOURCE_LIMIT: usize = 4 << 20;

/// The fields that identify the fragments of one datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct DatagramId {
    pub source: Host,
    pub destination: Host,
    pub identification: u32,
}

/// A datagram that was evicted or has timed out.
pub(crate) struct Abandoned {
    pub id: DatagramId,
    pub failure: ReassemblyFailure,
    /// The bytes that an ICMP error would quote ([`Fragment::quote`]), if the datagram timed out.
    /// Empty if it was evicted.
    pub quote: Vec<u8>,
}

impl DatagramId {
    /// The datagram's source and destination, for reporting its drop.
    pub fn hosts(&self) -> Discarded<'static> {
        Discarded::between_hosts(self.source, self.destination)
    }
}

struct Entry {
    partial: Partial,
    /// Increases with each new datagram, so it orders them by age.
    serial: u64,
    expires: Instant,
}

/// The memory use and the datagrams of one source address.
#[derive(Default)]
struct Source {
    memory_used: usize,
    /// The [`Entry::serial`] of each of its datagrams.
    serials: BTreeSet<u64>,
}

pub(crate) struct Reassembler {
    entries: KeyedMap<DatagramId, Entry>,
    sources: KeyedMap<Host, Source>,
    /// Every datagram by its [`Entry::serial`], so the oldest is first.
    by_age: BTreeMap<u64, DatagramId>,
    next_serial: u64,
    memory_used: usize,
    /// The evicted datagrams whose drop has not been counted yet. The layer that owns the
    /// reassembler collects them at each poll, with [`Self::next_abandoned`].
    evicted: VecDeque<Abandoned>,
}

impl Reassembler {
    pub fn new(random: &mut Random) -> Self {
        Self {
            entries: random.map(),
            sources: random.map(),
            by_age: BTreeMap::new(),
            next_serial: 0,
            memory_used: 0,
            evicted: VecDeque::new(),
        }
    }

    /// Adds one fragment, and returns the datagram if it is now complete. After an error, the
    /// datagram's earlier fragments are dropped too.
    pub fn add(
        &mut self,
        now: Instant,
        id: DatagramId,
        fragment: &Fragment,
    ) -> Result<Option<Reassembled>, ReassemblyFailure> {
        // Take the entry out while it grows. `insert` then accounts for its new size, and an error
        // leaves it removed.
        let mut entry = self.remove(id).unwrap_or_else(|| {
            self.next_serial += 1;
            Entry {
                partial: Partial::new(fragment.recipient),
                serial: self.next_serial,
                expires: now + TIMEOUT,
            }
        });
        entry.partial.add(fragment)?;
        if entry.partial.is_complete() {
            return Ok(Some(entry.partial.finish()));
        }
        self.insert(id, entry);
        Ok(None)
    }

    /// Drops any fragments of a datagram.
    pub fn discard(&mut self, id: DatagramId) {
        self.remove(id);
    }

    /// Removes and returns the next datagram that was evicted, or else one that has timed out.
    pub fn next_abandoned(&mut self, now: Instant) -> Option<Abandoned> {
        self.evicted.pop_front().or_else(|| {
            let (id, _) = self.oldest().filter(|&(_, expires)| expires <= now)?;
            let partial = self.remove(id)?.partial;
            Some(Abandoned {
                id,
                failure: partial.timed_out(),
                quote: partial.quote,
            })
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.oldest().map(|(_, expires)| expires)
    }

    /// The memory that incomplete datagrams use.
    pub fn bytes(&self) -> usize {
        self.memory_used
    }

    fn oldest(&self) -> Option<(DatagramId, Instant)> {
        let (_, id) = self.by_age.first_key_value()?;
        Some((*id, self.entries[id].expires))
    }

    /// Stores an entry, after evicting as many others as the memory limits require.
    fn insert(&mut self, id: DatagramId, entry: Entry) {
        let memory = entry.partial.memory();
        while let Some(victim) = self.victim(id.source, memory)
            && let Some(Entry { partial, .. }) = self.remove(victim)
        {
            self.evicted.push_back(Abandoned {
                id: victim,
                failure: partial.evicted(),
                quote: Vec::new(),
            });
        }
        let source = self.sources.entry(id.source).or_default();
        source.memory_used += memory;
        source.serials.insert(entry.serial);
        self.memory_used += memory;
        self.by_age.insert(entry.serial, id);
        self.entries.insert(id, entry);
    }

    /// The datagram to evict so that `source` can use `memory` more bytes, or `None` if they
    /// already fit.
    fn victim(&self, source: Host, memory: usize) -> Option<DatagramId> {
        let serial = match self.sources.get(&source) {
            Some(source) if source.memory_used + memory > SOURCE_LIMIT => source.serials.first(),
            _ if self.memory_used + memory > TOTAL_LIMIT => self.by_age.keys().next(),
            _ => None,
        };
        Some(self.by_age[serial?])
    }

    fn remove(&mut self, id: DatagramId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        let memory = entry.partial.memory();
        self.by_age.remove(&entry.serial);
        self.memory_used -= memory;
        let source = self.sources.get_mut(&id.source)?;
        source.memory_used -= memory;
        source.serials.remove(&entry.serial);
        if source.serials.is_empty() {
            self.sources.remove(&id.source);
        }
        Some(entry)
    }
}
