//! The table of all programs' sockets, and the queue of those that are ready to be served.
//!
//! Each entry joins a socket in the stack to its *pair*, the two connected Unix sockets that carry
//! its data between the program and the daemon.
//!
//! Each iteration of the event loop calls [`Sockets::collect`] for the stack's events, and then
//! [`Sockets::serve`]. `entry.rs` and `stack_socket.rs` define an entry. Most other files of this
//! folder add methods to [`Sockets`], one topic each.

mod accept;
mod closed_options;
mod entry;
mod events;
mod keep;
mod kernel_refs;
mod listing;
mod memory;
mod open;
mod open_in_stack;
mod query;
mod stack_socket;

use std::collections::{BTreeSet, HashMap, VecDeque};

use ipxcontrol::{Failure, SocketKey};
use ipxstack::Instant;
use slab::Slab;

use self::closed_options::ClosedOptions;
use self::entry::Entry;
use self::kernel_refs::KernelSocketRefs;
use self::memory::MemoryPressure;
use self::stack_socket::{Handle, StackSocket};
use super::common::accounts::Accounts;
use super::common::accounts::Requester;
use super::common::daemon_end::DaemonEnd;
use super::common::options::Options;
use super::common::{BATCH, Next};
use super::keepers::Keepers;
use super::listener::Listener;
use super::listener::id::ListenerId;
use crate::context::{Context, RETRY_DELAY};

/// The sockets of all programs, including closed ones whose data has yet to be passed to the stack.
/// Their number is bounded by the daemon's descriptor limit.
pub(crate) struct Sockets {
    entries: Slab<Entry>,
    /// The index of each socket, by its id in the stack.
    by_handle: HashMap<Handle, usize>,
    by_key: HashMap<SocketKey, usize>,
    kernel_refs: KernelSocketRefs,
    pub keepers: Keepers,
    accounts: Accounts,
    memory_pressure: MemoryPressure,
    closed_options: ClosedOptions,
    /// The sockets that have work to do.
    ready: VecDeque<usize>,
    /// The sockets that found a link's queue full, in the order in which they found it full.
    waiting_for_link: hashlink::LinkedHashSet<usize>,
    /// The sockets to serve again at `pause_ends`.
    paused: BTreeSet<usize>,
    pause_ends: Option<Instant>,
}

