//! TCP (RFC 9293), over IPX and IP alike.
//!
//! A segment, a timer or a program's call changes a connection and puts it on the ready list. When
//! the stack is next polled, each ready connection sends what it now can and sets its timers. So a
//! batch of segments gets one answer, and the calls need neither the time nor the network.

// What a program sees.
mod calls;
mod config;
mod counters;
mod info;
mod state;

// Many connections: whose segment is this, and whose turn is it?
mod arrival;
mod census;
mod cookies;
mod listener;
mod schedule;
mod secrets;

// One connection, from first segment to last.
mod acknowledge;
mod close;
mod connection;
mod handshake;
mod output;
mod receive;
mod recovery;
mod send;
mod timers;

// The parts that it is made of, each of which knows nothing of the whole.
mod buffer;
mod congestion;
pub(crate) mod rtt;
mod segment;
mod seq;
mod timestamps;

#[cfg(test)]
mod tests;

use slotmap::SlotMap;

pub use self::config::{Algorithm, Config, KeepAlive, Limits, Options};
pub use self::counters::Counters;
pub use self::info::{Info, Usage};
pub use self::state::State;

use self::buffer::Pool;
use self::census::Census;
use self::connection::Connection;
use self::listener::Listener;
use self::schedule::{Place, Schedule};
use self::secrets::Secrets;
use crate::endpoint::Table;
use crate::{Instant, Random};

slotmap::new_key_type! {
    /// Names a connection until its program closes or aborts it.
    pub struct StreamId;
    /// Names a listener until its program closes it.
    pub struct ListenerId;
}

/// A socket that is worth another look.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// It has connected or failed, has data or an end-of-file to read, has room to send, or has had
    /// everything acknowledged.
    Stream(StreamId),
    /// It has a connection to accept.
    Listener(ListenerId),
}

/// Every TCP connection and listener of one node.
pub struct Tcp {
    pub(crate) counters: Counters,
    limits: Limits,
    short_rtt_clamp: bool,
    streams: SlotMap<StreamId, Box<Stream>>,
    listeners: SlotMap<ListenerId, Listener>,
    pub(crate) table: Table<StreamId, ListenerId>,
    schedule: Schedule,
    census: Census,
    pool: Pool,
    secrets: Secrets,
}

/// A connection, and its place in the tables and queues.
struct Stream {
    connection: Connection,
    place: Place,
}

/// What a connection borrows from the stack while it handles a segment, a timer or its turn.
struct Context<'a> {
    now: Instant,
    pool: &'a mut Pool,
    counters: &'a mut Counters,
    census: &'a Census,
    short_rtt_clamp: bool,
}

impl Tcp {
    pub(crate) fn new(config: Config, mut random: Random) -> Self {
        let limits = config.limits;
        Self {
            counters: Counters::default(),
            limits,
            short_rtt_clamp: config.short_rtt_clamp,
            streams: SlotMap::default(),
            listeners: SlotMap::default(),
            table: Table::new(random.fork()),
            schedule: Schedule::default(),
            census: Census::default(),
            pool: Pool::new(&limits),
            secrets: Secrets::new(&mut random),
        }
    }

    /// The connection `id`, which must exist, and what it needs to do its work.
    fn lend(&mut self, now: Instant, id: StreamId) -> (&mut Connection, Context<'_>) {
        let cx = Context {
            now,
            pool: &mut self.pool,
            counters: &mut self.counters,
            census: &self.census,
            short_rtt_clamp: self.short_rtt_clamp,
        };
        (&mut self.streams[id].connection, cx)
    }
}
