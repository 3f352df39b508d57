//! Sends and receives expedited data (urgent messages of up to 16 bytes), and manages the second
//! TCP connection (RFC 2126 §4.2.2 and §6.7 to §6.9).
//!
//! The second connection is the *forward* connection if the initiator (the client) opens it, and
//! the *reverse* connection if the responder (the server) does. In *non-blocking* mode, which is
//! unrelated to `O_NONBLOCK`, expedited data is sent on both TCP connections. *In band* means on
//! the first connection, with the normal data. The *driver* is the code that does the socket I/O.

use super::{Connection, State};
use crate::reassembly::Reassembler;
use crate::tcp::Status;
use crate::wire::{Segment, Tpdu};
use crate::{Channel, Class, Expedited, Failure, Options, RequestError, Tsdu};

impl Connection {
    /// Whether [`Connection::send_expedited`] would accept data now, and which channel it would
    /// use.
    pub fn can_send_expedited(&self) -> Result<Channel, RequestError> {
        if self.terms.expedited == Expedited::Off {
            return Err(RequestError::Invalid("expedited data has not been agreed"));
        }
        self.check_may_send()?;
        // `Drained` means that the second connection has ended.
        let is_lost = self.tcp.expedited.status() == Status::Drained;
        let channel = match self.terms.expedited {
            Expedited::InBand => Channel::Normal,
            _ if !is_lost => Channel::Expedited,
            _ if self.terms.non_blocking => Channel::Normal,
            _ => return Err(RequestError::Closed),
        };
        let has_room = |channel| self.tcp[channel].has_room_for_expedited();
        match Channel::BOTH.into_iter().all(has_room) {
            true => Ok(channel),
            false => Err(RequestError::WouldBlock),
        }
    }

    /// Queues 1 to 16 bytes (the RFC's T-EXPEDITED DATA.REQUEST), and returns the channel (TCP
    /// connection) that carries them. If both connections do, as in non-blocking mode, the result
    /// is `Channel::Expedited`.
    pub fn send_expedited(&mut self, data: &[u8]) -> Result<Channel, RequestError> {
        if !(1..=Options::MAX_EXPEDITED).contains(&data.len()) {
            return Err(RequestError::Invalid("expedited data has 1 to 16 bytes"));
        }
        let channel = self.can_send_expedited()?;
        let destination = self.destination();
        let tpdu = Tpdu::Expedited(Segment {
            destination,
            is_last: true,
            // Only class 2 has a `destination`, and only class 2 numbers its expedited data.
            number: destination.map_or(0, |_| self.expedited.next_number()),
            data,
        });
        self.tcp[channel].send(tpdu);
        // This opens the forward connection on its first use, and otherwise does nothing.
        self.tcp[channel].request_open();
        if channel == Channel::Expedited && self.terms.non_blocking {
            self.tcp.normal.send(tpdu);
        }
        self.expedited.on_sent(self.terms);
        Ok(channel)
    }

    pub(super) fn on_expedited(
        &mut self,
        channel: Channel,
        segment: Segment,
    ) -> Result<(), Failure> {
        if self.terms.expedited == Expedited::Off {
            return Err(Failure::Unexpected("expedited data, which was not agreed"));
        }
        if !segment.is_last || !(1..=Options::MAX_EXPEDITED).contains(&segment.data.len()) {
            return Err(Failure::Unexpected("expedited data not of 1 to 16 bytes"));
        }
        self.check_segment(&segment)?;

        // In non-blocking mode, ignore the copy that arrives second.
        if !self.expedited.on_received(self.terms, channel) {
            return Ok(());
        }
        if self.terms.acknowledged && self.state == State::Open {
            let tcp = &mut self.tcp[channel];
            // The peer must wait for each acknowledgement before it sends again. So if many of our
            // acknowledgements are still unsent, the peer has not waited.
            if !tcp.has_room_for_ack() {
                return Err(Failure::Unexpected("expedited data out of turn"));
            }
            tcp.send(Tpdu::ExpeditedAck {
                destination: self.peer_reference,
                number: segment.number,
            });
        }
        match channel {
            Channel::Normal => self
                .receive_queue
                .push(Tsdu::Expedited(segment.data.to_vec())),
            Channel::Expedited => self.receive_queue.push_priority(segment.data.to_vec()),
        }
        Ok(())
    }

