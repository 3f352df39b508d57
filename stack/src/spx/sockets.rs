//! The SPX socket operations that programs use: listen, connect, send, read and disconnect. An
//! argument named `socket` is an IPX socket number, which is IPX's equivalent of a port.

use std::collections::VecDeque;

use ipxaddress::{IpxAddress, Node};

use super::connection::Connection;
use super::{
    Address, ConnectionId, Event, Info, Listener, MAX_CONNECTIONS, MAX_MESSAGE, Message, Spx,
    State, Table,
};
use crate::endpoint::{Holder, PortManager, PortSpace};
use crate::wire::spx::{END_OF_CONNECTION, UNKNOWN_ID};
use crate::{Error, Instant};

impl Table {
    /// Adds a connection. `remote_id` is the peer's connection id for a passive open, and `None`
    /// for an active open.
    pub(super) fn open(
        &mut self,
        now: Instant,
        ports: &mut PortManager,
        local: Address,
        remote: Address,
        remote_id: Option<u16>,
    ) -> Result<ConnectionId, Error> {
        if self.connections.len() == MAX_CONNECTIONS {
            return Err(Error::Exhausted);
        }
        // The id is random, because it is the only protection against packets forged by an off-path
        // sender.
        let start = self.random.next_u64() as u16;
        let mut ids = (0..=u16::MAX).map(|step| start.wrapping_add(step));
        let local_id =
            ids.find(|id| ![0, UNKNOWN_ID].contains(id) && !self.by_local_id.contains_key(id));
        let local_id = local_id.ok_or(Error::Exhausted)?;
        let id = self
            .connections
            .insert(Connection::new(now, local_id, local, remote, remote_id));
        self.by_local_id.insert(local_id, id);
        self.by_peer.add(remote.0);
        ports.add(PortSpace::Ipx, local.1, Holder::SpxConnection);
        self.scheduler.insert(id);
        Ok(id)
    }
}

impl<'a> Spx<'a> {
    /// Returns `socket` if a listener or a connection could use it now. For 0, returns a free
    /// dynamic (ephemeral) socket. The socket is not reserved.
    pub fn find_free_socket(&mut self, socket: u16) -> Result<u16, Error> {
        self.ports
            .choose(PortSpace::Ipx, socket, Holder::SpxListener)
    }

    /// Listens on `socket`, or on a dynamic socket if that is 0, and returns the socket number. Up
    /// to `backlog` connections wait to be accepted. A further `backlog / 3` places, which make a
    /// quarter of the whole queue, are reserved for peers that have few connections waiting.
    pub fn listen(&mut self, socket: u16, backlog: usize) -> Result<u16, Error> {
        let socket = self
            .ports
            .reserve(PortSpace::Ipx, socket, Holder::SpxListener)?;
        let listener = Listener {
            backlog: VecDeque::new(),
            max_backlog: backlog,
        };
        self.table.listeners.insert(socket, listener);
        Ok(socket)
    }

    /// Takes the oldest waiting connection from the listener on `socket`.
    pub fn accept(&mut self, socket: u16) -> Option<ConnectionId> {
        self.accept_if(socket, |_| true)
    }

    /// Like [`accept`](Self::accept), but leaves a connection waiting unless `is_allowed` holds for
    /// its peer.
    pub fn accept_if(
        &mut self,
        socket: u16,
        mut is_allowed: impl FnMut(IpxAddress) -> bool,
    ) -> Option<ConnectionId> {
        let backlog = &mut self.table.listeners.get_mut(&socket)?.backlog;
        let connections = &self.table.connections;
        backlog.remove((backlog.iter()).position(|&id| is_allowed(connections[id].remote.0))?)
    }

    /// Stops listening, and frees the connections that were not accepted. Their peers are not told.
    pub fn close_listener(&mut self, socket: u16) {
        if let Some(listener) = self.table.listeners.remove(&socket) {
            listener.backlog.into_iter().for_each(|id| self.forget(id));
            self.table.events.remove(&Event::Listener(socket));
            self.ports
                .release(PortSpace::Ipx, socket, Holder::SpxListener);
        }
    }

    /// Starts to connect from `socket`, or from a dynamic socket if that is 0. An event reports
    /// success or failure.
    pub fn connect(
        &mut self,
        now: Instant,
        socket: u16,
        remote: Address,
    ) -> Result<ConnectionId, Error> {
        // Do not send to the socket numbers that the stack uses for TCP, UDP and fragments.
        if self.ports.holds_ipx_socket(Holder::Stack, remote.1) {
            return Err(Error::AddressNotAvailable);
        }
        let route = self.layers.ipx.routes.to(&self.layers.links, remote.0);
        let route = route
            .filter(|_| remote.0.node != Node::BROADCAST)
            .ok_or(Error::Unreachable)?;
        let socket = self
            .ports
            .choose(PortSpace::Ipx, socket, Holder::SpxConnection)?;
        let id = self
            .table
            .open(now, self.ports, (route.source, socket), remote, None)?;
        self.table.counters.active_opens += 1;
        Ok(id)
    }

