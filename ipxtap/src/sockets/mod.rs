//! Programs' sockets: each joins a socket of the stack to one end of a Unix socket pair.

mod accounts;
mod adopt;
mod body;
mod datagram;
mod datagram_id;
mod failure;
mod keepers;
pub(crate) mod kernel;
mod listener;
mod listener_id;
mod listing;
mod news;
mod open;
mod options;
mod pair;
mod query;
mod resume;
mod sentinel;
mod spx;
mod stream;

use std::collections::{BTreeSet, HashMap, VecDeque};

use ipxcontrol::{Failure, SocketKey};
use ipxstack::Instant;
use slab::Slab;

pub(crate) use self::accounts::Caller;
use self::accounts::{Accounts, Holding, Port};
use self::body::{Body, Handle};
pub(crate) use self::keepers::Keepers;
use self::kernel::Kernel;
use self::listener::Listener;
use self::listener_id::{Accepted, ListenerId};
pub(crate) use self::open::{Opener, Origin};
pub(crate) use self::options::Options;
use self::pair::Pair;
pub(crate) use self::pair::labelled_pair;
use crate::context::{Context, PAUSE};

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
    /// Another turn after a [`PAUSE`].
    Pause,
    /// A pair for this connection, and then another turn.
    Adopt(Accepted),
    /// Nothing more: it has given its socket back to the stack.
    Remove,
}

struct Entry {
    pair: Pair,
    kernel: Option<Kernel>,
    body: Body,
    holding: Holding,
    is_ready: bool,
}

/// Every socket that a program holds. Their number is bounded by the daemon's descriptor limit.
pub(crate) struct Sockets {
    entries: Slab<Entry>,
    by_handle: HashMap<Handle, usize>,
    by_key: HashMap<SocketKey, usize>,
    pub keepers: Keepers,
    accounts: Accounts,
    ready: VecDeque<usize>,
    /// In the order they will be woken, so that each gets its share of a slow link.
    wanting_room: hashlink::LinkedHashSet<usize>,
    paused: BTreeSet<usize>,
    pause_ends: Option<Instant>,
    /// It starts at random, so that a new socket does not get the key of an earlier daemon's.
    next_key: u64,
}

impl Sockets {
    pub fn new(first_key: u64) -> Self {
        Self {
            entries: Slab::new(),
            by_handle: HashMap::new(),
            by_key: HashMap::new(),
            keepers: Keepers::new(),
            accounts: Accounts::default(),
            ready: VecDeque::new(),
            wanting_room: Default::default(),
            paused: BTreeSet::new(),
            pause_ends: None,
            next_key: first_key,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn pair_event(&mut self, index: usize, event: &mio::event::Event) {
        if let Some(entry) = self.entries.get_mut(index) {
            entry.pair.note(event);
            self.wake(index);
        }
    }

    pub fn kernel_event(&mut self, index: usize) {
        if let Some(kernel) = self
            .entries
            .get_mut(index)
            .and_then(|entry| entry.kernel.as_mut())
        {
            kernel.readable = true;
            self.wake(index);
        }
    }

    /// Gives one turn to each socket that has something to do.
    pub fn serve(&mut self, cx: &mut Context) {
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
            let Some(Entry {
                pair,
                kernel,
                body,
                holding,
                is_ready,
            }) = self.entries.get_mut(index)
            else {
                return;
            };
            *is_ready = false;
            let next = match body {
                Body::Stream(stream) => stream.serve(cx, pair),
                Body::Spx(stream) => stream.serve(cx, pair),
                Body::Listener(listener) => listener.serve(cx, pair, kernel.as_mut()),
                Body::Datagram(datagram) => datagram.serve(cx, pair, kernel.as_mut()),
            };
            self.accounts.update(holding, || body.buffered(cx));
            // The port is free for the program's next `bind`, though the connection may live on.
            if pair.hung_up && matches!(body, Body::Stream(_)) {
                Kernel::release(kernel, cx);
            }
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
        (!self.ready.is_empty())
            .then_some(Instant::ZERO)
            .or(self.pause_ends)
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
            Body::Listener(listener) => listener.close(cx),
            Body::Datagram(datagram) => datagram.id.close(cx),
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
        self.pause_ends.get_or_insert(cx.now + PAUSE);
    }

    /// The place and the key of the next socket to be inserted.
    fn vacancy(&mut self) -> (usize, SocketKey) {
        // Keys are no secret, so a keeper could have resumed a socket under one that is still to come.
        while self.by_key.contains_key(&SocketKey(self.next_key)) {
            self.next_key = self.next_key.wrapping_add(1);
        }
        let key = SocketKey(self.next_key);
        self.next_key = self.next_key.wrapping_add(1);
        (self.entries.vacant_key(), key)
    }

    fn insert(
        &mut self,
        pair: Pair,
        kernel: Option<Kernel>,
        body: Body,
        (owner, port): (Caller, Option<Port>),
    ) {
        self.by_handle
            .insert(body.handle(), self.entries.vacant_key());
        if owner.is_guest {
            pair.refuse_descriptors();
        }
        self.by_key.insert(pair.key, self.entries.vacant_key());
        let spx = match &body {
            Body::Spx(_) => 1,
            Body::Listener(Listener {
                id: ListenerId::Spx(_),
                ..
            }) => owner.spx_backlog(),
            _ => 0,
        };
        let holding = self.accounts.open(owner, port, spx);
        let index = self.entries.insert(Entry {
            pair,
            kernel,
            body,
            holding,
            is_ready: false,
        });
        self.wake(index);
    }

    fn remove(&mut self, cx: &Context, index: usize) {
        let mut entry = self.entries.remove(index);
        self.by_handle.remove(&entry.body.handle());
        self.by_key.remove(&entry.pair.key);
        self.accounts.close(&entry.holding);
        if entry.holding.owner.keeper.is_some()
            && !matches!(entry.body, Body::Stream(_) | Body::Spx(_))
        {
            entry.pair.unwatch(&cx.registry);
            if let Some(Port::Tcp(port) | Port::Udp(port)) = entry.holding.port {
                self.keepers.note_closed(port, cx.now);
            }
        }
        Kernel::release(&mut entry.kernel, cx);
    }

    /// The socket that `key` names, if `user` may touch it. Labels are no secret on the host.
    fn find(&mut self, key: SocketKey, user: u32) -> Result<&mut Entry, Failure> {
        (self.by_key.get(&key).map(|&index| &mut self.entries[index]))
            .filter(|entry| [entry.holding.owner.user, 0].contains(&user))
            .ok_or_else(|| Failure::new(libc::ENOTCONN, "the daemon does not hold that socket"))
    }
}
