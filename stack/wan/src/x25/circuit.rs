//! Data transfer on an open X.25 circuit: sequence numbers, windows, segmentation and resets.
//!
//! A PDU (protocol data unit) is one IPX or IP packet. It is sent as a sequence of X.25 data
//! packets, all but the last with the M (more) bit set. Each data packet carries its own sequence
//! number, P(S), and an acknowledgement, P(R), which is the next P(S) that its sender expects.
//!
//! A *Reset* restarts the sequence numbers and discards the data in transit. *Clearing* closes the
//! circuit. Both carry a *diagnostic* code that gives the reason.

use std::time::Duration;

use super::{FlowControl, diagnostic, dte_codes, send};
use crate::is_due;
use crate::wire::MAX_PDU;
use crate::wire::x25::{Body, Data, Header, Packet};
use ipxstack::Instant;
use ipxstack::wire::Malformed;

/// X.25's timer T22: how long a Reset may go unconfirmed.
const RESET_TIMEOUT: Duration = Duration::from_secs(180);

/// X.25's timer T25: how long data may go unacknowledged.
const WINDOW_TIMEOUT: Duration = Duration::from_secs(200);

/// The most data in an Interrupt packet.
const MAX_INTERRUPT: usize = 32;

/// The result of processing one received packet.
#[derive(Debug, PartialEq, Eq)]
pub enum CircuitEvent<'a> {
    /// Nothing remains to be done, for example after an acknowledgement or part of a PDU.
    Nothing,
    /// The packet completed this PDU.
    Pdu(&'a [u8]),
    /// Data with the [Q bit](Data::qualified), which marks a terminal server's commands. It means
    /// that the circuit has reached a terminal server instead of a router.
    Qualified,
    /// The peer sent an Interrupt packet (urgent data). We have confirmed it, and discarded its
    /// data.
    Interrupt,
    /// The packet violated the protocol, and we have sent a Reset.
    ProtocolError,
    /// The packet was discarded, because the peer sent it before it saw our Reset.
    Ignored,
    /// A reset is complete: we have confirmed the peer's, or the peer has confirmed ours.
    Reset,
}

/// The state that a reset discards.
#[derive(Default)]
struct Transfer {
    /// The next P(S) to send, and the latest P(R) from the peer.
    next_send_seq: u8,
    acknowledged: u8,
    /// The next P(S) that we expect, and the latest P(R) that we have sent.
    next_receive_seq: u8,
    last_ack_sent: u8,
    /// The peer has sent Receive Not Ready (RNR), and no Receive Ready (RR) since.
    peer_is_busy: bool,
    /// The PDU that is being sent, and how many of its bytes have been sent.
    outgoing: Vec<u8>,
    offset: usize,
    /// The PDU that is being reassembled.
    incoming: Vec<u8>,
    /// Whether `incoming` is a complete PDU that `receive` has returned, and must be emptied.
    is_complete: bool,
    /// When [`WINDOW_TIMEOUT`] expires. It is set while data that we have sent is unacknowledged.
    window_timer: Option<Instant>,
}

pub struct Circuit {
    pub header: Header,
    flow: FlowControl,
    transfer: Transfer,
    /// When [`RESET_TIMEOUT`] expires. It is set while our Reset is unconfirmed.
    reset_timer: Option<Instant>,
}

impl Circuit {
    pub fn new(header: Header, flow: FlowControl) -> Self {
        Self {
            header,
            flow,
            transfer: Transfer::default(),
            reset_timer: None,
        }
    }

    /// Discards the transfer state, and appends a Reset to `out`.
    pub fn reset(&mut self, now: Instant, out: &mut Vec<u8>, diagnostic: u8) {
        self.transfer = Transfer::default();
        self.reset_timer = Some(now + RESET_TIMEOUT);
        send(out, self.header, Body::Reset(dte_codes(diagnostic)));
    }

