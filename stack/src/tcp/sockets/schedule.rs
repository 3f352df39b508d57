//! The scheduler's queues: ready connections, connections waiting for a link, timers and events.
//!
//! [`Tcp::poll`](crate::tcp::Tcp::poll) finds all its work in these queues, so it never looks at a
//! connection that has nothing to do.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::Instant;
use crate::network::LinkId;
use crate::tcp::sockets::counts::Class;
use crate::tcp::{Event, StreamId};

/// A position in the queue for a busy link: the link, and a number that gives the order of arrival.
pub type Ticket = (LinkId, u64);

#[derive(Default)]
pub struct Schedule {
    /// Connections that have changed, and may have something to send.
    pub ready: VecDeque<StreamId>,
    /// Connections that wait for room on a link, in order of arrival for each link.
    pub parked: BTreeMap<Ticket, StreamId>,
    pub tickets_issued: u64,
    /// Links that have room again and have connections parked on them.
    pub unblocked: Vec<LinkId>,
    /// One entry for each connection that has a timer, no later than its earliest deadline. Most
    /// deadlines only move later. The entry is then left to expire early, which is cheaper than
    /// moving it for every segment.
    pub timers: BTreeSet<(Instant, StreamId)>,
    /// Events that the program has not yet taken.
    pub events: VecDeque<Event>,
}

impl Schedule {
    /// The connection that has waited longest for `link`.
    pub fn first_parked(&self, link: LinkId) -> Option<StreamId> {
        let (_, &id) = self.parked.range((link, 0)..=(link, u64::MAX)).next()?;
        Some(id)
    }
}

/// Which tables, queues and counts include one connection.
#[derive(Default)]
pub struct Membership {
    /// The endpoint table maps the connection's flow to it.
    pub in_table: bool,
    /// It is in [`Schedule::ready`].
    pub ready: bool,
    /// It is in [`Schedule::events`].
    pub event_queued: bool,
    /// Its key in [`Schedule::parked`].
    pub ticket: Option<Ticket>,
    /// Its time in [`Schedule::timers`].
    pub timer: Option<Instant>,
    /// The class that it is counted in.
    pub class: Class,
    /// The short-RTT clamp counts it.
    pub is_bulk_sender: bool,
}
