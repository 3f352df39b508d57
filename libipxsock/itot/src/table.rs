//! A listener's connections: how many there are, and which of them a forward connection may join.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::Address;
use crate::shared::SharedDriver;
use crate::wait::Waker;

#[derive(Debug)]
enum Entry {
    Unanswered,
    /// It expects a second TCP connection from that host.
    Joinable(Address, Weak<SharedDriver>),
    Unjoinable,
}

#[derive(Debug, Default)]
struct Entries {
    by_reference: HashMap<u16, Entry>,
    is_closed: bool,
}

impl Entries {
    fn is_done(&self) -> bool {
        let is_unjoinable = |entry| matches!(entry, &Entry::Unjoinable);
        self.is_closed && self.by_reference.values().all(is_unjoinable)
    }
}

#[derive(Debug)]
pub(crate) struct ConnectionTable {
    entries: Mutex<Entries>,
    max: u16,
    /// Tells the listener's thread to look whether it is done.
    pub waker: Waker,
}

impl ConnectionTable {
    pub fn new(max: u16) -> io::Result<Self> {
        Ok(Self {
            entries: Mutex::default(),
            max,
            waker: Waker::new()?,
        })
    }

    /// A seat with a reference of its own, if one is free.
    pub fn reserve(self: &Arc<Self>) -> Option<Reservation> {
        let by_reference = &mut self.entries.lock().by_reference;
        if by_reference.len() >= self.max.into() {
            return None;
        }
        let first = fastrand::u16(1..);
        let reference =
            ((first..=u16::MAX).chain(1..first)).find(|it| !by_reference.contains_key(it))?;
        by_reference.insert(reference, Entry::Unanswered);
        Some(Reservation {
            table: self.clone(),
            reference,
        })
    }

    /// The connection that a TCP connection from `peer` may join. Only one gets it.
    pub fn claim(&self, reference: u16, peer: &Address) -> Option<Arc<SharedDriver>> {
        let mut table = self.entries.lock();
        let entry = table.by_reference.get_mut(&reference)?;
        match entry {
            // RFC 2126 §4.2.2: both connections are between the same pair of hosts.
            Entry::Joinable(host, shared) if host.has_same_host(peer) => {
                let shared = shared.upgrade();
                *entry = Entry::Unjoinable;
                shared
            }
            _ => None,
        }
    }

    /// One address for each forward connection that may come.
    pub fn expected_hosts(&self) -> Vec<Address> {
        let host = |entry: &Entry| match entry {
            Entry::Joinable(host, _) => Some(host.clone()),
            _ => None,
        };
        let table = self.entries.lock();
        table.by_reference.values().filter_map(host).collect()
    }

    /// Notes that the listener has gone, and returns whether its thread is done.
    pub fn close(&self) -> bool {
        self.change(|table| table.is_closed = true);
        self.is_done()
    }

    pub fn is_done(&self) -> bool {
        self.entries.lock().is_done()
    }

    fn change(&self, change: impl FnOnce(&mut Entries)) {
        change(&mut self.entries.lock());
        self.waker.wake();
    }
}

/// One connection's place, until it is dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    table: Arc<ConnectionTable>,
    pub reference: u16,
}

impl Reservation {
    /// Says from where the connection may be joined, if at all.
    pub fn set_joinable(&self, joinable: Option<(Address, Weak<SharedDriver>)>) {
        let entry = joinable.map_or(Entry::Unjoinable, |(host, shared)| {
            Entry::Joinable(host, shared)
        });
        (self.table).change(|table| drop(table.by_reference.insert(self.reference, entry)));
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        (self.table).change(|table| drop(table.by_reference.remove(&self.reference)));
    }
}
