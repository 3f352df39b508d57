//! Decides which connection runs next. TCP and SPX each have an instance of this scheduler.
//!
//! A connection needs to run when one of its timers expires, when a packet or a socket call has
//! changed it, or when the full link that blocked it has room again. There is a queue for each of
//! these cases, so a poll never looks at an idle connection.
//!
//! A transport's `poll` calls [`Scheduler::next_task`] until it returns `None`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;

use slotmap::{Key, SecondaryMap};

use crate::Instant;
use crate::link::LinkId;

/// A blocked connection's link, and its position in the queue of connections that wait for that
/// link. Lower positions are served first.
type Ticket = (LinkId, u64);

/// Work that the transport must do for one connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Task<Id> {
    /// Handle the connection's expired timers. The scheduler has cancelled its own timer for the
    /// connection, so the transport must set the next one.
    RunTimers(Id),
    /// Let the connection send, and then call [`Scheduler::transmitted`] or [`Scheduler::remove`].
    Transmit(Id),
}

/// Which queues one connection is in.
#[derive(Default)]
struct Entry {
    is_ready: bool,
    ticket: Option<Ticket>,
    timer: Option<Instant>,
}

/// The run queues of one transport, whose connections have ids of type `Id`.
#[derive(Default)]
pub(crate) struct Scheduler<Id: Key> {
    entries: SecondaryMap<Id, Entry>,
    /// The connections that may have something to send. It may still hold the ids of removed ones,
    /// which `next_task` skips.
    ready: VecDeque<Id>,
    /// The connections that found their link's queue full.
    blocked: BTreeMap<Ticket, Id>,
    tickets_issued: u64,
    /// The links whose queues have room again, and on which connections are still blocked.
    writable_links: Vec<LinkId>,
    /// At most one timer for each connection.
    timers: BTreeSet<(Instant, Id)>,
}

impl<Id: Key> Scheduler<Id> {
    /// Registers a new connection, which starts out ready.
    pub fn insert(&mut self, id: Id) {
        self.entries.insert(id, Entry::default());
        self.wake(id);
    }

    /// Removes a connection from every queue.
    pub fn remove(&mut self, id: Id) {
        self.set_timer(id, None);
        if let Some(ticket) = self.entries.remove(id).and_then(|entry| entry.ticket) {
            self.blocked.remove(&ticket);
        }
        // `ready` keeps the ids of removed connections until the next poll. Purge them now and
        // then, so that opening and removing connections between polls cannot grow it without
        // limit.
        if self.ready.len() > 2 * self.entries.len() {
            self.ready.retain(|&id| self.entries.contains_key(id));
        }
    }

    /// Adds a connection to the ready queue, unless it is there already.
    pub fn wake(&mut self, id: Id) {
        if !mem::replace(&mut self.entries[id].is_ready, true) {
            self.ready.push_back(id);
        }
    }

    /// Records that a link's queue has room, so that the senders blocked on it run in the next
    /// poll.
    pub fn link_has_room(&mut self, link: LinkId) {
        if self.first_blocked(link).is_some() && !self.writable_links.contains(&link) {
            self.writable_links.push(link);
        }
    }

    /// The next work to do at `now`. Expired timers come first. Blocked senders come before ready
    /// ones, because otherwise one busy connection could keep a link full and starve them.
    pub fn next_task(&mut self, now: Instant) -> Option<Task<Id>> {
        if let Some(&(deadline, id)) = self.timers.first()
            && deadline <= now
        {
            self.set_timer(id, None);
            return Some(Task::RunTimers(id));
        }
        while let Some(&link) = self.writable_links.last() {
            if let Some(id) = self.first_blocked(link) {
                return Some(Task::Transmit(id));
            }
            self.writable_links.pop();
        }
        loop {
            let id = self.ready.pop_front()?;
            if let Some(entry) = self.entries.get_mut(id) {
                entry.is_ready = false;
                return Some(Task::Transmit(id));
            }
        }
    }

    /// Records the result of a [`Task::Transmit`]: the full link that stopped the connection, if
    /// any, and whether it sent anything first.
    ///
    /// A blocked connection keeps its position until it has sent something, and then goes to the
    /// back of the queue. So the senders on a slow link are served round-robin.
    pub fn transmitted(&mut self, id: Id, blocked_on: Option<LinkId>, has_sent: bool) {
        // If the link that `next_task` was serving is full again, stop serving it.
        self.writable_links.pop_if(|link| Some(*link) == blocked_on);
        let ticket = &mut self.entries[id].ticket;
        if !has_sent && ticket.map(|(link, _)| link) == blocked_on {
            return;
        }
        if let Some(old) = ticket.take() {
            self.blocked.remove(&old);
        }
        if let Some(link) = blocked_on {
            self.tickets_issued += 1;
            self.blocked
                .insert(*ticket.insert((link, self.tickets_issued)), id);
        }
    }

