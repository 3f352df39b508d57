//! Whose turn it is: the ready list, the queues for busy links, the timer queue and the events.
//!
//! Work follows these queues. Nothing here looks at a connection that has nothing to do.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use super::census::Class;
use super::connection::{Connection, Due, Owner};
use super::output::Busy;
use super::{Event, State, Stream, StreamId, Tcp};
use crate::network::{LinkId, Network};
use crate::{Error, Instant};

/// A place in the queue for a busy link.
type Ticket = (LinkId, u64);

#[derive(Default)]
pub struct Schedule {
    ready: VecDeque<StreamId>,
    parked: BTreeMap<Ticket, StreamId>,
    tickets_issued: u64,
    /// Links that have room again, and connections parked on them.
    unblocked: Vec<LinkId>,
    /// One entry for each connection with a timer, no later than its earliest deadline. Most
    /// deadlines only ever move later, and then the entry is left to expire early.
    timers: BTreeSet<(Instant, StreamId)>,
    events: VecDeque<Event>,
}

impl Schedule {
    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    fn first_parked(&self, link: LinkId) -> Option<(Ticket, StreamId)> {
        let (&ticket, &id) = self.parked.range((link, 0)..=(link, u64::MAX)).next()?;
        Some((ticket, id))
    }
}

/// Where one connection is listed.
#[derive(Default)]
pub struct Place {
    in_table: bool,
    ready: bool,
    has_event: bool,
    ticket: Option<Ticket>,
    timer: Option<Instant>,
    class: Class,
    is_near_bulk_sender: bool,
}

impl Tcp {
    /// Handles the timers that have expired, and gives each ready connection turns until it has
    /// nothing more to send or its link is full.
    pub(crate) fn poll(&mut self, now: Instant, network: &mut impl Network) {
        while let Some(&(deadline, id)) = self.schedule.timers.first()
            && deadline <= now
        {
            self.set_timer(id, None);
            let (connection, mut cx) = self.lend(now, id);
            connection.expire_timers(&mut cx);
            self.touch(id);
        }
        // Those that have waited for a link go first, or a busy connection could shut them out.
        while let Some(link) = self.schedule.unblocked.pop() {
            while let Some((_, id)) = self.schedule.first_parked(link)
                && self.give_turn(now, network, id) != Some(link)
            {}
        }
        while let Some(id) = self.schedule.ready.pop_front() {
            if let Some(stream) = self.streams.get_mut(id) {
                stream.place.ready = false;
                self.give_turn(now, network, id);
            }
        }
    }

    /// A link that was busy takes packets again.
    pub(crate) fn link_has_room(&mut self, link: LinkId) {
        let schedule = &mut self.schedule;
        if schedule.first_parked(link).is_some() && !schedule.unblocked.contains(&link) {
            schedule.unblocked.push(link);
        }
    }

