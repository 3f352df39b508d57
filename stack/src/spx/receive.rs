//! Finds the SPX connection or listener that a received packet is for.

use super::receiver::MAX_RECEIVED_DATA;
use super::transmit::send;
use super::{Address, ConnectionId, Event, Listener, MAX_CONNECTIONS, Spx, State, Table};
use crate::Instant;
use crate::drops::{DropReason, SocketNumber, validate};
use crate::endpoint::Holder;
use crate::link::TrafficClass;
use crate::support::reserve::{has_room, with_reserve};
use crate::wire::ipx;
use crate::wire::spx::{Control, END_OF_CONNECTION, END_OF_CONNECTION_ACK, Header, UNKNOWN_ID};

impl Table {
    /// Whether the listener's backlog and the connection table both have room for a connection from
    /// `peer`. Each has a reserve for peers that have few entries in it. The table's reserve is the
    /// last quarter of `MAX_CONNECTIONS`. The backlog's is an extra third on top of `max_backlog`.
    fn has_room_for(&self, listener: &Listener, (peer, _): Address) -> bool {
        let is_from_peer = |&&id: &&ConnectionId| self.connections[id].remote.0 == peer;
        let waiting = || listener.backlog.iter().filter(is_from_peer).count();
        has_room(
            with_reserve(listener.max_backlog),
            listener.backlog.len(),
            waiting,
        ) && has_room(MAX_CONNECTIONS, self.connections.len(), || {
            self.by_peer.get(peer)
        })
    }
}

impl Spx<'_> {
    /// Processes an IPX packet that no raw IPX socket has taken. If no SPX listener or connection
    /// has its destination socket number either, the result is `IpxClosedSocket`.
    pub(crate) fn receive(
        &mut self,
        now: Instant,
        ipx: &ipx::Header,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let is_ours = [Holder::SpxListener, Holder::SpxConnection]
            .into_iter()
            .any(|holder| self.ports.holds_ipx_socket(holder, ipx.destination_socket));
        self.table.counters.in_packets += u64::from(is_ours);
        // Process the packet even if no SPX socket has its destination socket number, because a
        // disconnect request must still be answered.
        let outcome = self.dispatch(now, ipx, packet);
        match is_ours {
            true => outcome,
            false => Err(DropReason::IpxClosedSocket {
                socket: SocketNumber(ipx.destination_socket),
            }),
        }
    }

    fn dispatch(
        &mut self,
        now: Instant,
        ipx: &ipx::Header,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let (local, remote) = (
            (ipx.destination, ipx.destination_socket),
            (ipx.source, ipx.source_socket),
        );
        let (header, data) = validate::spx(ipx, packet)?;
        if data.len() > MAX_RECEIVED_DATA {
            let (len, max) = (data.len(), MAX_RECEIVED_DATA);
            return Err(DropReason::SpxTooLong { len, max });
        }
        let found = match header.destination_id {
            // A connection request has no destination id yet. FreeBSD sends 0 in place of
            // `UNKNOWN_ID`, and we never give a connection the id 0.
            UNKNOWN_ID | 0 => self.on_request(now, local, remote, &header),
            destination_id => (self.table.by_local_id.get(&destination_id).copied())
                .filter(|id| self.belongs_to(*id, local, remote, &header))
                .ok_or(DropReason::SpxNoConnection {
                    source_id: header.source_id,
                    destination_id,
                }),
        };
        let outcome = found.and_then(|id| {
            self.table.events.insert(Event::Connection(id));
            self.table.scheduler.wake(id);
            self.table.connections[id].receive(now, remote.1, &header, data)
        });
        // Acknowledge a disconnect even without a connection. If our first acknowledgement was
        // lost, we may already have freed the connection when the peer retransmits.
        if header.datastream == END_OF_CONNECTION && header.destination_id != UNKNOWN_ID {
            self.answer_disconnect(local, remote, &header);
        }
        outcome
    }

    /// Whether a packet addressed to connection `id` comes from that connection's peer.
    fn belongs_to(
        &self,
        id: ConnectionId,
        local: Address,
        remote: Address,
        header: &Header,
    ) -> bool {
        self.table.connections.get(id).is_some_and(|connection| {
            let is_its_peer = match connection.state {
                // We do not know the peer's id yet, and it may answer from another socket number.
                // We have sent no data, so its packet must acknowledge none.
                State::Connecting => header.source_id != UNKNOWN_ID && header.acknowledgement == 0,
                State::Ended(_) => false,
                _ => (connection.remote.1, connection.remote_id) == (remote.1, header.source_id),
            };
            is_its_peer && connection.local.1 == local.1 && connection.remote.0.may_be(remote.0)
        })
    }

    /// Finds or creates the connection for a connection request.
    fn on_request(
        &mut self,
        now: Instant,
        local: Address,
        remote: Address,
        header: &Header,
    ) -> Result<ConnectionId, DropReason> {
        let is_request = header.control.contains(Control::SYSTEM | Control::SEND_ACK)
            && header.source_id != UNKNOWN_ID
            && header.datastream < END_OF_CONNECTION
            && (header.sequence, header.acknowledgement) == (0, 0);
        if !is_request {
            return Err(DropReason::SpxBadRequest);
        }
        if let Some(&id) = self.table.requests.get(&(remote, header.source_id)) {
            // This repeats an earlier request. Return that request's connection, which will
            // acknowledge it again, unless data has arrived since. After data, the request is
            // either a delayed duplicate, or comes from a restarted peer that must wait for its old
            // connection to time out.
            let connection = &self.table.connections[id];
            return (connection.local.1 == local.1
                && connection.receiver.next == 0
                && !connection.has_ended())
            .then_some(id)
            .ok_or(DropReason::SpxOldRequest {
                source_id: header.source_id,
            });
        }
        let not_listening = DropReason::SpxNotListening { socket: local.1 };
        let listener = self.table.listeners.get(&local.1).ok_or(not_listening)?;
        if !self.table.has_room_for(listener, remote) {
            return Err(DropReason::SpxBacklogFull);
        }
        let id = self
            .table
            .open(now, self.ports, local, remote, Some(header.source_id))
            .or(Err(DropReason::SpxBacklogFull))?;
        self.table
            .listeners
            .get_mut(&local.1)
            .ok_or(not_listening)?
            .backlog
            .push_back(id);
        self.table.requests.insert((remote, header.source_id), id);
        self.table.events.insert(Event::Listener(local.1));
        self.table.counters.passive_opens += 1;
        Ok(id)
    }

    /// Acknowledges a disconnect request. The answer is built from the request alone, so it needs
    /// no connection. If it cannot be sent now, the peer will repeat the request.
    fn answer_disconnect(&mut self, local: Address, remote: Address, disconnect: &Header) {
        let acknowledgement = disconnect.sequence.wrapping_add(1);
        let header = Header {
            control: Control::empty(),
            datastream: END_OF_CONNECTION_ACK,
            source_id: disconnect.destination_id,
            destination_id: disconnect.source_id,
            sequence: disconnect.acknowledgement,
            acknowledgement,
            allocation: acknowledgement,
        };
        let route = self.layers.ipx.routes.to(&self.layers.links, remote.0);
        if let Some(route) =
            route.filter(|route| !self.layers.links[route.link].is_full(TrafficClass::Spx))
        {
            send(self.layers, &route, (local, remote), &header, &[]);
            self.table.counters.out_packets += 1;
        }
    }
}
