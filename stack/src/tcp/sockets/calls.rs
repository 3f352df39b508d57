//! The calls that a program makes on a connection (RFC 9293 §3.9.1). The *caller* is the daemon,
//! which makes them on the program's behalf. It may lag behind the program, so some methods take a
//! count of `upcoming` bytes: those that the program has written, but that the caller has not yet
//! passed to `send`.

use ipxaddress::{Binding, Endpoint};

use super::Tcp;
use crate::endpoint::{Flow, PortManager};
use crate::network::{Network, Path};
use crate::tcp::buffer::{BufferPool, scatter};
use crate::tcp::connection::{Connection, Owner};
use crate::tcp::{Counters, Info, Options, StreamId, Usage};
use crate::{Error, Instant};

impl Tcp {
    /// Starts an active open. The next poll sends the SYN. A local port of 0 asks for a random one.
    pub(crate) fn connect(
        &mut self,
        now: Instant,
        network: &impl Network,
        ports: &mut PortManager,
        local: Binding,
        remote: Endpoint,
        options: Options,
    ) -> Result<StreamId, Error> {
        // RFC 9293 §3.9.1.1: a connection has exactly one peer.
        if network.is_broadcast(remote.host) {
            return Err(Error::Unreachable);
        }
        let path = Path::choose(network, local.scope, remote.host)?;
        if self.streams.len() >= self.limits.connections {
            return Err(Error::Exhausted);
        }
        // A new connection may replace one in TIME-WAIT.
        let is_reusable = |id| self.streams[id].connection.is_reusable_by_connect(now);
        let is_unused = |flow| self.flows.get(flow).is_none_or(is_reusable);
        let flow = ports.choose_tcp_flow(path, local.port, remote.port, is_unused)?;
        let mut initial = self.secrets.initial_numbers(now, flow);
        if let Some(old) = self.flows.get(flow) {
            initial.iss = self.end_time_wait(old);
        }
        let mut connection = Connection::new(&self.pool, flow, initial, Owner::Program, options);
        connection.refresh_path(network);
        self.counters.active_opens += 1;
        Ok(self.insert(connection))
    }

    /// The connection's local and remote addresses and ports.
    pub fn flow(&self, id: StreamId) -> Option<Flow> {
        Some(self.get(id).ok()?.flow())
    }

    /// A snapshot of the connection.
    pub fn info(&self, id: StreamId) -> Option<Info> {
        Some(self.get(id).ok()?.info())
    }

    /// A snapshot of every connection, including those that no program holds, because they have not
    /// been accepted yet or have been closed.
    pub fn connections(&self) -> impl Iterator<Item = (StreamId, Info)> {
        (self.streams.iter()).map(|(id, stream)| (id, stream.connection.info()))
    }

    /// Whether the handshake has completed, or why the connection failed.
    pub fn status(&self, id: StreamId) -> Result<bool, Error> {
        self.get(id)?.status()
    }

    /// How many bytes [`Tcp::send`] would take now.
    pub fn send_room(&self, id: StreamId) -> usize {
        (self.get(id)).map_or(0, |connection| connection.send_room(&self.pool))
    }

    /// Queues as much of `data` as the send buffer has room for. With no room it fails with
    /// [`Error::WouldBlock`], and an event follows once a useful amount of room is free.
    pub fn send(&mut self, id: StreamId, data: &[u8]) -> Result<usize, Error> {
        self.send_with(id, data.len(), |slices| scatter(data, slices))
    }

    /// Like [`Tcp::send`], but `fill` writes up to `max_len` bytes straight into the buffer, and
    /// returns how many it wrote. It gets two slices, because the buffer is a ring.
    pub fn send_with(
        &mut self,
        id: StreamId,
        max_len: usize,
        fill: impl FnOnce([&mut [u8]; 2]) -> usize,
    ) -> Result<usize, Error> {
        self.get(id)?;
        let connection = &mut self.streams[id].connection;
        let written = connection.write_with(&mut self.pool, max_len, fill)?;
        if written > 0 {
            self.on_changed(id);
        }
        Ok(written)
    }

    /// Offers the received bytes to `take`, which returns how many it took.
    ///
    /// `Ok(0)` means that the peer has closed and all its data has been read. A failed connection
    /// first returns the data that arrived in order, and then its error. If the connection is still
    /// waiting for data, or `take` takes none, this fails with `Error::WouldBlock`.
    pub fn receive_with(
        &mut self,
        id: StreamId,
        take: impl FnOnce([&[u8]; 2]) -> usize,
    ) -> Result<usize, Error> {
        self.get(id)?;
        let connection = &mut self.streams[id].connection;
        let Some(taken) = connection.read_with(&mut self.pool, take)? else {
            return Ok(0);
        };
        if connection.needs_window_update(&self.pool) {
            self.on_changed(id);
        }
        Some(taken).filter(|&n| n > 0).ok_or(Error::WouldBlock)
    }

    /// Sends a FIN after the queued data. The connection can still be read.
    pub fn shutdown(&mut self, id: StreamId) {
        self.modify(id, |connection, _, _| connection.shutdown());
    }

