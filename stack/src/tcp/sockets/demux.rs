//! Demultiplexing: finds the connection or listener for each segment and each ICMP error.

use super::{Incoming, Tcp};
use crate::Instant;
use crate::drops::{DropReason, validate};
use crate::endpoint::PortManager;
use crate::network::{Arrival, IcmpError, Network, Path};
use crate::tcp::connection::Owner;
use crate::tcp::seq::Seq;
use crate::tcp::{StreamId, segment};
use crate::wire::Protocol;
use crate::wire::tcp::{Flags, Header};

impl Tcp {
    /// Handles one segment from the network. Most answers wait for [`Tcp::poll`], so that one ACK
    /// can answer a whole batch.
    pub(crate) fn receive(
        &mut self,
        now: Instant,
        network: &mut impl Network,
        ports: &PortManager,
        arrival: &Arrival,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        self.counters.in_segs += 1;
        if arrival.broadcast {
            return Err(DropReason::TcpBroadcast);
        }
        let parsed = validate::tcp(&arrival.path.inbound(Protocol::Tcp), packet);
        let (header, data) = parsed.as_ref().map_err(|&reason| reason)?;
        let flow = (arrival.path).flow(header.destination_port, header.source_port);
        let incoming = Incoming {
            now,
            flow,
            header,
            data,
        };
        let outcome = self.dispatch(network, ports, arrival, &incoming);
        if outcome.is_err_and(|reason| calls_for_reset(&reason, incoming.header)) {
            self.answer_with_reset(network, &incoming);
        }
        outcome
    }

    fn dispatch(
        &mut self,
        network: &mut impl Network,
        ports: &PortManager,
        arrival: &Arrival,
        incoming: &Incoming,
    ) -> Result<(), DropReason> {
        let Incoming {
            now, flow, header, ..
        } = incoming;
        let (port, remote_port) = (flow.local.port, flow.remote.port);
        let Some(id) = self.flows.find_connected(arrival, port, remote_port) else {
            let listener = ports
                .find_socket(Protocol::Tcp, arrival, port)
                .ok_or(DropReason::TcpClosedPort { port })?;
            return self.on_segment_in_listen(network, listener, incoming);
        };

        let connection = &self.streams[id].connection;
        let flags = header.opening_flags();
        // A new SYN may replace a connection in TIME-WAIT (RFC 6191).
        if flags == Flags::SYN
            && connection.is_reusable_by_syn(*now, header)
            && let Some(listener) = ports.find_socket(Protocol::Tcp, arrival, port)
        {
            let iss = self.end_time_wait(id);
            return self.on_syn(network, listener, incoming, Some(iss));
        }
        // While the accept queue has no room for this peer, drop the ACK that would complete the
        // handshake. The peer will repeat it when we retransmit our SYN-ACK. The test ignores the
        // SYN flag, because that ACK may also have SYN set, as in a simultaneous open.
        if let Owner::Listener(listener) = connection.owner()
            && self.listeners[listener].is_full_for(flow.remote.host)
            && flags - Flags::SYN == Flags::ACK
        {
            return Err(DropReason::TcpBacklogFull { port });
        }
        self.deliver(network, id, incoming)
    }

    pub(super) fn deliver(
        &mut self,
        network: &mut impl Network,
        id: StreamId,
        incoming: &Incoming,
    ) -> Result<(), DropReason> {
        let (connection, mut cx) = self.connection_and_context(incoming.now, id);
        let outcome = connection.on_segment(&mut cx, network, incoming.header, incoming.data);
        self.on_changed(id);
        outcome
    }

    /// RFC 9293 §3.10.7.1: answers a segment that has no connection with a reset, numbered so that
    /// its sender will accept it. If the link is busy the reset is dropped, and the sender retries.
    fn answer_with_reset(&mut self, network: &mut impl Network, incoming: &Incoming) {
        let header = incoming.header;
        let mut reset = segment::header_for(incoming.flow, Flags::RST);
        if header.flags.contains(Flags::ACK) {
            reset.seq = header.ack;
        } else {
            reset.ack = header.seq_after(incoming.data.len());
            reset.flags |= Flags::ACK;
        }
        let ip = Default::default();
        // The `0` and the empty closure mean that the reset carries no data.
        if segment::send(incoming.now, network, incoming.flow, ip, &reset, 0, |_| {}).is_ok() {
            self.counters.out_segs += 1;
            self.counters.out_rsts += 1;
        }
    }

    /// Closes a connection in TIME-WAIT so that a new connection can have its addresses and ports.
    /// Returns the initial sequence number for the new connection.
    pub(super) fn end_time_wait(&mut self, id: StreamId) -> Seq {
        self.counters.time_wait_reuses += 1;
        let connection = &mut self.streams[id].connection;
        let iss = connection.successor_iss();
        connection.enter_closed(&mut self.pool, &mut self.counters, None);
        self.on_changed(id);
        iss
    }

    /// Handles an ICMP error. `quoted` is the start of the segment that we sent along `path`.
    /// Returns whether a connection accepted the error.
    pub(crate) fn on_icmp_error(
        &mut self,
        now: Instant,
        path: Path,
        quoted: &[u8],
        error: IcmpError,
    ) -> bool {
        if let Ok((port, remote_port, seq)) = Header::parse_quoted(quoted)
            && let Some(id) = self.flows.get(path.flow(port, remote_port))
        {
            let (connection, mut cx) = self.connection_and_context(now, id);
            let is_believed = connection.on_icmp_error(&mut cx, seq, error);
            self.on_changed(id);
            return is_believed;
        }
        false
    }
}

/// RFC 9293 §3.5.2: whether a dropped segment is to be answered with a reset.
fn calls_for_reset(reason: &DropReason, header: &Header) -> bool {
    match reason {
        _ if header.flags.contains(Flags::RST) => false,
        DropReason::TcpClosedPort { .. } | DropReason::TcpBadHandshakeAck { .. } => true,
        DropReason::TcpNoConnection { .. } => header.flags.contains(Flags::ACK),
        _ => false,
    }
}