    /// Processes a packet, and appends any reply to `out`. On a circuit that was opened by a call,
    /// the `xot` module has already handled the packets that open and clear a call.
    pub fn receive(
        &mut self,
        now: Instant,
        out: &mut Vec<u8>,
        packet: Result<Packet, Malformed>,
    ) -> CircuitEvent<'_> {
        let body = match packet {
            Ok(packet) if packet.header.modulo == self.header.modulo => Ok(packet.body),
            Err(Malformed::Truncated) => Err(diagnostic::TOO_SHORT),
            _ => Err(diagnostic::BAD_FORMAT),
        };
        if self.reset_timer.is_some() {
            // Two Resets that cross confirm each other. Any other packet was sent before the peer
            // saw our Reset, and is ignored.
            if !matches!(body, Ok(Body::Reset(_) | Body::ResetConfirm)) {
                return CircuitEvent::Ignored;
            }
            self.reset_timer = None;
            return CircuitEvent::Reset;
        }
        if std::mem::take(&mut self.transfer.is_complete) {
            self.transfer.incoming.clear();
        }
        match body.and_then(|body| self.on_packet(now, out, body)) {
            Ok(_) if self.transfer.is_complete => CircuitEvent::Pdu(&self.transfer.incoming),
            Ok(event) => event,
            Err(diagnostic) => {
                self.reset(now, out, diagnostic);
                CircuitEvent::ProtocolError
            }
        }
    }

    /// Processes a packet while no reset is in progress. The error is the diagnostic code with
    /// which to reset the circuit.
    fn on_packet(
        &mut self,
        now: Instant,
        out: &mut Vec<u8>,
        body: Body,
    ) -> Result<CircuitEvent<'static>, u8> {
        match body {
            Body::Data(data) if data.qualified => return Ok(CircuitEvent::Qualified),
            Body::Data(data) => self.on_data(now, data)?,
            Body::Ready(receive_seq) | Body::NotReady(receive_seq) => {
                self.on_acknowledgment(now, receive_seq)?;
                self.transfer.peer_is_busy = matches!(body, Body::NotReady(_));
            }
            Body::Reset(_) => {
                self.transfer = Transfer::default();
                send(out, self.header, Body::ResetConfirm);
                return Ok(CircuitEvent::Reset);
            }
            Body::Interrupt([]) => return Err(diagnostic::TOO_SHORT),
            Body::Interrupt(data) if data.len() > MAX_INTERRUPT => {
                return Err(diagnostic::TOO_LONG);
            }
            Body::Interrupt(_) => {
                send(out, self.header, Body::InterruptConfirm);
                return Ok(CircuitEvent::Interrupt);
            }
            // We never send an Interrupt (RFC 1356 §3.13), so there is none to confirm.
            Body::InterruptConfirm => return Err(diagnostic::STRAY_INTERRUPT_CONFIRM),
            Body::ResetConfirm => return Err(diagnostic::STRAY_RESET_CONFIRM),
            // These reach here only on a permanent virtual circuit (PVC), which has no calls.
            Body::Call(_) | Body::Accepted(_) | Body::Clear(_) | Body::ClearConfirm => {
                return Err(diagnostic::WRONG_ON_PVC);
            }
            Body::PvcSetup(_) | Body::Unknown(_) => return Err(diagnostic::UNKNOWN_TYPE),
        }
        Ok(CircuitEvent::Nothing)
    }

    fn on_data(&mut self, now: Instant, data: Data) -> Result<(), u8> {
        let (modulo, limits) = (self.header.modulo, self.flow.inbound);
        let in_window = modulo.distance(self.transfer.last_ack_sent, data.send_seq) < limits.window;
        if data.send_seq != self.transfer.next_receive_seq || !in_window {
            return Err(diagnostic::BAD_SEND_SEQ);
        }
        self.on_acknowledgment(now, data.receive_seq)?;
        let transfer = &mut self.transfer;
        if data.data.len() > limits.packet_size.min(MAX_PDU - transfer.incoming.len()) {
            return Err(diagnostic::TOO_LONG);
        }
        transfer.next_receive_seq = modulo.next(data.send_seq);
        transfer.incoming.extend(data.data);
        transfer.is_complete = !data.more;
        Ok(())
    }

    fn on_acknowledgment(&mut self, now: Instant, receive_seq: u8) -> Result<(), u8> {
        let in_flight = self.in_flight();
        let transfer = &mut self.transfer;
        // The distance is the number of packets that this P(R) newly acknowledges.
        match self
            .header
            .modulo
            .distance(transfer.acknowledged, receive_seq)
        {
            0 => {}
            count if count > in_flight => return Err(diagnostic::BAD_RECEIVE_SEQ),
            count => transfer.window_timer = (count < in_flight).then_some(now + WINDOW_TIMEOUT),
        }
        transfer.acknowledged = receive_seq;
        Ok(())
    }

    fn in_flight(&self) -> u8 {
        (self.header.modulo).distance(self.transfer.acknowledged, self.transfer.next_send_seq)
    }

    fn may_send(&self) -> bool {
        self.reset_timer.is_none()
            && !self.transfer.peer_is_busy
            && self.in_flight() < self.flow.outbound.window
    }

    /// Whether the first packet of another PDU could be sent at once.
    pub fn has_room(&self) -> bool {
        self.may_send() && self.transfer.offset == self.transfer.outgoing.len()
    }

    /// Makes the concatenation of `parts` the PDU to send. [`Circuit::has_room`] must be true.
    pub fn start_pdu(&mut self, parts: [&[u8]; 2]) {
        let Transfer {
            outgoing, offset, ..
        } = &mut self.transfer;
        *offset = 0;
        outgoing.clear();
        parts.into_iter().for_each(|part| outgoing.extend(part));
    }

    /// Sends as much of the PDU as the window allows.
    pub fn transmit(&mut self, now: Instant, out: &mut Vec<u8>) {
        while self.may_send() && self.transfer.offset < self.transfer.outgoing.len() {
            let transfer = &mut self.transfer;
            let rest = &transfer.outgoing[transfer.offset..];
            let len = rest.len().min(self.flow.outbound.packet_size);
            let data = Data {
                qualified: false,
                more: len < rest.len(),
                send_seq: transfer.next_send_seq,
                receive_seq: transfer.next_receive_seq,
                data: &rest[..len],
            };
            send(out, self.header, Body::Data(data));
            transfer.offset += len;
            transfer.next_send_seq = self.header.modulo.next(transfer.next_send_seq);
            transfer.last_ack_sent = transfer.next_receive_seq;
            transfer.window_timer.get_or_insert(now + WINDOW_TIMEOUT);
        }
    }

    /// Acknowledges received data with a Receive Ready, unless one of our data packets has already
    /// done so. We never send Receive Not Ready, because each PDU is passed on as soon as it is
    /// complete.
    pub fn acknowledge(&mut self, out: &mut Vec<u8>) {
        let transfer = &mut self.transfer;
        if std::mem::replace(&mut transfer.last_ack_sent, transfer.next_receive_seq)
            != transfer.next_receive_seq
        {
            send(out, self.header, Body::Ready(transfer.next_receive_seq));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.reset_timer.or(self.transfer.window_timer)
    }

    /// Runs the timers. An error is the diagnostic with which the circuit must be cleared.
    pub fn poll(&mut self, now: Instant, out: &mut Vec<u8>) -> Result<(), u8> {
        if is_due(self.reset_timer, now) {
            return Err(diagnostic::RESET_TIMED_OUT);
        }
        if is_due(self.transfer.window_timer, now) {
            self.reset(now, out, diagnostic::WINDOW_TIMED_OUT);
        }
        Ok(())
    }
}
