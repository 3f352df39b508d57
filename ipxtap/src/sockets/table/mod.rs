//! Programs' sockets: each joins a socket of the stack to one end of a Unix socket pair.

mod accept;
mod entry;
mod events;
mod keep;
mod kernel_refs;
mod listing;
mod open;
mod open_in_stack;
mod query;
mod stack_socket;

use std::collections::{BTreeSet, HashMap, VecDeque};

use ipxcontrol::{Failure, SocketKey};
use ipxstack::Instant;
use slab::Slab;

use self::entry::Entry;
use self::kernel_refs::KernelSocketRefs;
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

/// Every socket that a program holds. Their number is bounded by the daemon's descriptor limit.
#[derive(Default)]
pub(crate) struct Sockets {
    entries: Slab<Entry>,
    by_handle: HashMap<Handle, usize>,
    by_key: HashMap<SocketKey, usize>,
    kernel_refs: KernelSocketRefs,
    pub keepers: Keepers,
    accounts: Accounts,
    ready: VecDeque<usize>,
    /// In the order they will be woken, so that each gets its share of a slow link.
    waiting_for_link: hashlink::LinkedHashSet<usize>,
    paused: BTreeSet<usize>,
    pause_ends: Option<Instant>,
}

impl Sockets {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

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

    /// Gives one turn to each socket that has something to do.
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
    }

    /// Lets the sockets that found a link's queue full try again, the one that filled it last.
    pub fn links_have_room(&mut self) {
        let first = self.waiting_for_link.pop_front();
        while let Some(index) = self.waiting_for_link.pop_front() {
            self.wake(index);
        }
        first.into_iter().for_each(|index| self.wake(index));
    }

    fn serve_one(&mut self, cx: &mut Context, index: usize) {
        for _ in 0..BATCH {
            let Some(entry) = self.entries.get_mut(index) else {
                return;
            };
            entry.is_ready = false;
            let next = entry.serve(cx);
            self.accounts
                .update(&mut entry.charge, || entry.stack_socket.buffered(cx));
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
        [now, self.pause_ends, self.kernel_refs.next_poll]
            .into_iter()
            .flatten()
            .min()
    }

    /// Breaks off every socket. Unless `even_closed`, those that their program has closed go on
    /// sending its last bytes.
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
            pair.refresh();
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

    /// Stops serving a socket, which its program may still hold.
    fn abort_one(&mut self, cx: &mut Context, index: usize) {
        let Entry {
            stack_socket, pair, ..
        } = &mut self.entries[index];
        match stack_socket {
            StackSocket::Tcp(_) => {}
            StackSocket::Spx(stream) => _ = stream.reset(cx, pair, libc::ENETDOWN),
            _ => stack_socket.abort(cx),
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
    fn insert(
        &mut self,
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
            charge: self.accounts.open(owner, None, 0),
            last_port: None,
            port_holder: None,
            is_ready: false,
        });
        self.set_stack_socket(index, stack_socket, owner);
        index
    }

    /// The old body must have given its socket back to the stack.
    fn set_stack_socket(&mut self, index: usize, stack_socket: StackSocket, owner: Requester) {
        let entry = &mut self.entries[index];
        if let Some(handle) = entry.stack_socket.handle() {
            self.by_handle.remove(&handle);
        }
        self.by_handle
            .extend(stack_socket.handle().map(|handle| (handle, index)));
        let spx = match &stack_socket {
            StackSocket::Spx(_) => 1,
            StackSocket::Listener(Listener {
                id: ListenerId::Spx(_),
                ..
            }) => owner.spx_backlog(),
            _ => 0,
        };
        let charge = self.accounts.open(owner, stack_socket.port(), spx);
        self.accounts
            .close(&std::mem::replace(&mut entry.charge, charge));
        entry.last_port = stack_socket.port().or(entry.last_port);
        entry.stack_socket = stack_socket;
        entry.size_buffers();
        self.wake(index);
    }

    fn remove(&mut self, cx: &Context, index: usize) {
        let entry = self.entries.remove(index);
        if let Some(handle) = entry.stack_socket.handle() {
            self.by_handle.remove(&handle);
        }
        self.by_key.remove(&entry.pair.key);
        self.accounts.close(&entry.charge);
        if !matches!(
            entry.stack_socket,
            StackSocket::Tcp(_) | StackSocket::Spx(_)
        ) {
            entry.pair.unwatch(&cx.registry);
            self.remove_kernel_ref(cx, entry.pair.key);
        }
    }

    /// The index of the socket that `key` names, if `user` may touch it. Labels are no secret on the host.
    fn find(&self, key: SocketKey, user: u32) -> Result<usize, Failure> {
        (self.by_key.get(&key).copied())
            .filter(|&index| [self.entries[index].charge.owner.user, 0].contains(&user))
            .ok_or_else(|| Failure::new(libc::ENOTCONN, "the daemon does not hold that socket"))
    }
}
