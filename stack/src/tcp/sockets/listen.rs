//! The passive open (RFC 9293 §3.10.7.2): `listen`, `accept`, and turning SYNs into connections.

use ipxaddress::{Binding, Host};

use super::listener::Listener;
use super::{Incoming, Tcp};
use crate::Error;
use crate::drops::DropReason;
use crate::endpoint::{Holder, PortManager};
use crate::network::Network;
use crate::support::reserve::has_room;
use crate::tcp::connection::{Connection, Context, Owner};
use crate::tcp::handshake::{PeerSyn, cookies};
use crate::tcp::seq::Seq;
use crate::tcp::{Event, ListenerId, Options, State, StreamId};
use crate::wire::Protocol;
use crate::wire::tcp::Flags;

impl Tcp {
    pub(crate) fn listen(
        &mut self,
        ports: &mut PortManager,
        binding: Binding,
        backlog: usize,
        options: Options,
    ) -> Result<ListenerId, Error> {
        let backlog = self.limited_backlog(backlog);
        self.listeners.try_insert_with_key(|id| {
            // `false`: no other socket may bind the same scope and port.
            let holder = Holder::socket(id, binding.scope, false);
            let port = ports.reserve(Protocol::Tcp, binding.port, holder)?;
            Ok(Listener::new(binding.scope.port(port), backlog, options))
        })
    }

    /// The address and port that the listener is bound to. The port is never 0.
    pub fn binding(&self, id: ListenerId) -> Option<Binding> {
        Some(self.listeners.get(id)?.binding())
    }

    /// Sets the options that the listener's connections inherit. As in Linux, they apply to the
    /// connections whose handshake is unfinished, but not to those in the accept queue.
    pub fn set_listener_options(&mut self, id: ListenerId, options: Options) {
        let Some(listener) = self.listeners.get_mut(id) else {
            return;
        };
        listener.set_options(options);
        for stream in listener.half_open().collect::<Vec<_>>() {
            (self.streams[stream].connection).set_options(&self.pool, options);
            self.on_changed(stream);
        }
    }

    /// The connections in the listener's accept queue.
    pub fn accept_queue(&self, id: ListenerId) -> impl Iterator<Item = StreamId> {
        (self.listeners.get(id).into_iter()).flat_map(Listener::established)
    }

    /// Changes a listener's backlog, as a second `listen` does. Connections that are already queued
    /// stay.
    pub fn set_backlog(&mut self, id: ListenerId, backlog: usize) {
        let backlog = self.limited_backlog(backlog);
        if let Some(listener) = self.listeners.get_mut(id) {
            listener.set_backlog(backlog);
        }
    }

    fn limited_backlog(&self, backlog: usize) -> usize {
        backlog.min(self.limits.backlog).max(1)
    }

    /// Takes the oldest connection from the accept queue. No event reports what happened to the
    /// connection while it was queued, so check it at once: it may have data, or may already have
    /// failed.
    pub fn accept(&mut self, id: ListenerId) -> Option<StreamId> {
        self.accept_if(id, |_| true)
    }

    /// Like [`accept`](Self::accept), but takes the oldest connection for whose peer `is_allowed`
    /// holds. The others stay in the queue.
    pub fn accept_if(
        &mut self,
        id: ListenerId,
        is_allowed: impl FnMut(Host) -> bool,
    ) -> Option<StreamId> {
        let stream = self.listeners.get_mut(id)?.take_established(is_allowed)?;
        self.streams[stream].connection.set_owner(Owner::Program);
        Some(stream)
    }

    /// Stops listening, and resets the connections that were not accepted.
    pub(crate) fn close_listener(&mut self, ports: &mut PortManager, id: ListenerId) {
        if let Some(mut listener) = self.listeners.remove(id) {
            let Binding { scope, port } = listener.binding();
            ports.release(Protocol::Tcp, port, Holder::socket(id, scope, false));
            for stream in listener.take_connections() {
                self.abort_any(stream);
            }
        }
    }

    /// Handles a segment that matches a listener and no connection.
    pub(super) fn on_segment_in_listen(
        &mut self,
        network: &mut impl Network,
        id: ListenerId,
        incoming: &Incoming,
    ) -> Result<(), DropReason> {
        let flags = incoming.header.opening_flags();
        if flags == Flags::SYN {
            self.on_syn(network, id, incoming, None)
        } else if flags == Flags::ACK && self.listeners[id].expects_cookies(incoming.now) {
            self.on_cookie_ack(network, id, incoming)
        } else {
            let port = incoming.flow.local.port;
            Err(DropReason::TcpNoConnection { port })
        }
    }

    /// Answers a SYN by creating a half-open connection or, if all listeners together have too many
    /// of those, with a SYN cookie. `iss`, our initial sequence number, is given if the new
    /// connection replaces one that was in TIME-WAIT.
    pub(super) fn on_syn(
        &mut self,
        network: &mut impl Network,
        id: ListenerId,
        incoming: &Incoming,
        iss: Option<Seq>,
    ) -> Result<(), DropReason> {
        self.check_room(id, incoming.flow.remote.host)?;
        let syn = PeerSyn::new(incoming.flow, incoming.header);
        if self.counts.half_open() >= self.limits.half_open {
            return self.send_cookie(network, id, incoming, &syn);
        }
        let mut connection = self.new_passive_connection(network, id, incoming, iss, &syn);
        connection.store_syn_data(&mut self.pool, incoming.data);
        self.insert_half_open(id, connection);
        Ok(())
    }

