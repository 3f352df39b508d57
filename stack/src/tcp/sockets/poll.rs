//! Runs the timers and the transmissions that the scheduler selects, and queues events for the
//! stack's caller (the daemon).

use std::mem;
use std::time::Duration;

use super::counts::Class;
use super::{Membership, Stream, Tcp};
use crate::network::{LinkId, Network};
use crate::scheduler::Task;
use crate::support::reserve::has_room;
use crate::tcp::connection::{Connection, LinkBusy, Owner};
use crate::tcp::{Event, State, StreamId};
use crate::{Error, Instant};

impl Tcp {
    /// Handles the expired timers. Then the ready connections take turns to send a batch of
    /// segments, until each has nothing left or its link is full.
    pub(crate) fn poll(&mut self, now: Instant, network: &mut impl Network) {
        while let Some(task) = self.scheduler.next_task(now) {
            match task {
                Task::RunTimers(id) => {
                    let (connection, mut cx) = self.connection_and_context(now, id);
                    connection.expire_timers(&mut cx);
                    self.on_changed(id);
                }
                Task::Transmit(id) => self.transmit(now, network, id),
            }
        }
    }

    /// Called when a link that was busy can take packets again.
    pub(crate) fn link_has_room(&mut self, link: LinkId) {
        self.scheduler.link_has_room(link);
    }

    /// When [`Tcp::poll`] next has work. Just after a poll, this is always in the future.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.scheduler.deadline()
    }

    /// The next socket that has changed. The queue holds at most one event for a socket, however
    /// often it changes.
    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            let event = self.events.pop_front()?;
            let is_current = match event {
                Event::Stream(id) => (self.streams.get_mut(id))
                    .filter(|stream| stream.connection.owner().holds_id())
                    .is_some_and(|stream| mem::take(&mut stream.membership.event_queued)),
                Event::Listener(id) => (self.listeners.get_mut(id))
                    .is_some_and(|listener| listener.replace_event_queued(false)),
            };
            if is_current {
                return Some(event);
            }
        }
    }

    pub(super) fn queue_event(&mut self, event: Event) {
        let events = &mut self.events;
        // If the stack's caller takes no events, the events of freed sockets must not accumulate.
        if events.len() > 2 * (self.streams.len() + self.listeners.len()) {
            events.retain(|&event| match event {
                Event::Stream(id) => self.streams.contains_key(id),
                Event::Listener(id) => self.listeners.contains_key(id),
            });
        }
        events.push_back(event);
    }

    /// Adds a new connection to the tables. No other connection may have the same flow (local and
    /// remote address and port).
    pub(super) fn insert(&mut self, connection: Connection) -> StreamId {
        let flow = connection.flow();
        let membership = Membership::default();
        let id = self.streams.insert(Box::new(Stream {
            connection,
            membership,
        }));
        self.streams[id].membership.in_flow_table = self.flows.connect(flow, id).is_ok();
        self.by_peer.add(flow.remote.host);
        self.scheduler.insert(id);
        self.on_changed(id);
        id
    }

    /// Updates the tables and counts, puts the connection in the scheduler's ready queue, and
    /// queues its event if it has one. This must be called after every change to a connection.
    pub(super) fn on_changed(&mut self, id: StreamId) {
        let connection = &self.streams[id].connection;
        if let Owner::Listener(listener) = connection.owner()
            && !connection.state().is_opening()
            && !connection.is_deferred()
        {
            self.finish_passive_open(listener, id);
        }
        self.classify(id);

        let Stream {
            connection,
            membership,
        } = &mut *self.streams[id];
        let was_bulk_sender =
            mem::replace(&mut membership.is_bulk_sender, connection.is_bulk_sender());
        self.clamp
            .recount(was_bulk_sender, membership.is_bulk_sender);
        if connection.state() == State::Closed && mem::take(&mut membership.in_flow_table) {
            self.flows.disconnect(connection.flow());
        }
        self.scheduler.wake(id);
        if connection.take_event()
            && connection.owner().holds_id()
            && !mem::replace(&mut membership.event_queued, true)
        {
            self.queue_event(Event::Stream(id));
        }
    }

    /// Counts the connection in its current [`Class`], such as orphan (closed by its program) or
    /// TIME-WAIT. If that would exceed the limit on orphans or on TIME-WAIT connections, ends the
    /// connection instead. The last quarter of the orphan limit is reserved for peers that have few
    /// connections.
    fn classify(&mut self, id: StreamId) {
        let Stream {
            connection,
            membership,
        } = &mut *self.streams[id];
        if Class::of(connection) == membership.class {
            return;
        }
        self.counts.remove(membership.class);
        let may_be_orphan = || {
            let held = || self.by_peer.get(connection.flow().remote.host);
            matches!(membership.class, Class::Orphan { .. })
                || has_room(self.limits.orphans, self.counts.orphans(), held)
        };
        match Class::of(connection) {
            Class::Orphan { .. } if !may_be_orphan() => {
                self.counters.orphan_overflows += 1;
                connection.reset(&mut self.pool, &mut self.counters, Error::Reset);
            }
            Class::TimeWait if self.counts.time_wait() >= self.limits.time_wait => {
                self.counters.time_wait_overflows += 1;
                connection.skip_time_wait(&mut self.pool, &mut self.counters);
            }
            _ => {}
        }
        membership.class = Class::of(connection);
        self.counts.add(membership.class);
    }

    /// Lets the connection send one batch of segments, and sets its timers. Then the connection is
    /// freed if it has finished, or queued again if it has more to send.
    fn transmit(&mut self, now: Instant, network: &mut impl Network, id: StreamId) {
        let (connection, mut cx) = self.connection_and_context(now, id);
        let sent_before = connection.segments_out();
        let outcome = connection.transmit(&mut cx, network);
        connection.arm_timers(now);
        let has_sent = connection.segments_out() > sent_before;
        let is_finished = connection.is_finished();
        // Keep the deadline in the future, or this poll would never end.
        let soonest = now + Duration::from_micros(1);
        let deadline = connection.deadline().map(|at| at.max(soonest));

        self.scheduler.set_timer_lazily(id, deadline);
        let has_more_data = matches!(outcome, Ok(true));
        let busy_link = outcome.as_ref().err().map(|&LinkBusy(link)| link);
        self.scheduler.transmitted(id, busy_link, has_sent);
        if is_finished {
            self.scheduler.remove(id);
            (self.by_peer).remove(self.streams[id].connection.flow().remote.host);
            self.streams.remove(id);
        } else if has_more_data {
            self.on_changed(id);
        }
    }
}
