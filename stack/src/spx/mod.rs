//! SPX (Sequenced Packet Exchange), Novell's transport for reliable, ordered messages over IPX.
//!
//! A connection opens with a request and its acknowledgement. It closes in both directions at once,
//! with a disconnect request and its acknowledgement. SPX cannot refuse or reset a connection, so
//! only the watchdog (its keepalive) detects a peer that has crashed or become unreachable.
//!
//! Start with the methods of [`Spx`] in `sockets.rs`. `receive.rs` finds the connection for each
//! packet, and `transmit.rs` runs the connections that have work. `connection.rs` is the state
//! machine of one connection, whose two halves are `sender.rs` and `receiver.rs`. The receiver
//! joins packets into messages, and `join_timer.rs` decides when to deliver a message whose end the
//! peer has not marked.

mod connection;
mod counters;
mod join_timer;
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
use ipxaddress::IpxAddress;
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
use crate::support::reserve::PeerCounts;

/// The most connections on a node, including those that are closing. The last quarter is kept for
/// peers that have few connections, so one peer cannot take them all.
pub const MAX_CONNECTIONS: usize = 1024;

slotmap::new_key_type! {
    /// Identifies a connection until it is passed to [`Spx::forget`].
    pub struct ConnectionId;
}

/// A change that a program may want to act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Event {
    /// The connection has opened or ended, has a message to read, or has room to send.
    Connection(ConnectionId),
    /// The listener on this IPX socket has a connection to accept.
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
    /// The number of connections with each peer, so that one peer cannot fill the table.
    by_peer: PeerCounts<IpxAddress>,
    /// The listeners, by IPX socket number.
    listeners: BTreeMap<u16, Listener>,
    /// The connections that peers opened, by the peer's address and connection id. This lets a
    /// retransmitted request find its connection, instead of opening a second one.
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
            by_peer: PeerCounts::default(),
            listeners: BTreeMap::new(),
            requests: random.map(),
            scheduler: Scheduler::default(),
            events: LinkedHashSet::with_hasher(random.key()),
            random,
            counters: Counters::default(),
        }
    }
}

/// The operations on a node's SPX sockets, which share their socket numbers with raw IPX sockets.
pub struct Spx<'a> {
    pub(crate) table: &'a mut Table,
    pub(crate) ports: &'a mut PortManager,
    pub(crate) layers: &'a mut Layers,
}
