//! Programs' sockets: each joins a socket of the stack to one end of a Unix socket pair.

mod accounts;
mod adopt;
mod body;
pub(crate) mod counterpart;
mod counterparts;
mod datagram;
mod datagram_id;
mod entry;
mod failure;
mod keepers;
mod listener;
mod listener_id;
mod listing;
pub(crate) mod low_ports;
mod news;
mod open;
mod options;
mod pair;
mod query;
mod resume;
mod sentinel;
mod spx;
mod stack_socket;
mod stream;

use std::collections::{BTreeSet, HashMap, VecDeque};

use ipxcontrol::{Failure, SocketKey};
use ipxstack::Instant;
use slab::Slab;

use self::accounts::Accounts;
pub(crate) use self::accounts::Caller;
use self::body::{Body, Handle};
use self::counterparts::Counterparts;
use self::entry::Entry;
pub(crate) use self::keepers::Keepers;
use self::listener::Listener;
use self::listener_id::{Accepted, ListenerId};
pub(crate) use self::options::Options;
use self::pair::Pair;
use crate::context::{Context, RETRY_DELAY};

/// How many datagrams or connections one socket may move before the others get their turn.
const BATCH: usize = 64;

/// What a socket needs after it has been served.
#[derive(Debug, PartialEq, Eq)]
enum Next {
    /// Nothing, until an event comes.
    Wait,
    /// Another turn, once the stack has been polled.
    Turn,
    /// Another turn, once a link has room.
    Room,
    /// Another turn after a [`RETRY_DELAY`].
    Pause,
    /// A pair for this connection, and then another turn.
    Adopt(Accepted),
    /// Nothing more: it has given its socket back to the stack.
    Remove,
}

/// Every socket that a program holds. Their number is bounded by the daemon's descriptor limit.
#[derive(Default)]
pub(crate) struct Sockets {
    entries: Slab<Entry>,
    by_handle: HashMap<Handle, usize>,
    by_key: HashMap<SocketKey, usize>,
    counterparts: Counterparts,
    pub keepers: Keepers,
    accounts: Accounts,
    ready: VecDeque<usize>,
    /// In the order they will be woken, so that each gets its share of a slow link.
    wanting_room: hashlink::LinkedHashSet<usize>,
    paused: BTreeSet<usize>,
    pause_ends: Option<Instant>,
}

impl Sockets {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn pair_event(&mut self, tag: usize, event: &mio::event::Event) {
        let index = Pair::index_in(tag);
        if let Some(entry) = self
            .entries
            .get_mut(index)
            .filter(|entry| entry.pair.tag() == tag)
        {
            entry.pair.note(event);
            self.wake(index);
        }
    }

    /// Gives one turn to each socket that has something to do.
    pub fn serve(&mut self, cx: &mut Context) {
        self.look_at_unleased(cx);
        if self.pause_ends.take_if(|ends| *ends <= cx.now).is_some() {
            while let Some(index) = self.paused.pop_first() {
                self.wake(index);
            }
        }
        for _ in 0..self.ready.len() {
            if let Some(index) = self.ready.pop_front() {
                self.take_turn(cx, index);
            }
        }
    }

    /// Lets the sockets that found a link's queue full try again, the one that filled it last.
    pub fn links_have_room(&mut self) {
        let first = self.wanting_room.pop_front();
        while let Some(index) = self.wanting_room.pop_front() {
            self.wake(index);
        }
        first.into_iter().for_each(|index| self.wake(index));
    }

    fn take_turn(&mut self, cx: &mut Context, index: usize) {
        for _ in 0..BATCH {
            let Some(entry) = self.entries.get_mut(index) else {
                return;
            };
            entry.is_ready = false;
            let next = entry.serve(cx);
            self.accounts
                .update(&mut entry.holding, || entry.body.buffered(cx));
            match next {
                Next::Wait => {}
                Next::Turn => self.wake(index),
                Next::Room => drop(self.wanting_room.insert(index)),
                Next::Pause => self.pause(cx, index),
                Next::Remove => self.remove(cx, index),
                Next::Adopt(id) => match self.adopt(cx, index, id) {
                    Ok(()) => continue,
                    Err(_) => self.pause(cx, index),
                },
            }
            return;
        }
        self.wake(index);
    }

