//! One listening socket, with its half-open connections and its accept queue.

use std::collections::{BTreeSet, VecDeque};
use std::mem;

use ipxaddress::{Binding, Host};

use crate::Instant;
use crate::support::reserve::{PeerCounts, has_room, with_reserve};
use crate::tcp::handshake::cookies;
use crate::tcp::{Options, StreamId};

pub struct Listener {
    binding: Binding,
    /// The options that new connections inherit.
    options: Options,
    /// The number of places in the accept queue that are open to every peer. A further
    /// `backlog / 3` places are reserved for peers that have few connections in the queue.
    backlog: usize,
    /// Connections that wait for the last ACK of their handshake or, with `TCP_DEFER_ACCEPT`, for
    /// data.
    half_open: BTreeSet<StreamId>,
    /// Established connections that wait for `accept`, oldest first.
    accept_queue: VecDeque<(StreamId, Host)>,
    queued_by_peer: PeerCounts<Host>,
    /// The expiry time of the latest SYN cookie that this listener sent.
    cookies_until: Instant,
    /// Whether the queue that `next_event` reads holds an event for this listener.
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
            queued_by_peer: PeerCounts::default(),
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

    pub fn set_backlog(&mut self, backlog: usize) {
        self.backlog = backlog;
    }

    /// Whether the accept queue can take no more connections from `peer`.
    pub fn is_full_for(&self, peer: Host) -> bool {
        let held = || self.queued_by_peer.get(peer);
        !has_room(with_reserve(self.backlog), self.accept_queue.len(), held)
    }

    pub fn half_open(&self) -> impl Iterator<Item = StreamId> {
        self.half_open.iter().copied()
    }

    pub fn established(&self) -> impl Iterator<Item = StreamId> {
        self.accept_queue.iter().map(|&(id, _)| id)
    }

    pub fn add_half_open(&mut self, id: StreamId) {
        self.half_open.insert(id);
    }

    pub fn remove_half_open(&mut self, id: StreamId) {
        self.half_open.remove(&id);
    }

    pub fn push_established(&mut self, id: StreamId, peer: Host) {
        self.accept_queue.push_back((id, peer));
        self.queued_by_peer.add(peer);
    }

    /// Takes the oldest connection in the accept queue whose peer `is_allowed`.
    pub fn take_established(
        &mut self,
        mut is_allowed: impl FnMut(Host) -> bool,
    ) -> Option<StreamId> {
        let at = (self.accept_queue.iter()).position(|&(_, peer)| is_allowed(peer))?;
        let (id, peer) = self.accept_queue.remove(at)?;
        self.queued_by_peer.remove(peer);
        Some(id)
    }

    /// Removes a connection that is in the accept queue.
    pub fn remove_established(&mut self, id: StreamId, peer: Host) {
        self.accept_queue.retain(|&(other, _)| other != id);
        self.queued_by_peer.remove(peer);
    }

    /// Removes and returns every connection that has not been accepted.
    pub fn take_connections(&mut self) -> impl Iterator<Item = StreamId> + use<> {
        self.queued_by_peer = PeerCounts::default();
        let established = mem::take(&mut self.accept_queue).into_iter();
        (mem::take(&mut self.half_open).into_iter()).chain(established.map(|(id, _)| id))
    }

    pub fn on_cookie_sent(&mut self, now: Instant) {
        self.cookies_until = now + cookies::LIFETIME;
    }

    /// Whether a SYN cookie that this listener sent may still be valid. ACKs are checked for a
    /// cookie only during that time, which leaves an attacker less time to guess one.
    pub fn expects_cookies(&self, now: Instant) -> bool {
        now < self.cookies_until
    }

    /// Records whether the event queue holds an event for this listener. Returns the old value.
    pub fn replace_event_queued(&mut self, queued: bool) -> bool {
        mem::replace(&mut self.event_queued, queued)
    }
}
