//! One listening socket, with its half-open connections and its accept queue.

use std::collections::{BTreeSet, VecDeque};
use std::mem;

use ipxaddress::Binding;

use crate::Instant;
use crate::tcp::handshake::cookies;
use crate::tcp::{Options, StreamId};

pub struct Listener {
    binding: Binding,
    /// The options that new connections inherit.
    options: Options,
    /// The most connections that the accept queue may hold.
    backlog: usize,
    /// Connections that wait for the last ACK of their handshake.
    half_open: BTreeSet<StreamId>,
    /// Established connections that wait for `accept`, oldest first.
    accept_queue: VecDeque<StreamId>,
    /// When the last SYN cookie that this listener sent expires.
    cookies_until: Instant,
    /// Whether the event queue holds an event for this listener.
    event_queued: bool,
}

impl Listener {
    pub fn new(binding: Binding, backlog: usize, options: Options) -> Self {
        Self {
            binding,
            options,
            backlog,
            half_open: BTreeSet::new(),
            accept_queue: VecDeque::new(),
            cookies_until: Instant::ZERO,
            event_queued: false,
        }
    }

    pub fn binding(&self) -> Binding {
        self.binding
    }

    pub fn options(&self) -> Options {
        self.options
    }

    pub fn set_options(&mut self, options: Options) {
        self.options = options;
    }

    /// Whether the accept queue is full.
    pub fn is_full(&self) -> bool {
        self.accept_queue.len() >= self.backlog
    }

    pub fn add_half_open(&mut self, id: StreamId) {
        self.half_open.insert(id);
    }

    pub fn remove_half_open(&mut self, id: StreamId) {
        self.half_open.remove(&id);
    }

    pub fn push_established(&mut self, id: StreamId) {
        self.accept_queue.push_back(id);
    }

    pub fn pop_established(&mut self) -> Option<StreamId> {
        self.accept_queue.pop_front()
    }

    /// Removes and returns every connection that has not been accepted.
    pub fn take_connections(&mut self) -> impl Iterator<Item = StreamId> + use<> {
        (mem::take(&mut self.half_open).into_iter()).chain(mem::take(&mut self.accept_queue))
    }

    pub fn on_cookie_sent(&mut self, now: Instant) {
        self.cookies_until = now + cookies::LIFETIME;
    }

    /// ACKs are checked for a cookie only while one may be outstanding. That leaves an attacker
    /// less time to guess one.
    pub fn expects_cookies(&self, now: Instant) -> bool {
        now < self.cookies_until
    }

    /// Records whether the event queue holds an event for this listener. Returns the old value.
    pub fn replace_event_queued(&mut self, queued: bool) -> bool {
        mem::replace(&mut self.event_queued, queued)
    }
}
