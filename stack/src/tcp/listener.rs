//! LISTEN (RFC 9293 §3.10.7.2): turning SYNs into connections, within limits.

use std::collections::{BTreeSet, VecDeque};

use ipxaddress::Binding;

use super::arrival::Incoming;
use super::connection::{Connection, Owner};
use super::handshake::Offer;
use super::receive::Stray;
use super::secrets::Origin;
use super::seq::Seq;
use super::{Context, Event, ListenerId, Options, StreamId, Tcp, cookies};
use crate::network::Network;
use crate::wire::tcp::Flags;
use crate::{Error, Instant};

pub struct Listener {
    binding: Binding,
    options: Options,
    backlog: usize,
    pub half_open: BTreeSet<StreamId>,
    /// Established, and waiting for the program.
    pub queue: VecDeque<StreamId>,
    /// Cookies are looked at only while some may be out, which leaves less time to guess one.
    cookies_until: Instant,
    pub has_event: bool,
}

impl Listener {
    pub fn is_full(&self) -> bool {
        self.queue.len() >= self.backlog
    }
}

impl Tcp {
    pub(crate) fn listen(
        &mut self,
        binding: Binding,
        backlog: usize,
        options: Options,
    ) -> Result<ListenerId, Error> {
        self.listeners.try_insert_with_key(|id| {
            Ok(Listener {
                binding: self.table.bind(binding, id)?,
                options,
                backlog: backlog.min(self.limits.backlog).max(1),
                half_open: BTreeSet::new(),
                queue: VecDeque::new(),
                cookies_until: Instant::ZERO,
                has_event: false,
            })
        })
    }

    /// What the listener is bound to, with its port filled in.
    pub fn binding(&self, id: ListenerId) -> Option<Binding> {
        Some(self.listeners.get(id)?.binding)
    }

    /// Sets the options of the connections that arrive from now on.
    pub fn set_listener_options(&mut self, id: ListenerId, options: Options) {
        if let Some(listener) = self.listeners.get_mut(id) {
            listener.options = options;
        }
    }

    /// The oldest connection that waits. No event is raised for what happened to it before now, so
    /// look at it at once: it may have data, or may even have failed.
    pub fn accept(&mut self, id: ListenerId) -> Option<StreamId> {
        let stream = self.listeners.get_mut(id)?.queue.pop_front()?;
        self.streams[stream].connection.owner = Owner::Program;
        Some(stream)
    }

    /// Stops listening, and resets the connections that were not accepted.
    pub fn close_listener(&mut self, id: ListenerId) {
        if let Some(listener) = self.listeners.remove(id) {
            self.table.unbind(listener.binding);
            for stream in listener.half_open.into_iter().chain(listener.queue) {
                self.abort_any(stream);
            }
        }
    }

    /// A segment for which there is a listener and no connection.
    pub(super) fn on_segment_in_listen(
        &mut self,
        network: &mut impl Network,
        id: ListenerId,
        incoming: &Incoming,
    ) -> Result<(), Stray> {
        let flags = incoming.header.opening_flags();
        if flags == Flags::SYN {
            self.on_syn(network, id, incoming, None);
        } else if flags == Flags::ACK && incoming.now < self.listeners[id].cookies_until {
            return self.on_cookie(network, id, incoming);
        } else if flags.contains(Flags::ACK) {
            return Err(Stray);
        }
        Ok(())
    }

    /// `iss` is given if the connection follows one that was in TIME-WAIT.
    pub(super) fn on_syn(
        &mut self,
        network: &mut impl Network,
        id: ListenerId,
        incoming: &Incoming,
        iss: Option<Seq>,
    ) {
        if !self.admits(id) {
            return;
        }
        let offer = Offer::new(incoming.flow, &incoming.header);
        if self.census.half_open >= self.limits.half_open {
            return self.send_cookie(network, id, incoming, &offer);
        }
        let mut connection = self.passive_open(network, id, incoming, iss, &offer);
        connection.keep_early_data(&mut self.pool, incoming.data);
        self.adopt(id, connection);
    }

    /// The connection is built only to write its SYN-ACK, and then forgotten.
    fn send_cookie(
        &mut self,
        network: &mut impl Network,
        id: ListenerId,
        incoming: &Incoming,
        offer: &Offer,
    ) {
        let now = incoming.now;
        let Some(cookie) = cookies::make(&self.secrets.cookies, now, incoming.flow, offer) else {
            self.counters.listen_drops += 1;
            return;
        };
        let mut connection = self.passive_open(network, id, incoming, Some(cookie), offer);
        let mut cx = Context {
            census: &self.census,
            short_rtt_clamp: self.short_rtt_clamp,
            now,
            pool: &mut self.pool,
            counters: &mut self.counters,
        };
        match connection.send_syn(&mut cx, network) {
            Ok(()) => self.counters.cookies_sent += 1,
            Err(_) => self.counters.listen_drops += 1,
        }
        self.listeners[id].cookies_until = now + cookies::LIFETIME;
    }

    fn on_cookie(
        &mut self,
        network: &mut impl Network,
        id: ListenerId,
        incoming: &Incoming,
    ) -> Result<(), Stray> {
        let Incoming { now, flow, .. } = *incoming;
        // No reset: this may be an honest peer's second segment, and it will send the first again.
        let Some((iss, offer)) = cookies::check(&self.secrets.cookies, now, flow, &incoming.header)
        else {
            self.counters.cookies_failed += 1;
            return Ok(());
        };
        if !self.admits(id) {
            return Ok(());
        }
        self.counters.cookies_accepted += 1;
        let mut connection = self.passive_open(network, id, incoming, Some(iss), &offer);
        connection.note_syn_sent();
        let stream = self.adopt(id, connection);
        self.deliver(network, stream, incoming)
    }

    /// A peer that is turned away in silence tries again, and by then there may be room.
    fn admits(&mut self, id: ListenerId) -> bool {
        let full = self.listeners[id].is_full() || self.streams.len() >= self.limits.connections;
        self.counters.listen_drops += u64::from(full);
        !full
    }

    fn passive_open(
        &self,
        network: &impl Network,
        id: ListenerId,
        incoming: &Incoming,
        iss: Option<Seq>,
        offer: &Offer,
    ) -> Connection {
        let Incoming { now, flow, .. } = *incoming;
        let origin = self.secrets.origin(now, flow);
        let origin = Origin {
            iss: iss.unwrap_or(origin.iss),
            ..origin
        };
        let options = self.listeners[id].options;
        let mut connection =
            Connection::new(&self.pool, flow, origin, Owner::Listener(id), options);
        connection.measure_path(network);
        connection.accept_offer(now, offer);
        connection
    }

    fn adopt(&mut self, id: ListenerId, connection: Connection) -> StreamId {
        self.counters.passive_opens += 1;
        let stream = self.insert(connection);
        self.listeners[id].half_open.insert(stream);
        stream
    }

    /// Moves a connection whose handshake has ended to the queue, or to oblivion if it failed.
    pub(super) fn graduate(&mut self, id: ListenerId, stream: StreamId) {
        let (listener, connection) = (
            &mut self.listeners[id],
            &mut self.streams[stream].connection,
        );
        listener.half_open.remove(&stream);
        if !connection.handshake.complete {
            connection.owner = Owner::Nobody;
            return;
        }
        connection.owner = Owner::Backlog;
        listener.queue.push_back(stream);
        if !std::mem::replace(&mut listener.has_event, true) {
            self.raise(Event::Listener(id));
        }
    }
}