impl Sockets {
    /// `tcp_memory` limits the bytes that TCP connections hold in the stack and in their pairs.
    pub fn new(tcp_memory: usize) -> Self {
        Self {
            entries: Slab::new(),
            by_handle: HashMap::new(),
            by_key: HashMap::new(),
            kernel_refs: KernelSocketRefs::default(),
            keepers: Keepers::default(),
            accounts: Accounts::new(tcp_memory),
            memory_pressure: MemoryPressure::default(),
            closed_options: ClosedOptions::default(),
            ready: VecDeque::new(),
            waiting_for_link: hashlink::LinkedHashSet::new(),
            paused: BTreeSet::new(),
            pause_ends: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Handles an epoll event on the daemon's end of a pair. `tag` holds the socket's index and
    /// some bits of its key. An event whose tag does not match is from an earlier socket with the
    /// same index, and is ignored.
    pub fn pair_event(&mut self, tag: usize, event: &mio::event::Event) {
        let index = DaemonEnd::index_in(tag);
        if let Some(entry) = self
            .entries
            .get_mut(index)
            .filter(|entry| entry.pair.tag() == tag)
        {
            entry.pair.record_event(event);
            self.wake(index);
        }
    }

    /// Serves each ready socket once.
    pub fn serve(&mut self, cx: &mut Context) {
        self.poll_kernel_refs(cx);
        if self.pause_ends.take_if(|ends| *ends <= cx.now).is_some() {
            while let Some(index) = self.paused.pop_first() {
                self.wake(index);
            }
        }
        for _ in 0..self.ready.len() {
            if let Some(index) = self.ready.pop_front() {
                self.serve_one(cx, index);
            }
        }
        self.relieve_memory_pressure(cx);
    }

    /// Wakes the sockets that found a link's transmit queue full. The socket that found it full
    /// first probably filled it, and is woken last, so that the sockets share a slow link fairly.
    pub fn links_have_room(&mut self) {
        let first = self.waiting_for_link.pop_front();
        while let Some(index) = self.waiting_for_link.pop_front() {
            self.wake(index);
        }
        first.into_iter().for_each(|index| self.wake(index));
    }

    /// Serves one socket, updates its owner's account, and acts on the `Next` that serving it
    /// returned. The loop repeats only for a listener, once for each connection that it accepts.
    fn serve_one(&mut self, cx: &mut Context, index: usize) {
        for _ in 0..BATCH {
            let Some(entry) = self.entries.get_mut(index) else {
                return;
            };
            entry.is_ready = false;
            let next = entry.serve(cx);
            let pair_bytes = entry.pair_bytes();
            self.accounts
                .update_buffered(&mut entry.charge, pair_bytes, || {
                    entry.stack_socket.buffered(cx, &entry.pair)
                });
            entry.set_throttled(cx, self.accounts.holds_too_much(entry.charge.owner));
            match next {
                Next::Wait => {}
                Next::Again => self.wake(index),
                Next::WaitForLink => drop(self.waiting_for_link.insert(index)),
                Next::Pause => self.pause(cx, index),
                Next::Remove => self.remove(cx, index),
                Next::Accept => match self.accept(cx, index) {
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
        [
            now,
            self.pause_ends,
            self.kernel_refs.next_poll,
            self.memory_pressure.next_check,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Aborts every socket, because the daemon is stopping. If `even_closed` is false, two kinds of
    /// socket stay in the table a little longer:
    ///
    /// - a socket that its program has closed, so that it can send its remaining data;
    /// - a TCP connection that must delay closing its pair, so that its program sees the reset.
    pub fn abort_all(&mut self, cx: &mut Context, even_closed: bool) {
        self.keepers.disconnect_all();
        for index in self
            .entries
            .iter()
            .map(|(index, _)| index)
            .collect::<Vec<_>>()
        {
            let Entry {
                pair, stack_socket, ..
            } = &mut self.entries[index];
            pair.poll_hang_up();
            if pair.hung_up && !even_closed {
                self.wake(index);
            } else if let StackSocket::Tcp(stream) = stack_socket
                && stream.reset(cx, pair, libc::ENETDOWN) == Next::Pause
                && !even_closed
            {
                self.pause(cx, index);
            } else {
                self.abort_one(cx, index);
            }
        }
    }

    /// Aborts and removes a socket, although its program may still hold it.
    fn abort_one(&mut self, cx: &mut Context, index: usize) {
        let Entry {
            stack_socket, pair, ..
        } = &mut self.entries[index];
        match stack_socket {
            // `abort_all` has already reset it.
            StackSocket::Tcp(_) => {}
            StackSocket::Spx(stream) => _ = stream.reset(cx, pair, libc::ENETDOWN),
            _ => stack_socket.abort(cx),
        }
        self.remove(cx, index);
    }

    /// Puts the socket in the `ready` queue, unless it is there already.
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

    /// Adds a socket whose pair is already registered with epoll, and returns its index.
    fn insert(
        &mut self,
        cx: &mut Context,
        pair: DaemonEnd,
        stack_socket: StackSocket,
        options: Options,
        owner: Requester,
    ) -> usize {
        if owner.is_group_member {
            pair.refuse_descriptors();
        }
        self.by_key.insert(pair.key, pair.index);
        let index = self.entries.insert(Entry {
            pair,
            stack_socket: StackSocket::Idle,
            options,
            // This counts 0 SPX connections, until `set_stack_socket` replaces the charge.
            charge: self.accounts.charge(owner, 0),
            accepted_from: None,
            port: None,
            last_port: None,
            held_kernel_socket: None,
            is_throttled: false,
            is_ready: false,
        });
        self.set_stack_socket(cx, index, stack_socket, owner);
        index
    }

    /// Replaces the stack's socket behind an entry. The old one must already be closed.
    fn set_stack_socket(
        &mut self,
        cx: &mut Context,
        index: usize,
        stack_socket: StackSocket,
        owner: Requester,
    ) {
        let entry = &mut self.entries[index];
        if let Some(handle) = entry.stack_socket.handle() {
            self.by_handle.remove(&handle);
        }
        self.by_handle
            .extend(stack_socket.handle().map(|handle| (handle, index)));
        let spx_connections = match &stack_socket {
            StackSocket::Spx(_) => 1,
            StackSocket::Listener(Listener {
                id: ListenerId::Spx(_),
                ..
            }) => owner.spx_backlog(),
            _ => 0,
        };
        let charge = self.accounts.charge(owner, spx_connections);
        self.accounts
            .release(&std::mem::replace(&mut entry.charge, charge));
        if let Some(old) = std::mem::replace(&mut entry.port, stack_socket.port()) {
            cx.stack.release_port_owner(old);
        }
        if let Some(port) = entry.port {
            cx.stack.add_port_owner(port, owner.user);
        }
        entry.last_port = entry.port.or(entry.last_port);
        entry.stack_socket = stack_socket;
        entry.size_buffers();
        self.wake(index);
    }

    fn remove(&mut self, cx: &mut Context, index: usize) {
        let entry = self.entries.remove(index);
        if let Some(handle) = entry.stack_socket.handle() {
            self.by_handle.remove(&handle);
        }
        self.by_key.remove(&entry.pair.key);
        self.accounts.release(&entry.charge);
        if let Some(peer) = entry.accepted_from {
            cx.descriptor_budget.accepted.remove(peer);
        }
        if let Some(port) = entry.port {
            cx.stack.release_port_owner(port);
        }
        // A TCP or SPX connection needs no `unwatch`, because a keeper (the process that stores
        // sockets across a restart) never has a duplicate of its `DaemonEnd`, so closing that end
        // removes it from epoll. Such a connection's reference to the program's kernel socket stays
        // in `kernel_refs`, because a process with a duplicate of that socket may still ask for the
        // pair.
        if !matches!(
            entry.stack_socket,
            StackSocket::Tcp(_) | StackSocket::Spx(_)
        ) {
            entry.pair.unwatch(&cx.registry);
            self.remove_kernel_ref(cx, entry.pair.key);
        } else {
            let user = entry.charge.owner.user;
            self.closed_options
                .insert(user, entry.pair.key, entry.options);
        }
    }

    /// The index of the socket `key`, if `user` owns it or is root. Knowing a key proves nothing,
    /// since it is part of the pair's abstract address, which any local user can list.
    fn find(&self, key: SocketKey, user: u32) -> Result<usize, Failure> {
        (self.by_key.get(&key).copied())
            .filter(|&index| [self.entries[index].charge.owner.user, 0].contains(&user))
            .ok_or_else(|| Failure::new(libc::ENOTCONN, "the daemon does not hold that socket"))
    }
}