    /// Answers a SYN without keeping state. A temporary `Connection` sends the SYN-ACK, and is then
    /// dropped.
    fn send_cookie(
        &mut self,
        network: &mut impl Network,
        id: ListenerId,
        incoming: &Incoming,
        syn: &PeerSyn,
    ) -> Result<(), DropReason> {
        let now = incoming.now;
        let cookie = cookies::encode(self.secrets.cookie_key(), now, incoming.flow, syn)
            .ok_or(DropReason::TcpCookieNotSent)?;
        let mut connection = self.new_passive_connection(network, id, incoming, Some(cookie), syn);
        let mut cx = Context {
            now,
            pool: &mut self.pool,
            counters: &mut self.counters,
            clamp: &self.clamp,
        };
        let sent = connection.send_syn(&mut cx, network);
        self.counters.cookies_sent += u64::from(sent.is_ok());
        self.listeners[id].on_cookie_sent(now);
        sent.or(Err(DropReason::TcpCookieNotSent))
    }

    /// Rebuilds a connection from an ACK that returns a SYN cookie.
    fn on_cookie_ack(
        &mut self,
        network: &mut impl Network,
        id: ListenerId,
        incoming: &Incoming,
    ) -> Result<(), DropReason> {
        let Incoming { now, flow, .. } = *incoming;
        let Some((iss, syn)) =
            cookies::decode(self.secrets.cookie_key(), now, flow, incoming.header)
        else {
            // Send no reset. This may be a real client's second data segment. Only the first one
            // has the sequence number that matches the cookie. If that one was lost, the client
            // will retransmit it.
            let ack = incoming.header.ack;
            return Err(DropReason::TcpBadCookie { ack });
        };
        self.check_room(id, incoming.flow.remote.host)?;
        self.counters.cookies_accepted += 1;
        let mut connection = self.new_passive_connection(network, id, incoming, Some(iss), &syn);
        connection.mark_syn_sent();
        // Ignore `TCP_DEFER_ACCEPT`. A deferred connection would stay half-open while it waits for
        // data, and we sent the cookie because there were too many half-open connections.
        connection.stop_deferring();
        let stream = self.insert_half_open(id, connection);
        self.deliver(network, stream, incoming)
    }

    /// Checks that the accept queue and the connection table have room for a connection from
    /// `peer`. If not, the peer gets no reset, so it will retry, and by then there may be room.
    fn check_room(&self, id: ListenerId, peer: Host) -> Result<(), DropReason> {
        let (listener, limit) = (&self.listeners[id], self.limits.connections);
        if listener.is_full_for(peer) {
            let port = listener.binding().port;
            Err(DropReason::TcpBacklogFull { port })
        } else if !has_room(limit, self.streams.len(), || self.by_peer.get(peer)) {
            Err(DropReason::TcpTableFull { limit })
        } else {
            Ok(())
        }
    }

    /// A connection in SYN-RECEIVED, which is not yet in any table.
    fn new_passive_connection(
        &self,
        network: &impl Network,
        id: ListenerId,
        incoming: &Incoming,
        iss: Option<Seq>,
        syn: &PeerSyn,
    ) -> Connection {
        let Incoming { now, flow, .. } = *incoming;
        let mut initial = self.secrets.initial_numbers(now, flow);
        initial.iss = iss.unwrap_or(initial.iss);
        let options = self.listeners[id].options();
        let mut connection =
            Connection::new(&self.pool, flow, initial, Owner::Listener(id), options);
        connection.refresh_path(network);
        connection.on_peer_syn(now, syn);
        connection
    }

    fn insert_half_open(&mut self, id: ListenerId, connection: Connection) -> StreamId {
        self.counters.passive_opens += 1;
        let stream = self.insert(connection);
        self.listeners[id].add_half_open(stream);
        stream
    }

    /// Moves a connection whose handshake has ended to the accept queue. A connection that has
    /// already failed, or for which the queue has no room, is aborted.
    pub(super) fn finish_passive_open(&mut self, id: ListenerId, stream: StreamId) {
        let listener = &mut self.listeners[id];
        let connection = &mut self.streams[stream].connection;
        listener.remove_half_open(stream);
        let peer = connection.flow().remote.host;
        // A live connection finds the queue full only if its wait for `TCP_DEFER_ACCEPT` has timed
        // out. Otherwise it got here by receiving an ACK, and such ACKs are dropped while the queue
        // is full.
        if connection.state() == State::Closed || listener.is_full_for(peer) {
            return connection.abort(&mut self.pool, &mut self.counters);
        }
        connection.set_owner(Owner::AcceptQueue(id));
        listener.push_established(stream, peer);
        if !listener.replace_event_queued(true) {
            self.queue_event(Event::Listener(id));
        }
    }
}
