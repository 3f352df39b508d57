//! The table of a listener's ISO transport connections. It enforces the connection limit, allocates
//! references (the numbers that identify connections in packets), and finds the transport
//! connection that a forward connection belongs to.
//!
//! A forward connection is a second TCP connection that a client opens for its expedited (urgent)
//! data. It *joins* the client's transport connection. The *acceptor* is the listener's thread.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::Address;
use crate::shared::SharedDriver;
use crate::wait::Waker;

#[derive(Debug)]
enum Entry {
    /// The program has not accepted or refused the connect request yet.
    Unanswered,
    /// The connection may still get a forward connection from its client's host, at this address.
    Joinable(Address, Weak<SharedDriver>),
    /// The connection has its forward connection, or cannot have one.
    Unjoinable,
}

#[derive(Debug, Default)]
struct Entries {
    by_reference: HashMap<u16, Entry>,
    /// Whether the `Listener` has been dropped.
    is_closed: bool,
}

impl Entries {
    /// Whether the acceptor may exit: the listener is dropped, and no connection can still get a
    /// forward connection. An unanswered request keeps the acceptor running too, because its
    /// connection may get a forward connection once the program has accepted the request.
    fn may_acceptor_exit(&self) -> bool {
        let is_unjoinable = |entry| matches!(entry, &Entry::Unjoinable);
        self.is_closed && self.by_reference.values().all(is_unjoinable)
    }
}

#[derive(Debug)]
pub(crate) struct ConnectionTable {
    entries: Mutex<Entries>,
    max: u16,
    /// Wakes the acceptor when the table changes, so that it checks whether it may exit.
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

    /// Reserves an entry with an unused reference. Returns `None` at the connection limit.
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

    /// Returns the connection with `reference`, if a forward connection from `peer` may join it.
    /// Each connection can be claimed only once.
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

    /// The client's address for each forward connection that may still come.
    pub fn expected_hosts(&self) -> Vec<Address> {
        let host = |entry: &Entry| match entry {
            Entry::Joinable(host, _) => Some(host.clone()),
            _ => None,
        };
        let table = self.entries.lock();
        table.by_reference.values().filter_map(host).collect()
    }

    /// Records that the listener was dropped, and returns whether the acceptor will exit now.
    pub fn close(&self) -> bool {
        self.change(|table| table.is_closed = true);
        self.may_acceptor_exit()
    }

    pub fn may_acceptor_exit(&self) -> bool {
        self.entries.lock().may_acceptor_exit()
    }

    fn change(&self, change: impl FnOnce(&mut Entries)) {
        change(&mut self.entries.lock());
        self.waker.wake();
    }
}

/// A connection's entry in the table. Dropping it frees the entry.
#[derive(Debug)]
pub(crate) struct Reservation {
    table: Arc<ConnectionTable>,
    pub reference: u16,
}

impl Reservation {
    /// Records the host from which a forward connection may come, and the connection that it would
    /// join. `None` means that no forward connection may come.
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