    /// When [`Sockets::serve`] next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let now = (!self.ready.is_empty()).then_some(Instant::ZERO);
        [now, self.pause_ends, self.counterparts.next_look]
            .into_iter()
            .flatten()
            .min()
    }

    /// Breaks off every socket. Unless `even_closed`, those that their program has closed go on
    /// sending its last bytes.
    pub fn break_off(&mut self, cx: &mut Context, even_closed: bool) {
        self.keepers.dismiss();
        for index in self
            .entries
            .iter()
            .map(|(index, _)| index)
            .collect::<Vec<_>>()
        {
            let Entry { pair, body, .. } = &mut self.entries[index];
            pair.refresh();
            if pair.hung_up && !even_closed {
                self.wake(index);
            } else if let Body::Stream(stream) = body
                && stream.break_off(cx, pair, libc::ENETDOWN) == Next::Pause
                && !even_closed
            {
                self.pause(cx, index);
            } else {
                self.give_up(cx, index);
            }
        }
    }

    /// Stops serving a socket, which its program may still hold.
    fn give_up(&mut self, cx: &mut Context, index: usize) {
        let Entry { body, pair, .. } = &mut self.entries[index];
        match body {
            Body::Stream(_) => {}
            Body::Spx(stream) => _ = stream.break_off(cx, pair, libc::ENETDOWN),
            _ => body.abort(cx),
        }
        self.remove(cx, index);
    }

    fn wake(&mut self, index: usize) {
        if let Some(entry) = self.entries.get_mut(index)
            && !std::mem::replace(&mut entry.is_ready, true)
        {
            self.ready.push_back(index);
        }
    }

    fn pause(&mut self, cx: &Context, index: usize) {
        self.paused.insert(index);
        self.pause_ends.get_or_insert(cx.now + RETRY_DELAY);
    }

    /// Serves a socket whose pair is being watched, and returns its index.
    fn insert(&mut self, pair: Pair, body: Body, options: Options, owner: Caller) -> usize {
        if owner.is_guest {
            pair.refuse_descriptors();
        }
        self.by_key.insert(pair.key, pair.index);
        let index = self.entries.insert(Entry {
            pair,
            body: Body::Idle,
            options,
            holding: self.accounts.open(owner, None, 0),
            last_port: None,
            port_holder: None,
            is_ready: false,
        });
        self.set_body(index, body, owner);
        index
    }

    /// The old body must have given its socket back to the stack.
    fn set_body(&mut self, index: usize, body: Body, owner: Caller) {
        let entry = &mut self.entries[index];
        if let Some(handle) = entry.body.handle() {
            self.by_handle.remove(&handle);
        }
        self.by_handle
            .extend(body.handle().map(|handle| (handle, index)));
        let spx = match &body {
            Body::Spx(_) => 1,
            Body::Listener(Listener {
                id: ListenerId::Spx(_),
                ..
            }) => owner.spx_backlog(),
            _ => 0,
        };
        let holding = self.accounts.open(owner, body.port(), spx);
        self.accounts
            .close(&std::mem::replace(&mut entry.holding, holding));
        entry.last_port = body.port().or(entry.last_port);
        entry.body = body;
        entry.size_buffers();
        self.wake(index);
    }

    fn remove(&mut self, cx: &Context, index: usize) {
        let entry = self.entries.remove(index);
        if let Some(handle) = entry.body.handle() {
            self.by_handle.remove(&handle);
        }
        self.by_key.remove(&entry.pair.key);
        self.accounts.close(&entry.holding);
        if !matches!(entry.body, Body::Stream(_) | Body::Spx(_)) {
            entry.pair.unwatch(&cx.registry);
            self.forget_counterpart(cx, entry.pair.key);
        }
    }

    /// The index of the socket that `key` names, if `user` may touch it. Labels are no secret on the host.
    fn find(&self, key: SocketKey, user: u32) -> Result<usize, Failure> {
        (self.by_key.get(&key).copied())
            .filter(|&index| [self.entries[index].holding.owner.user, 0].contains(&user))
            .ok_or_else(|| Failure::new(libc::ENOTCONN, "the daemon does not hold that socket"))
    }
}
