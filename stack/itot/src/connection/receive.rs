//! Parses received packets, and dispatches each TPDU (ISO transport's protocol data unit, such as a
//! connect request or a piece of data) according to the connection's state.

use super::{Connection, State};
use crate::tcp::{ReceiveBuffer, Status};
use crate::wire::{Segment, Tpdu};
use crate::{Channel, Class, Event, Failure};

impl Connection {
    /// Whether the next packet from `channel` (the first TCP connection, or class 2's second one
    /// for expedited data) can be processed now.
    pub(super) fn may_read(&self, channel: Channel) -> bool {
        match self.state {
            State::AwaitingRequest | State::AwaitingConfirm | State::Aborting => true,
            State::Open | State::Releasing => self.has_room_for(channel),
            _ => false,
        }
    }

    /// Processes the packets that have been received on `channel`, as far as the state allows.
    pub(super) fn read(&mut self, channel: Channel) -> Result<(), Failure> {
        // The buffer is moved out because parsed packets borrow from it while their handlers change
        // `self`.
        let mut input = std::mem::take(self.tcp[channel].input_mut());
        let result = self.read_packets(channel, &mut input);
        *self.tcp[channel].input_mut() = input;
        result
    }

    fn read_packets(&mut self, channel: Channel, input: &mut ReceiveBuffer) -> Result<(), Failure> {
        while self.may_read(channel) {
            let Some(body) = input.peek()? else {
                if self.tcp[channel].status() == Status::Ended {
                    self.tcp[channel].on_drained();
                    return self.on_input_drained(channel, !input.is_empty());
                }
                break;
            };
            if self.state == State::AwaitingRequest
                && let Some(reference) = Self::join_reference(body)
            {
                // This TCP connection asks to join an existing transport connection, as its second
                // one. Leave the packet in the buffer, for that transport connection to read.
                self.setup_event = Some(Event::Join(reference));
                self.state = State::AwaitingUser;
                break;
            }
            // One packet, as its length header delimits it in the TCP stream, can hold several
            // TPDUs.
            let mut rest = body;
            while !rest.is_empty() {
                let tpdu;
                (tpdu, rest) = Tpdu::parse(rest)?;
                self.on_tpdu(channel, tpdu)?;
            }
            input.skip(body.len());
        }
        Ok(())
    }

    fn on_tpdu(&mut self, channel: Channel, tpdu: Tpdu) -> Result<(), Failure> {
        let unexpected = |what| Err(Failure::Unexpected(what));
        match (self.state, tpdu) {
            (State::AwaitingRequest, Tpdu::ConnectRequest(request)) => self.on_request(&request),
            (State::AwaitingRequest, Tpdu::Data(_) | Tpdu::Expedited(_)) => {
                unexpected("data before a connect request")
            }
            (State::AwaitingRequest, _) => unexpected("another TPDU before a connect request"),

            (State::AwaitingConfirm, Tpdu::ConnectConfirm(confirm)) => self.on_confirm(&confirm),
            (State::AwaitingConfirm, Tpdu::DisconnectRequest { reason, .. }) => {
                Err(Failure::Refused(reason))
            }
            (
                State::AwaitingConfirm | State::Open | State::Releasing,
                Tpdu::Error { cause, .. },
            ) => match channel {
                Channel::Normal => Err(Failure::Rejected(cause)),
                // Treat the error as an abrupt end (`true`) of the second TCP connection.
                Channel::Expedited => self.on_second_ended(true),
            },
            (State::AwaitingConfirm, _) => unexpected("another TPDU before a connect confirm"),

            (State::Open | State::Releasing, _) => self.on_tpdu_when_open(channel, tpdu),
            (State::Aborting, Tpdu::DisconnectConfirm { .. } | Tpdu::DisconnectRequest { .. }) => {
                self.close();
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn on_tpdu_when_open(&mut self, channel: Channel, tpdu: Tpdu) -> Result<(), Failure> {
        match tpdu {
            Tpdu::Data(segment) => self.on_data(channel, segment),
            Tpdu::Expedited(segment) => self.on_expedited(channel, segment),
            Tpdu::ExpeditedAck {
                destination,
                number,
            } => self.on_expedited_ack(destination, number),
            Tpdu::DisconnectRequest {
                destination,
                reason,
                is_non_disruptive,
                ..
            } => self.on_disconnect_request(destination, reason, is_non_disruptive),
            Tpdu::DisconnectConfirm { destination, .. } => self.on_disconnect_confirm(destination),
            _ => Err(Failure::Unexpected("a second connect request or confirm")),
        }
    }

    /// Checks that a received TPDU is addressed to this connection.
    pub(super) fn check_reference(&self, destination: u16) -> Result<(), Failure> {
        // Class 0 does not need references (the numbers that identify a connection), and some
        // implementations send wrong ones.
        match self.terms.class == Class::Zero || destination == self.reference {
            true => Ok(()),
            false => Err(Failure::Unexpected("a TPDU for another connection")),
        }
    }

    /// The reference number of the transport connection that a new TCP connection asks to join, if
    /// `body` starts with normal or expedited data of class 2. A forward connection (the client's
    /// second TCP connection, for expedited data) has no handshake, so only its first TPDU
    /// identifies it (RFC 2126 §6.9).
    fn join_reference(body: &[u8]) -> Option<u16> {
        match Tpdu::parse(body).ok()?.0 {
            Tpdu::Data(Segment { destination, .. })
            | Tpdu::Expedited(Segment { destination, .. }) => destination,
            _ => None,
        }
    }
}
