//! From the network to a connection or a listener: segments, and ICMP errors.

use super::connection::{Connection, Due, Owner};
use super::output::refuse;
use super::receive::Stray;
use super::seq::Seq;
use super::{Context, State, StreamId, Tcp};
use crate::endpoint::Flow;
use crate::network::{Arrival, IcmpError, Network, Path};
use crate::wire::Protocol;
use crate::wire::tcp::{Flags, HEADER_LEN, Header};
use crate::{Error, Instant};

/// An ICMP error, which is easy to forge, cannot push the MSS below this.
const MIN_REPORTED_MSS: usize = 256;

/// A segment whose checksum is good.
pub struct Incoming<'a> {
    pub now: Instant,
    pub flow: Flow,
    pub header: Header,
    pub data: &'a [u8],
}

impl Tcp {
    /// Takes one segment. Most answers wait for [`Tcp::poll`], so that a batch shares them.
    pub(crate) fn receive(
        &mut self,
        now: Instant,
        network: &mut impl Network,
        arrival: &Arrival,
        packet: &[u8],
    ) {
        self.counters.in_segs += 1;
        if arrival.broadcast {
            self.counters.in_broadcasts += 1;
            return;
        }
        let pseudo = arrival.path.inbound(Protocol::Tcp);
        let Ok((header, data)) = Header::parse(&pseudo, packet) else {
            self.counters.in_errs += 1;
            return;
        };
        let flow = (arrival.path).flow(header.destination_port, header.source_port);
        let incoming = Incoming {
            now,
            flow,
            header,
            data,
        };
        if self.dispatch(network, arrival, &incoming).is_err() {
            refuse(
                now,
                network,
                &mut self.counters,
                flow,
                &incoming.header,
                data,
            );
        }
    }

    fn dispatch(
        &mut self,
        network: &mut impl Network,
        arrival: &Arrival,
        incoming: &Incoming,
    ) -> Result<(), Stray> {
        let Incoming {
            now, flow, header, ..
        } = incoming;
        let (port, remote_port) = (flow.local.port, flow.remote.port);
        let Some(id) = self.table.find_connected(arrival, port, remote_port) else {
            let listener = self.table.find_bound(arrival, port).ok_or(Stray)?;
            return self.on_segment_in_listen(network, listener, incoming);
        };

        let connection = &self.streams[id].connection;
        let flags = header.opening_flags();
        if flags == Flags::SYN
            && connection.yields_to_syn(*now, header)
            && let Some(listener) = self.table.find_bound(arrival, port)
        {
            let iss = self.end_time_wait(id);
            self.on_syn(network, listener, incoming, Some(iss));
            return Ok(());
        }
        // The handshake cannot end while the backlog is full. Our SYN-ACK will ask again.
        if let Owner::Listener(listener) = connection.owner
            && self.listeners[listener].is_full()
            && flags - Flags::SYN == Flags::ACK
        {
            self.counters.listen_drops += 1;
            return Ok(());
        }
        self.deliver(network, id, incoming)
    }

    pub(super) fn deliver(
        &mut self,
        network: &mut impl Network,
        id: StreamId,
        incoming: &Incoming,
    ) -> Result<(), Stray> {
        let (connection, mut cx) = self.lend(incoming.now, id);
        let nxt = connection.rcv.nxt();
        let outcome = connection.on_segment(&mut cx, &incoming.header, incoming.data);
        if connection.due.contains(Due::ACK_AT_ONCE) {
            connection.measure_path(network);
            connection.send_ack_at_once(&mut cx, network, nxt);
        }
        self.touch(id);
        outcome
    }

    /// Frees a flow for a new connection, and returns the sequence number to start it at.
    pub(super) fn end_time_wait(&mut self, id: StreamId) -> Seq {
        self.counters.time_wait_reuses += 1;
        let connection = &mut self.streams[id].connection;
        let iss = connection.successor_iss();
        connection.end(&mut self.pool, &mut self.counters, None);
        self.touch(id);
        iss
    }

    /// Takes an ICMP error, which quotes the start of a segment that we sent along `path`.
    pub(crate) fn trouble(&mut self, now: Instant, path: Path, quoted: &[u8], trouble: IcmpError) {
        if let Ok((port, remote_port, seq)) = Header::parse_quoted(quoted)
            && let Some(id) = self.table.holder(path.flow(port, remote_port))
        {
            let (connection, mut cx) = self.lend(now, id);
            connection.on_trouble(&mut cx, seq, trouble);
            self.touch(id);
        }
    }
}

impl Connection {
    /// RFC 9293 §3.9.2.2.
    fn on_trouble(&mut self, cx: &mut Context, seq: u32, trouble: IcmpError) {
        // RFC 5927 §4.1: only an error about a segment that is in flight is believed.
        if !(self.snd.una..self.snd.nxt).contains(&self.snd.una.widen(seq)) {
            return;
        }
        let error = match trouble {
            IcmpError::TooBig { max_payload } => return self.lower_mss(max_payload),
            IcmpError::Refused if self.state.is_opening() => Error::Refused,
            IcmpError::Refused | IcmpError::Unreachable => Error::Unreachable,
        };
        match self.state {
            State::SynSent => self.end(cx.pool, cx.counters, Some(error)),
            _ => self.soft_error = Some(error),
        }
    }

    /// What was too big is sent again in smaller pieces. It is no sign of congestion.
    fn lower_mss(&mut self, max_payload: usize) {
        let mss = max_payload.saturating_sub(HEADER_LEN).max(MIN_REPORTED_MSS);
        if mss < self.peer_mss.min(self.path_mss) {
            self.peer_mss = mss;
            self.scoreboard.mark_all_lost();
        }
    }
}