    /// Queues a message. After [`Error::WouldBlock`], an event reports when there is room.
    /// `message.datastream` is a tag that the application chooses. SPX reserves the values 254 and
    /// 255, which give [`Error::AddressNotAvailable`].
    pub fn send(&mut self, id: ConnectionId, message: &Message) -> Result<(), Error> {
        let connection = self.table.connections.get_mut(id).ok_or(Error::Closed)?;
        match connection.state {
            _ if message.data.len() > MAX_MESSAGE => return Err(Error::TooLong),
            _ if message.datastream >= END_OF_CONNECTION => return Err(Error::AddressNotAvailable),
            State::Established if !connection.sender.is_full() => connection.sender.push(message),
            State::Established | State::Connecting => return Err(Error::WouldBlock),
            State::Ended(Some(error)) => return Err(error),
            State::Disconnecting | State::Ended(None) => return Err(Error::Closed),
        }
        self.table.scheduler.wake(id);
        Ok(())
    }

    /// The next message or part of one, which stays queued until it is [consumed](Self::consume).
    /// `None` means that either side has disconnected without an error, and all received data has
    /// been read.
    pub fn peek(self, id: ConnectionId) -> Result<Option<Message<'a>>, Error> {
        let connection = self.table.connections.get_mut(id).ok_or(Error::Closed)?;
        match (connection.receiver.front(), connection.state) {
            (Some(message), _) => Ok(Some(message)),
            (None, State::Ended(error)) => error.map_or(Ok(None), Err),
            (None, _) => Err(Error::WouldBlock),
        }
    }

    /// The data length of the first packet of the next message to read. If the message arrived in
    /// several packets, the others had the same length, except that the last may have been shorter.
    /// The result is 0 if there is no message.
    pub fn packet_len(&self, id: ConnectionId) -> usize {
        let connection = self.table.connections.get(id);
        connection.map_or(0, |connection| connection.receiver.front_packet_len())
    }

    /// Removes the next message from the receive queue.
    pub fn consume(&mut self, id: ConnectionId) {
        self.change(id, |connection| {
            connection.receiver.pop();
            connection.queue_window_update();
        });
    }

    /// Whether [`send`](Self::send) would take a message now.
    pub fn has_room(&self, id: ConnectionId) -> bool {
        let connection = self.table.connections.get(id);
        connection.is_some_and(|connection| {
            connection.state == State::Established && !connection.sender.is_full()
        })
    }

    /// Disconnects an established connection once all its data is acknowledged. Messages that
    /// arrive until then can still be read.
    pub fn disconnect(&mut self, id: ConnectionId) {
        self.change(id, Connection::disconnect);
    }

    /// Marks a connection whose program has closed it. Received data is discarded from now on, and
    /// the connection times out if the peer stops accepting data. This does not itself start the
    /// disconnect.
    ///
    /// `left_unread` says that the caller (the daemon) has taken data from the connection which the
    /// program never read. If any data goes unread, the peer sees the disconnect as an error.
    pub fn abandon(&mut self, now: Instant, id: ConnectionId, left_unread: bool) {
        self.change(id, |connection| connection.abandon(now, left_unread));
    }

    /// Frees a connection. If it is still open, nothing is sent to the peer, because the peer would
    /// mistake a disconnect for the normal end of the data.
    pub fn forget(&mut self, id: ConnectionId) {
        let Some(connection) = self.table.connections.remove(id) else {
            return;
        };
        let Table {
            requests,
            by_local_id,
            by_peer,
            scheduler,
            events,
            ..
        } = self.table;
        let request = (connection.remote, connection.remote_id);
        if requests.get(&request) == Some(&id) {
            requests.remove(&request);
        }
        by_local_id.remove(&connection.local_id);
        by_peer.remove(connection.remote.0);
        scheduler.remove(id);
        events.remove(&Event::Connection(id));
        self.ports
            .release(PortSpace::Ipx, connection.local.1, Holder::SpxConnection);
    }

    /// Applies `change` to a connection, and schedules it to send.
    fn change(&mut self, id: ConnectionId, change: impl FnOnce(&mut Connection)) {
        if let Some(connection) = self.table.connections.get_mut(id) {
            change(connection);
            self.table.scheduler.wake(id);
        }
    }

    /// Dequeues the next event.
    pub fn next_event(&mut self) -> Option<Event> {
        self.table.events.pop_front()
    }

    /// A snapshot of a connection's state.
    pub fn info(&self, id: ConnectionId) -> Option<Info> {
        self.table.connections.get(id).map(Connection::info)
    }

    /// The number of connections, including those that are closing.
    pub fn connections(&self) -> usize {
        self.table.connections.len()
    }
}