    /// Tells TCP that the program has closed its socket, though its last bytes may still be passed
    /// to [`Tcp::send`]. The connection becomes an orphan: shorter timeouts apply, and any
    /// received data that is unread, or that arrives later, causes a reset.
    pub fn disown(&mut self, id: StreamId) {
        self.modify(id, Connection::disown);
    }

    /// Calls [`Tcp::disown`] and [`Tcp::shutdown`] in one step. The id is no longer valid
    /// afterwards.
    pub fn close(&mut self, id: StreamId) {
        self.modify(id, Connection::close);
    }

    /// Resets the connection. The id is no longer valid.
    pub fn abort(&mut self, id: StreamId) {
        self.modify(id, Connection::abort);
    }

    /// Aborts every connection, including those that no program holds. Listeners stay open.
    pub fn abort_all(&mut self) {
        for id in self.streams.keys().collect::<Vec<_>>() {
            self.abort_any(id);
        }
    }

    /// Like [`Tcp::abort`], but also for a connection that no program holds.
    pub fn abort_any(&mut self, id: StreamId) {
        let Some(connection) = self.streams.get_mut(id).map(|it| &mut it.connection) else {
            return;
        };
        // The listener may be missing from `listeners`, because `close_listener` removes it before
        // aborting its connections.
        if let Owner::Listener(listener) | Owner::AcceptQueue(listener) = connection.owner()
            && let Some(listener) = self.listeners.get_mut(listener)
        {
            match connection.is_half_open() {
                true => listener.remove_half_open(id),
                false => listener.remove_established(id, connection.flow().remote.host),
            }
        }
        connection.abort(&mut self.pool, &mut self.counters);
        self.on_changed(id);
    }

    /// Replaces the connection's options.
    pub fn set_options(&mut self, id: StreamId, options: Options) {
        self.modify(id, |connection, pool, _| {
            connection.set_options(pool, options)
        });
    }

    /// Exempts from [`Options::cork`] the data written so far, and the next `upcoming` bytes, which
    /// the program has written but the caller has yet to pass on. They stay exempt even if the
    /// option is turned off and on again before they are sent.
    pub fn push(&mut self, id: StreamId, upcoming: usize) {
        self.modify(id, |connection, _, _| connection.push(upcoming));
    }

    /// `MSG_OOB`: marks one byte as urgent. That byte will be the last one queued, once the caller
    /// has passed `upcoming` more bytes to `send`. A later mark replaces this one, and `None`
    /// withdraws it.
    pub fn set_urgent(&mut self, id: StreamId, upcoming: Option<usize>) {
        self.modify(id, |connection, _, _| connection.set_urgent(upcoming));
    }

    /// How many bytes must be read before the peer's urgent byte, if it has marked one that is
    /// unread. [`Tcp::receive_with`] offers that byte in line, like any other.
    pub fn bytes_before_urgent(&self, id: StreamId) -> Option<usize> {
        self.get(id).ok()?.bytes_before_urgent()
    }

    /// Whether the connection acknowledges data without delay at present.
    pub fn is_quick_ack(&self, id: StreamId) -> bool {
        self.get(id).is_ok_and(Connection::is_quick_ack)
    }

    /// `TCP_QUICKACK`: if `is_quick` is true, sends any ACK that is being delayed, and stops
    /// delaying ACKs. If it is false, starts delaying them. As in Linux, the choice is not
    /// permanent: later traffic changes it again.
    pub fn set_quick_ack(&mut self, id: StreamId, is_quick: bool) {
        self.modify(id, |connection, _, _| connection.set_quick_ack(is_quick));
    }

    /// The number of connections whose program has closed its socket, but whose data or FIN is
    /// still unacknowledged.
    pub fn unfinished_orphans(&self) -> usize {
        self.counts.unfinished_orphans()
    }

    /// How much of each limit is in use.
    pub fn usage(&self) -> Usage {
        Usage {
            connections: self.streams.len(),
            listeners: self.listeners.len(),
            half_open: self.counts.half_open(),
            time_wait: self.counts.time_wait(),
            orphans: self.counts.orphans(),
            buffer_bytes: self.pool.allocated_bytes(),
            timers: self.scheduler.timer_count(),
        }
    }

    /// The connection, if `id` is still valid for a program to use.
    fn get(&self, id: StreamId) -> Result<&Connection, Error> {
        let connection = self.streams.get(id).map(|stream| &stream.connection);
        (connection.filter(|connection| connection.owner().holds_id())).ok_or(Error::Closed)
    }

    /// Applies `change` to the connection, if `id` is still valid.
    fn modify(
        &mut self,
        id: StreamId,
        change: impl FnOnce(&mut Connection, &mut BufferPool, &mut Counters),
    ) {
        if self.get(id).is_ok() {
            let connection = &mut self.streams[id].connection;
            change(connection, &mut self.pool, &mut self.counters);
            self.on_changed(id);
        }
    }
}