    /// When [`Tcp::poll`] next has work. Just after a poll, that is never the present or the past.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        if !self.schedule.ready.is_empty() || !self.schedule.unblocked.is_empty() {
            return Some(Instant::ZERO);
        }
        self.schedule.timers.first().map(|&(deadline, _)| deadline)
    }

    /// The next socket that is worth a look. Each is listed once, however much has happened to it.
    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            let event = self.schedule.events.pop_front()?;
            let has_event = match event {
                Event::Stream(id) => self
                    .streams
                    .get_mut(id)
                    .filter(|stream| stream.connection.owner.holds_id())
                    .map(|stream| &mut stream.place.has_event),
                Event::Listener(id) => self.listeners.get_mut(id).map(|l| &mut l.has_event),
            };
            if has_event.is_some_and(mem::take) {
                return Some(event);
            }
        }
    }

    pub(super) fn raise(&mut self, event: Event) {
        let events = &mut self.schedule.events;
        // If nobody takes the events, those of sockets long gone must not pile up.
        if events.len() > 2 * (self.streams.len() + self.listeners.len()) {
            events.retain(|&event| match event {
                Event::Stream(id) => self.streams.contains_key(id),
                Event::Listener(id) => self.listeners.contains_key(id),
            });
        }
        events.push_back(event);
    }

    /// Lists a new connection, whose flow must be free.
    pub(super) fn insert(&mut self, connection: Connection) -> StreamId {
        let flow = connection.flow;
        let place = Place::default();
        let id = self.streams.insert(Box::new(Stream { connection, place }));
        self.streams[id].place.in_table = self.table.connect(flow, id).is_ok();
        self.touch(id);
        id
    }

    /// Follows every change to a connection: brings the lists up to date, and gives it a turn soon.
    pub(super) fn touch(&mut self, id: StreamId) {
        let connection = &self.streams[id].connection;
        if let Owner::Listener(listener) = connection.owner
            && !connection.state.is_opening()
        {
            self.graduate(listener, id);
        }
        self.classify(id);

        let Stream { connection, place } = &mut *self.streams[id];
        self.census.near_bulk_senders -= usize::from(place.is_near_bulk_sender);
        place.is_near_bulk_sender = connection.is_near_bulk_sender();
        self.census.near_bulk_senders += usize::from(place.is_near_bulk_sender);
        if connection.state == State::Closed && mem::take(&mut place.in_table) {
            self.table.disconnect(connection.flow);
        }
        if !mem::replace(&mut place.ready, true) {
            self.schedule.ready.push_back(id);
        }
        if mem::take(&mut connection.news)
            && connection.owner.holds_id()
            && !mem::replace(&mut place.has_event, true)
        {
            self.raise(Event::Stream(id));
        }
    }

    /// Counts the connection in its class, or ends it if that class is full.
    fn classify(&mut self, id: StreamId) {
        let Stream { connection, place } = &mut *self.streams[id];
        if Class::of(connection) == place.class {
            return;
        }
        self.census.count(place.class, -1);
        match Class::of(connection) {
            Class::Orphan { .. } if self.census.orphans >= self.limits.orphans => {
                self.counters.orphan_overflows += 1;
                connection.reset(&mut self.pool, &mut self.counters, Error::Reset);
            }
            Class::TimeWait if self.census.time_wait >= self.limits.time_wait => {
                self.counters.time_wait_overflows += 1;
                let last_ack = connection.due & (Due::ACK | Due::ACK_AT_ONCE);
                connection.end(&mut self.pool, &mut self.counters, None);
                connection.due = last_ack;
            }
            _ => {}
        }
        place.class = Class::of(connection);
        self.census.count(place.class, 1);
    }

    /// Returns the link that cut the turn short, if one did.
    fn give_turn(
        &mut self,
        now: Instant,
        network: &mut impl Network,
        id: StreamId,
    ) -> Option<LinkId> {
        let (connection, mut cx) = self.lend(now, id);
        let sent_before = connection.segments_out;
        let outcome = connection.take_turn(&mut cx, network);
        connection.arm_timers(now);
        let sent = connection.segments_out > sent_before;
        let finished = connection.state == State::Closed
            && connection.owner == Owner::Nobody
            && connection.due.is_empty();
        let soonest = now + Duration::from_micros(1);
        let deadline = connection.timers.earliest().map(|at| at.max(soonest));

        let queued = self.streams[id].place.timer;
        if queued.is_none() || deadline < queued {
            self.set_timer(id, deadline);
        }
        let busy = outcome.as_ref().err().map(|&Busy(link)| link);
        self.park(id, busy, sent);
        if finished {
            self.streams.remove(id);
        } else if let Ok(true) = outcome {
            self.touch(id);
        }
        busy
    }

    fn set_timer(&mut self, id: StreamId, deadline: Option<Instant>) {
        if let Some(old) = mem::replace(&mut self.streams[id].place.timer, deadline) {
            self.schedule.timers.remove(&(old, id));
        }
        self.schedule.timers.extend(deadline.map(|new| (new, id)));
    }

    /// A connection keeps its place in a link's queue until it has sent something.
    fn park(&mut self, id: StreamId, link: Option<LinkId>, sent: bool) {
        let (schedule, ticket) = (&mut self.schedule, &mut self.streams[id].place.ticket);
        if !sent && ticket.map(|(link, _)| link) == link {
            return;
        }
        if let Some(old) = ticket.take() {
            schedule.parked.remove(&old);
        }
        if let Some(link) = link {
            schedule.tickets_issued += 1;
            schedule
                .parked
                .insert(*ticket.insert((link, schedule.tickets_issued)), id);
        }
    }
}
