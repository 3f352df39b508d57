//! A listener's connections: how many there are, and which of them a forward connection may join.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::Address;
use crate::shared::Shared;
use crate::wait::Bell;

#[derive(Debug)]
enum Occupant {
    Unanswered,
    /// It expects a second TCP connection from that host.
    Joinable(Address, Weak<Shared>),
    Settled,
}

#[derive(Debug, Default)]
struct Table {
    by_reference: HashMap<u16, Occupant>,
    is_closed: bool,
}

impl Table {
    fn is_done(&self) -> bool {
        let is_settled = |occupant| matches!(occupant, &Occupant::Settled);
        self.is_closed && self.by_reference.values().all(is_settled)
    }
}

#[derive(Debug)]
pub(crate) struct Seats {
    table: Mutex<Table>,
    most: u16,
    /// Tells the listener's thread to look whether it is done.
    pub bell: Bell,
}

impl Seats {
    pub fn new(most: u16) -> io::Result<Self> {
        Ok(Self {
            table: Mutex::default(),
            most,
            bell: Bell::new()?,
        })
    }

    /// A seat with a reference of its own, if one is free.
    pub fn take(self: &Arc<Self>) -> Option<Seat> {
        let seats = &mut self.table.lock().by_reference;
        if seats.len() >= self.most.into() {
            return None;
        }
        let first = fastrand::u16(1..);
        let reference = ((first..=u16::MAX).chain(1..first)).find(|it| !seats.contains_key(it))?;
        seats.insert(reference, Occupant::Unanswered);
        Some(Seat {
            seats: self.clone(),
            reference,
        })
    }

    /// The connection that a TCP connection from `peer` may join. Only one gets it.
    pub fn claim(&self, reference: u16, peer: &Address) -> Option<Arc<Shared>> {
        let mut table = self.table.lock();
        let occupant = table.by_reference.get_mut(&reference)?;
        match occupant {
            // RFC 2126 §4.2.2: both connections are between the same pair of hosts.
            Occupant::Joinable(host, shared) if host.has_host_of(peer) => {
                let shared = shared.upgrade();
                *occupant = Occupant::Settled;
                shared
            }
            _ => None,
        }
    }

    /// One address for each forward connection that may come.
    pub fn expected_hosts(&self) -> Vec<Address> {
        let host = |occupant: &Occupant| match occupant {
            Occupant::Joinable(host, _) => Some(host.clone()),
            _ => None,
        };
        let table = self.table.lock();
        table.by_reference.values().filter_map(host).collect()
    }

    /// Notes that the listener has gone, and returns whether its thread is done.
    pub fn close(&self) -> bool {
        self.change(|table| table.is_closed = true);
        self.is_done()
    }

    pub fn is_done(&self) -> bool {
        self.table.lock().is_done()
    }

    fn change(&self, change: impl FnOnce(&mut Table)) {
        change(&mut self.table.lock());
        self.bell.ring();
    }
}

/// One connection's place, until it is dropped.
#[derive(Debug)]
pub(crate) struct Seat {
    seats: Arc<Seats>,
    pub reference: u16,
}

impl Seat {
    /// Says from where the connection may be joined, if at all.
    pub fn answer(&self, joinable: Option<(Address, Weak<Shared>)>) {
        let occupant = joinable.map_or(Occupant::Settled, |(host, shared)| {
            Occupant::Joinable(host, shared)
        });
        (self.seats).change(|table| drop(table.by_reference.insert(self.reference, occupant)));
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        (self.seats).change(|table| drop(table.by_reference.remove(&self.reference)));
    }
}
