//! Finds the node's socket for a kernel socket, and notices when the kernel's has closed.

use std::collections::HashMap;
use std::time::Duration;

use hashlink::LinkedHashSet;
use ipxcontrol::{Attachments, Description, Failure, FileId, SocketKey, Spec, Use};
use ipxstack::Instant;
use slab::Slab;

use super::accounts::{Holding, Port};
use super::counterpart::{self, Counterpart};
use super::{BATCH, Caller, Context, Sockets};
use crate::context::registry::RegistryExt;
use crate::context::token::EventSource;

/// The pause between looks at the sockets that have no lease doubles, within these bounds. Most
/// close at once: their process was ending.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

const BAR: Duration = Duration::from_secs(60);

struct Record {
    counterpart: Counterpart,
    key: SocketKey,
    /// A record without a lease can outlast its socket, so it counts as one itself.
    holding: Option<Holding>,
}

/// Each has descriptors, which bounds their number.
#[derive(Default)]
pub(super) struct Counterparts {
    records: Slab<Record>,
    by_id: HashMap<FileId, usize>,
    by_key: HashMap<SocketKey, usize>,
    /// Those whose close nothing will announce, in the order in which they will be looked at.
    unleased: LinkedHashSet<usize>,
    /// The guests who have sent a crowded weak reference, and when they may send one again.
    barred: HashMap<u32, Instant>,
    pause: Duration,
    pub next_look: Option<Instant>,
}

impl Counterparts {
    /// That of the socket `key`.
    pub fn of(&self, key: SocketKey) -> Option<&Counterpart> {
        Some(&self.records[*self.by_key.get(&key)?].counterpart)
    }

    /// Runs `read`, which reads a weak reference of `caller`'s, unless they have just held up the daemon with one.
    pub fn read_for<T>(
        &mut self,
        now: Instant,
        caller: Caller,
        read: impl FnOnce() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.barred.retain(|_, until| now < *until);
        if self.barred.contains_key(&caller.user) {
            return Err(Failure::new(
                libc::EPERM,
                "this user has sent a malformed request: try again in a minute",
            ));
        }
        read().inspect_err(|failure| {
            if failure.errno == counterpart::CROWDED && caller.is_guest {
                self.barred.insert(caller.user, now + BAR);
            }
        })
    }

    /// Has the record at `index` looked at first, and soon.
    pub fn look_soon(&mut self, index: usize) {
        if self.records.contains(index) {
            self.unleased.insert(index);
            self.unleased.to_front(&index);
            (self.pause, self.next_look) = (SHORTEST_PAUSE, Some(Instant::ZERO));
        }
    }
}

impl Sockets {
    /// Fails if the kernel socket has a socket on the node already. One that has ended does not count,
    /// since a socket may try again after a `connect` that failed.
    pub(super) fn make_way_for(
        &mut self,
        cx: &Context,
        counterpart: &Counterpart,
        key: SocketKey,
    ) -> Result<(), Failure> {
        let table = &self.counterparts;
        let old = table
            .by_id
            .get(&counterpart.id)
            .map(|&index| table.records[index].key);
        if table.by_key.contains_key(&key) || old.is_some_and(|old| self.by_key.contains_key(&old))
        {
            return Err(Failure::new(
                libc::EEXIST,
                "the socket is on the node already",
            ));
        }
        old.into_iter()
            .for_each(|old| self.forget_counterpart(cx, old));
        Ok(())
    }

    pub(super) fn add_counterpart(
        &mut self,
        cx: &Context,
        owner: Caller,
        counterpart: Counterpart,
        key: SocketKey,
    ) {
        let table = &mut self.counterparts;
        let index = table.records.vacant_key();
        let is_watched = (counterpart.lease()).is_some_and(|lease| {
            cx.registry
                .register_readable(&lease, EventSource::Lease(index))
                .is_ok()
        });
        table.by_id.insert(counterpart.id, index);
        table.by_key.insert(key, index);
        table.records.insert(Record {
            counterpart,
            key,
            holding: (!is_watched).then(|| self.accounts.open(owner, None, 0)),
        });
        if !is_watched {
            table.look_soon(index);
        }
    }