    pub(super) fn on_expedited_ack(&mut self, destination: u16, number: u8) -> Result<(), Failure> {
        // An EA is the packet that acknowledges expedited data.
        if !self.terms.acknowledged {
            return Err(Failure::Unexpected("an EA, which was not agreed"));
        }
        self.check_reference(destination)?;
        self.expedited.on_ack(self.terms, number);
        Ok(())
    }

    /// Reports that the driver has opened or accepted the second TCP connection.
    pub fn second_opened(&mut self) {
        if self.second_connection().is_some() {
            self.tcp.expedited.on_opened();
            match self.state {
                State::OpeningReverse => self.send_connect_confirm(),
                State::AwaitingReverse => self.open(),
                _ => {}
            }
        }
    }

    /// Reports that the driver could not set up the second TCP connection.
    pub fn second_failed(&mut self) {
        match self.state {
            // Our confirm leaves out the reverse option, so the initiator opens a forward
            // connection instead. This end then sends its own expedited data in band, on the first
            // connection.
            State::OpeningReverse => {
                self.tcp.expedited.cancel_open();
                self.terms.expedited = Expedited::InBand;
                self.send_connect_confirm();
            }
            State::AwaitingReverse => self.fail(Failure::ExpeditedLost),
            // The forward connection could not be opened, which counts as an abrupt end (`true`).
            _ if self.second_connection().is_some() => {
                (self.on_second_ended(true)).unwrap_or_else(|failure| self.fail(failure))
            }
            _ => {}
        }
    }

    /// Whether the peer may still open a forward connection for this transport connection. A
    /// responder's terms say `InBand` even when the initiator uses a forward connection, because
    /// they describe how the responder itself sends expedited data.
    pub fn may_be_joined(&self) -> bool {
        matches!(self.state, State::Open | State::Releasing)
            && !self.is_initiator
            && (self.terms.class, self.terms.expedited) == (Class::Two, Expedited::InBand)
            && self.tcp.expedited.status() == Status::Absent
    }

    /// Takes over the TCP connection of `forward` as the second connection. `forward` is the
    /// `Connection` that was created when the driver accepted that TCP connection, and it has
    /// reported [`Event::Join`](crate::Event::Join). Fails unless this connection
    /// [may be joined](Connection::may_be_joined). The driver must have checked that both TCP
    /// connections come from the same host.
    pub fn join(&mut self, forward: &mut Self) -> Result<(), RequestError> {
        if !self.may_be_joined() {
            return Err(RequestError::Closed);
        }
        self.tcp.expedited = std::mem::take(&mut forward.tcp.normal);
        forward.state = State::Closed;
        Ok(())
    }

    /// Answers [`Event::Join`](crate::Event::Join) with an error, when there is no connection to
    /// join.
    pub fn refuse_join(&mut self) {
        if self.state == State::AwaitingUser {
            self.fail(Failure::Unexpected("data before a connect request"));
        }
    }

    /// Handles the end of the second TCP connection. `is_abrupt` means that it ended with an error,
    /// and not with a FIN. The transport connection fails at once only if expedited data that we
    /// sent may have been lost. Otherwise the peer may be disconnecting, so a timer in
    /// `timeouts.rs` gives its disconnect request (DR) time to arrive on the first connection.
    /// Non-blocking mode needs no timer, and carries on with the first connection alone.
    pub(super) fn on_second_ended(&mut self, is_abrupt: bool) -> Result<(), Failure> {
        self.reassembly.expedited = Reassembler::default();
        if !is_abrupt {
            self.tcp.expedited.shut_down();
            return Ok(());
        }
        // Whether our expedited data travels on the second connection alone.
        let has_only_copy = self.terms.expedited != Expedited::InBand && !self.terms.non_blocking;
        let has_lost_data = has_only_copy && self.expedited.has_unconfirmed(self.terms);
        self.tcp.expedited.abandon(has_lost_data);
        match has_lost_data {
            true => Err(Failure::ExpeditedLost),
            false => Ok(()),
        }
    }
}