    /// Sets a connection's timer to `deadline`, or cancels it.
    pub fn set_timer(&mut self, id: Id, deadline: Option<Instant>) {
        if let Some(old) = mem::replace(&mut self.entries[id].timer, deadline) {
            self.timers.remove(&(old, id));
        }
        self.timers.extend(deadline.map(|new| (new, id)));
    }

    /// Like [`set_timer`](Self::set_timer), but never moves a timer later. If `deadline` is later,
    /// the timer expires early, and the transport sets it again. This is cheaper for a deadline
    /// that nearly every packet postpones. `None` cancels the timer.
    pub fn set_timer_lazily(&mut self, id: Id, deadline: Option<Instant>) {
        let current = self.entries[id].timer;
        if current.is_none() || deadline < current {
            self.set_timer(id, deadline);
        }
    }

    /// When [`next_task`](Self::next_task) next has work. [`Instant::ZERO`] means at once.
    pub fn deadline(&self) -> Option<Instant> {
        if !self.ready.is_empty() || !self.writable_links.is_empty() {
            return Some(Instant::ZERO);
        }
        self.timers.first().map(|&(deadline, _)| deadline)
    }

    /// The number of connections whose timer is set.
    pub fn timer_count(&self) -> usize {
        self.timers.len()
    }

    fn first_blocked(&self, link: LinkId) -> Option<Id> {
        let (_, &id) = self.blocked.range((link, 0)..=(link, u64::MAX)).next()?;
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use slotmap::{DefaultKey, SlotMap};

    use super::Task::{RunTimers, Transmit};
    use super::*;

    const NOW: Instant = Instant::ZERO;
    const LINK: LinkId = LinkId(1);

    /// A scheduler with three connections, of which the first two are blocked on `LINK`.
    fn fixture() -> (Scheduler<DefaultKey>, [DefaultKey; 3]) {
        let (mut scheduler, mut keys) = (Scheduler::default(), SlotMap::new());
        let ids = [Some(LINK), Some(LINK), None].map(|blocked_on| {
            let id = keys.insert(());
            scheduler.insert(id);
            assert_eq!(scheduler.next_task(NOW), Some(Transmit(id)));
            scheduler.transmitted(id, blocked_on, false);
            id
        });
        assert_eq!(scheduler.deadline(), None);
        (scheduler, ids)
    }

    #[test]
    fn timers_run_first_and_blocked_senders_before_ready_ones() {
        let (mut scheduler, ids @ [_, _, third]) = fixture();
        scheduler.wake(third);
        scheduler.wake(third);
        scheduler.link_has_room(LINK);
        scheduler.set_timer(third, Some(NOW));
        assert_eq!(scheduler.next_task(NOW), Some(RunTimers(third)));
        for id in ids {
            assert_eq!(scheduler.next_task(NOW), Some(Transmit(id)));
            scheduler.transmitted(id, None, true);
        }
        assert_eq!(scheduler.next_task(NOW), None);
    }

    #[test]
    fn a_blocked_sender_keeps_its_position_until_it_has_sent() {
        let (mut scheduler, [first, second, _]) = fixture();
        for (id, has_sent) in [(first, false), (first, true), (second, true), (first, true)] {
            scheduler.link_has_room(LINK);
            assert_eq!(scheduler.next_task(NOW), Some(Transmit(id)));
            scheduler.transmitted(id, Some(LINK), has_sent);
            assert_eq!(scheduler.next_task(NOW), None);
        }
    }

    /// Each pair is the deadline to set, and the scheduler's deadline after that.
    #[test]
    fn a_lazy_timer_only_moves_earlier() {
        let (mut scheduler, [id, ..]) = fixture();
        let at = |seconds| Some(NOW + Duration::from_secs(seconds));
        for (deadline, expected) in [(at(2), at(2)), (at(3), at(2)), (at(1), at(1)), (None, None)] {
            scheduler.set_timer_lazily(id, deadline);
            assert_eq!(scheduler.deadline(), expected);
        }
    }

    #[test]
    fn removed_connections_leave_no_work() {
        let (mut scheduler, ids) = fixture();
        for id in ids {
            scheduler.wake(id);
            scheduler.set_timer(id, Some(NOW));
            scheduler.remove(id);
        }
        scheduler.link_has_room(LINK);
        assert_eq!(scheduler.deadline(), None);
    }
}