    /// The lease at `index` has hung up.
    pub fn lease_event(&mut self, index: usize) {
        self.counterparts.look_soon(index);
    }

    /// Carries out [`Request::Attach`](ipxcontrol::Request). To hold the kernel socket is all the
    /// right that it takes.
    pub fn attach(
        &mut self,
        cx: &mut Context,
        caller: Caller,
        attachments: &Attachments,
    ) -> Result<(Description, Attachments), Failure> {
        let unknown = || Failure::new(libc::ENOENT, "the socket is the kernel's alone");
        let weak_reference = attachments.get(Use::WeakReference).ok_or_else(unknown)?;
        let id = self
            .counterparts
            .read_for(cx.now, caller, || counterpart::identify(weak_reference))?;
        let record =
            &self.counterparts.records[*self.counterparts.by_id.get(&id).ok_or_else(unknown)?];
        let ended = Description {
            key: record.key,
            spec: Spec::Idle,
            source: None,
        };
        let description =
            (self.by_key.get(&record.key)).map_or(ended, |&index| self.entries[index].describe(cx));
        Ok((description, record.counterpart.share()?))
    }

    /// Looks at some of the sockets that have no lease, if it is time to.
    pub(super) fn look_at_unleased(&mut self, cx: &mut Context) {
        if (self.counterparts.next_look.take_if(|time| *time <= cx.now)).is_none() {
            return;
        }
        let mut has_closed_all = true;
        for _ in 0..self.counterparts.unleased.len().min(BATCH) {
            let Some(index) = self.counterparts.unleased.pop_front() else {
                break;
            };
            if !self.forget_if_closed(cx, index)
                && !self.counterparts.records[index].counterpart.is_leased()
            {
                self.counterparts.unleased.insert(index);
                has_closed_all = false;
            }
        }
        let table = &mut self.counterparts;
        table.next_look = match table.unleased.is_empty() {
            true => None,
            false if has_closed_all => Some(cx.now),
            false => Some(cx.now + table.pause),
        };
        table.pause = LONGEST_PAUSE.min(table.pause * 2);
    }

    /// Lets go of the companions on `port` whose kernel socket has closed, announced or not.
    pub fn settle(&mut self, cx: &mut Context, port: u16) {
        if !self.accounts.has(Port::Tcp(port)) && !self.accounts.has(Port::Udp(port)) {
            return;
        }
        let has_the_port = |record: &Record| {
            let entry = self
                .by_key
                .get(&record.key)
                .map(|&index| &self.entries[index]);
            entry.is_some_and(|entry| entry.holding.port.is_some_and(|held| held.number() == port))
        };
        let on_the_port: Vec<_> = (self.counterparts.records.iter())
            .filter_map(|(index, record)| has_the_port(record).then_some(index))
            .take(BATCH)
            .collect();
        for index in on_the_port {
            self.forget_if_closed(cx, index);
        }
    }

    fn forget_if_closed(&mut self, cx: &mut Context, index: usize) -> bool {
        let Record {
            counterpart, key, ..
        } = &self.counterparts.records[index];
        if !counterpart.is_closed() {
            return false;
        }
        let key = *key;
        counterpart.end_companion();
        self.forget_counterpart(cx, key);
        if let Some(&entry) = self.by_key.get(&key) {
            self.entries[entry].pair.refresh();
            self.take_turn(cx, entry);
        }
        true
    }

    pub(super) fn forget_counterpart(&mut self, cx: &Context, key: SocketKey) {
        let table = &mut self.counterparts;
        let Some(index) = table.by_key.remove(&key) else {
            return;
        };
        let record = table.records.remove(index);
        table.by_id.remove(&record.counterpart.id);
        table.unleased.remove(&index);
        // Closing is not enough while a keeper has a copy.
        if let Some(lease) = record.counterpart.lease() {
            cx.registry.deregister_fd(&lease);
        }
        if let Some(holding) = record.holding {
            self.accounts.close(&holding);
        }
    }
}
