//! SPX: ordered, reliable messages on IPX.
//!
//! A connection opens with a request and its acknowledgement, and ends for both directions at once
//! with the informed disconnect. There is no refusal and no reset: a peer that has gone is found by
//! the watchdog.

mod connection;
mod counters;
mod message;
mod receive;
mod receiver;
mod sender;
mod sockets;
#[cfg(test)]
mod tests;
mod transmit;

use std::collections::{BTreeMap, VecDeque};

use hashlink::LinkedHashSet;
use slotmap::SlotMap;

use self::connection::Connection;
pub use self::connection::{Info, State};
pub use self::counters::Counters;
pub use self::message::{Address, MAX_MESSAGE, MAX_PACKET_DATA, Message};
use crate::Random;
use crate::endpoint::PortManager;
use crate::network::layers::Layers;
use crate::scheduler::Scheduler;
use crate::support::random::{Key, KeyedMap};

/// The most connections on a node, those that are closing included.
pub const MAX_CONNECTIONS: usize = 1024;

slotmap::new_key_type! {
    /// Identifies a connection until its program forgets it.
    pub struct ConnectionId;
}

/// Something for a program to look at.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Event {
    /// It has opened or ended, or has a message or room for one.
    Connection(ConnectionId),
    /// The listener on this socket has a connection.
    Listener(u16),
}

struct Listener {
    /// The connections that wait for `accept`.
    backlog: VecDeque<ConnectionId>,
    max_backlog: usize,
}

/// Every SPX socket of a node.
pub(crate) struct Table {
    connections: SlotMap<ConnectionId, Connection>,
    /// The connections, by the 16-bit id that peers address them with.
    by_local_id: BTreeMap<u16, ConnectionId>,
    /// The listeners, by IPX socket number.
    listeners: BTreeMap<u16, Listener>,
    /// By the caller's address and id, so that a repeated request opens no second connection.
    requests: KeyedMap<(Address, u16), ConnectionId>,
    pub scheduler: Scheduler<ConnectionId>,
    events: LinkedHashSet<Event, Key>,
    random: Random,
    pub counters: Counters,
}

impl Table {
    pub fn new(mut random: Random) -> Self {
        Self {
            connections: SlotMap::with_key(),
            by_local_id: BTreeMap::new(),
            listeners: BTreeMap::new(),
            requests: random.map(),
            scheduler: Scheduler::default(),
            events: LinkedHashSet::with_hasher(random.key()),
            random,
            counters: Counters::default(),
        }
    }
}

/// The calls on a node's SPX sockets, which share their numbers with raw IPX sockets.
pub struct Spx<'a> {
    pub(crate) table: &'a mut Table,
    pub(crate) ports: &'a mut PortManager,
    pub(crate) layers: &'a mut Layers,
}
