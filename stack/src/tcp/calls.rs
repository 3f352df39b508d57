//! The calls that a program makes on a connection (RFC 9293 §3.9.1).

use ipxaddress::{Binding, Endpoint, NetworkNumber};

use super::buffer::{Pool, scatter};
use super::connection::{Connection, Owner};
use super::timers::Timer;
use super::{Counters, Info, Options, StreamId, Tcp, Usage};
use crate::endpoint::Flow;
use crate::network::{Arrival, Network, Path};
use crate::{Error, Instant};

impl Tcp {
    /// Starts to connect. A local port of 0 asks for a random one.
    pub(crate) fn connect(
        &mut self,
        now: Instant,
        network: &impl Network,
        local: Binding,
        remote: Endpoint,
        options: Options,
    ) -> Result<StreamId, Error> {
        // RFC 9293 §3.9.1.1: a connection has one peer.
        if network.is_broadcast(remote.host) {
            return Err(Error::Unreachable);
        }
        let path = Path::choose(network, local.scope, remote.host)?;
        if self.streams.len() >= self.limits.connections {
            return Err(Error::Exhausted);
        }
        let flow = match local.port {
            0 => self
                .table
                .ephemeral_ports()
                .filter(|&port| !self.is_listening(path, port))
                .map(|port| path.flow(port, remote.port))
                .find(|&flow| flow.local != flow.remote && self.is_free(now, flow))
                .ok_or(Error::AddressNotAvailable)?,
            port => Some(path.flow(port, remote.port))
                .filter(|&flow| self.is_free(now, flow))
                .ok_or(Error::AddressInUse)?,
        };
        let mut origin = self.secrets.origin(now, flow);
        if let Some(old) = self.table.holder(flow) {
            origin.iss = self.end_time_wait(old);
        }
        let mut connection = Connection::new(&self.pool, flow, origin, Owner::Program, options);
        connection.measure_path(network);
        self.counters.active_opens += 1;
        Ok(self.insert(connection))
    }

    /// RFC 6056 §3.1: a connection from a listener's port could take a SYN that was meant for it.
    fn is_listening(&self, path: Path, port: u16) -> bool {
        let arrival = Arrival {
            path,
            link_network: NetworkNumber::LOCAL,
            broadcast: false,
        };
        self.table.find_bound(&arrival, port).is_some()
    }

    fn is_free(&self, now: Instant, flow: Flow) -> bool {
        let yields = |id| self.streams[id].connection.yields_to_connect(now);
        !self.table.is_lent(flow) && self.table.holder(flow).is_none_or(yields)
    }

    /// `port`, unless a connection has it, even one in TIME-WAIT. For 0, a random free port.
    pub fn free_port(&mut self, port: u16) -> Option<u16> {
        self.table.unconnected_port(port)
    }

    /// The connection's two ends.
    pub fn flow(&self, id: StreamId) -> Option<Flow> {
        Some(self.held(id).ok()?.flow)
    }

    /// A snapshot of the connection.
    pub fn info(&self, id: StreamId) -> Option<Info> {
        Some(self.held(id).ok()?.info())
    }

    /// A snapshot of every connection, including those that no program holds.
    pub fn connections(&self) -> impl Iterator<Item = Info> {
        self.streams.values().map(|stream| stream.connection.info())
    }

    /// Whether the handshake has completed, or why the connection failed.
    pub fn status(&self, id: StreamId) -> Result<bool, Error> {
        let connection = self.held(id)?;
        connection
            .error
            .map_or(Ok(connection.handshake.complete), Err)
    }

    /// How many bytes [`Tcp::send`] would take now.
    pub fn send_room(&self, id: StreamId) -> usize {
        self.held(id)
            .map_or(0, |connection| connection.send_room(&self.pool))
    }

    /// Queues as much of `data` as there is room for. With no room it fails with
    /// [`Error::WouldBlock`], and an event follows when a good part of the buffer is free.
    pub fn send(&mut self, id: StreamId, data: &[u8]) -> Result<usize, Error> {
        self.send_with(id, data.len(), |slices| scatter(data, slices))
    }

    /// Like [`Tcp::send`], but `fill` writes up to `most` bytes straight into the buffer, and
    /// returns how many it wrote.
    pub fn send_with(
        &mut self,
        id: StreamId,
        most: usize,
        fill: impl FnOnce([&mut [u8]; 2]) -> usize,
    ) -> Result<usize, Error> {
        self.held(id)?;
        let written = self.streams[id]
            .connection
            .write_with(&mut self.pool, most, fill)?;
        if written > 0 {
            self.touch(id);
        }
        Ok(written)
    }

