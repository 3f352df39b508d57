//! All TCP connections and listeners of one node.
//!
//! [`Tcp`] is the entry point for the rest of the stack. Its methods are in four files:
//!
//! | File | Called for |
//! |---|---|
//! | [`calls`] | A program's calls on a connection, such as `connect` and `send` |
//! | [`listen`] | A program's calls on a listener, and the segments that reach a listener |
//! | [`demux`] | A segment or an ICMP error from the network. Start at [`Tcp::receive`]. |
//! | [`poll`] | Running timers and sending. Start at [`Tcp::poll`]. |
//!
//! [`Scheduler`] holds the queues of work, [`Listener`] is one listening socket, and
//! [`ConnectionCounts`] counts connections against the limits.

mod calls;
mod demux;
mod listen;
mod poll;

mod counts;
mod listener;

use std::collections::VecDeque;

use ipxaddress::Host;
use slotmap::SlotMap;

use self::counts::{Class, ConnectionCounts};
use self::listener::Listener;
use crate::endpoint::{Flow, FlowTable};
use crate::scheduler::Scheduler;
use crate::support::reserve::PeerCounts;
use crate::tcp::buffer::BufferPool;
use crate::tcp::congestion::ShortRttClamp;
use crate::tcp::connection::{Connection, Context};
use crate::tcp::handshake::Secrets;
use crate::tcp::{Config, Counters, Event, Limits, ListenerId, StreamId};
use crate::wire::tcp::Header;
use crate::{Instant, Random};

/// Every TCP connection and listener of one node.
pub struct Tcp {
    pub(crate) counters: Counters,
    limits: Limits,
    streams: SlotMap<StreamId, Box<Stream>>,
    listeners: SlotMap<ListenerId, Listener>,
    pub(crate) flows: FlowTable<StreamId>,
    scheduler: Scheduler<StreamId>,
    /// Events that the program has not yet taken.
    events: VecDeque<Event>,
    counts: ConnectionCounts,
    /// The number of connections with each peer, in any state.
    by_peer: PeerCounts<Host>,
    clamp: ShortRttClamp,
    pool: BufferPool,
    secrets: Secrets,
}

/// A connection, and a record of the tables and queues that list it.
struct Stream {
    connection: Connection,
    membership: Membership,
}

/// Which tables, queues and counts include one connection.
#[derive(Default)]
struct Membership {
    /// The flow table, which is keyed by addresses and ports, has an entry for the connection.
    in_flow_table: bool,
    /// An event for the connection is in [`Tcp::events`].
    event_queued: bool,
    /// Which limit the connection counts against, such as the one on half-open connections.
    class: Class,
    /// The connection has much to send, on a path with a very short round trip. [`ShortRttClamp`]
    /// caps the congestion windows of such connections, by dividing one budget among them.
    is_bulk_sender: bool,
}

/// A received segment that has passed the checksum, before its connection is known.
struct Incoming<'a> {
    now: Instant,
    flow: Flow,
    header: &'a Header,
    data: &'a [u8],
}

impl Tcp {
    pub(crate) fn new(config: Config, mut random: Random) -> Self {
        Self {
            counters: Counters::default(),
            limits: config.limits,
            streams: SlotMap::default(),
            listeners: SlotMap::default(),
            flows: FlowTable::new(random.fork()),
            scheduler: Scheduler::default(),
            events: VecDeque::new(),
            counts: ConnectionCounts::default(),
            by_peer: PeerCounts::default(),
            clamp: ShortRttClamp::new(config.short_rtt_clamp),
            pool: BufferPool::new(&config.limits),
            secrets: Secrets::new(&mut random),
        }
    }

    /// Borrows the connection `id`, which must exist, together with the shared state that it uses.
    fn connection_and_context(
        &mut self,
        now: Instant,
        id: StreamId,
    ) -> (&mut Connection, Context<'_>) {
        let cx = Context {
            now,
            pool: &mut self.pool,
            counters: &mut self.counters,
            clamp: &self.clamp,
        };
        (&mut self.streams[id].connection, cx)
    }
}

/// What the scripted tests look at beyond the public calls.
#[cfg(test)]
impl Tcp {
    pub(super) const BYTES_PER_CONNECTION: usize = size_of::<Stream>();

    /// The connection `id`, even if no program holds it.
    pub(super) fn connection(&self, id: StreamId) -> Option<&Connection> {
        Some(&self.streams.get(id)?.connection)
    }

    pub(super) fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    pub(super) fn event_queue_len(&self) -> usize {
        self.events.len()
    }
}