    /// Offers the received bytes to `take`, which returns how many it took.
    ///
    /// `Ok(0)` means that the peer closed and every byte it sent has been read. A broken
    /// connection gives its error instead, after whatever had arrived in order.
    pub fn receive_with(
        &mut self,
        id: StreamId,
        take: impl FnOnce([&[u8]; 2]) -> usize,
    ) -> Result<usize, Error> {
        self.held(id)?;
        let connection = &mut self.streams[id].connection;
        if connection.owner.is_gone() {
            return Err(connection.error.unwrap_or(Error::Closed));
        }
        if !connection.handshake.complete || connection.rcv.unread() == 0 {
            return match connection.rcv.is_complete() {
                true => Ok(0),
                false => Err(connection.error.unwrap_or(Error::WouldBlock)),
            };
        }
        let taken = connection.rcv.read_with(&mut self.pool, take);
        if connection.wants_window_update(&self.pool) {
            self.touch(id);
        }
        Some(taken).filter(|&n| n > 0).ok_or(Error::WouldBlock)
    }

    /// Sends a FIN after the queued data. The connection can still be read.
    pub fn shutdown(&mut self, id: StreamId) {
        self.change(id, |connection, _, _| connection.shutdown());
    }

    /// Says that the program has gone, though its last bytes may yet be sent. An orphan's time
    /// limits apply from now, and data that is unread or arrives later resets the connection.
    pub fn disown(&mut self, id: StreamId) {
        self.change(id, Connection::disown);
    }

    /// Disowns the connection, shuts it down and gives up the id.
    pub fn close(&mut self, id: StreamId) {
        self.change(id, Connection::close);
    }

    /// Resets the connection and gives up the id.
    pub fn abort(&mut self, id: StreamId) {
        self.change(id, Connection::abort);
    }

    /// Aborts every connection, whoever holds it. Listeners stay.
    pub fn abort_all(&mut self) {
        for listener in self.listeners.values_mut() {
            listener.half_open.clear();
            listener.queue.clear();
        }
        for id in self.streams.keys().collect::<Vec<_>>() {
            self.abort_any(id);
        }
    }

    pub(super) fn abort_any(&mut self, id: StreamId) {
        self.streams[id]
            .connection
            .abort(&mut self.pool, &mut self.counters);
        self.touch(id);
    }

    /// Replaces the connection's options.
    pub fn set_options(&mut self, id: StreamId, options: Options) {
        self.change(id, |connection, pool, _| {
            let old_room = connection.send_room(pool);
            let old = std::mem::replace(&mut connection.options, options);
            connection.news |= connection.send_room(pool) > old_room;
            connection.window.limit = options.receive_limit();
            if options.congestion != old.congestion {
                connection.congestion.switch_to(options.congestion);
                connection.recovery.forget_undo();
            }
            if options.user_timeout != old.user_timeout && !connection.state.is_over() {
                connection.timers.stop(Timer::GiveUp);
            }
        });
    }

    /// How many closed connections still have data or a FIN to be acknowledged.
    pub fn unfinished_orphans(&self) -> usize {
        self.census.unfinished_orphans
    }

    /// How much of each limit is in use.
    pub fn usage(&self) -> Usage {
        Usage {
            connections: self.streams.len(),
            listeners: self.listeners.len(),
            half_open: self.census.half_open,
            time_wait: self.census.time_wait,
            orphans: self.census.orphans,
            buffer_bytes: self.pool.lent_bytes(),
            timers: self.schedule.timers(),
        }
    }

    /// The connection, if `id` is still the program's to use.
    fn held(&self, id: StreamId) -> Result<&Connection, Error> {
        let connection = self.streams.get(id).map(|stream| &stream.connection);
        (connection.filter(|connection| connection.owner.holds_id())).ok_or(Error::Closed)
    }

    fn change(
        &mut self,
        id: StreamId,
        change: impl FnOnce(&mut Connection, &mut Pool, &mut Counters),
    ) {
        if self.held(id).is_ok() {
            let connection = &mut self.streams[id].connection;
            change(connection, &mut self.pool, &mut self.counters);
            self.touch(id);
        }
    }
}
