//! RFC 2126 §4.2.2 and §6.7 to §6.9: expedited data, and the second TCP connection that it may have.

use super::connection::State;
use super::tcp::{Status, TcpConnection};
use super::{Channel, Class, Connection, Expedited, Failure, Options, RequestError, Tsdu};
use crate::wire::{Segment, Tpdu};

const NUMBERS: u64 = 128;

impl Connection {
    /// Whether [`Connection::send_expedited`] would take data now, and where it would go first.
    pub fn can_send_expedited(&self) -> Result<Channel, RequestError> {
        if self.terms.expedited == Expedited::Off {
            return Err(RequestError::Invalid("expedited data has not been agreed"));
        }
        self.check_may_send()?;
        let is_lost = self.tcp.expedited.status == Status::Drained;
        let channel = match self.terms.expedited {
            Expedited::InBand => Channel::Normal,
            _ if !is_lost => Channel::Expedited,
            _ if self.terms.non_blocking => Channel::Normal,
            _ => return Err(RequestError::Closed),
        };
        let has_room = |channel| self.tcp[channel].output.has_room_for_expedited();
        match Channel::BOTH.into_iter().all(has_room) {
            true => Ok(channel),
            false => Err(RequestError::WouldBlock),
        }
    }

    /// T-EXPEDITED DATA.REQUEST. Returns the channel on which it will arrive first.
    pub fn send_expedited(&mut self, data: &[u8]) -> Result<Channel, RequestError> {
        if !(1..=Options::MAX_EXPEDITED).contains(&data.len()) {
            return Err(RequestError::Invalid("expedited data has 1 to 16 bytes"));
        }
        let channel = self.can_send_expedited()?;
        let destination = self.destination();
        let tpdu = Tpdu::Expedited(Segment {
            destination,
            is_last: true,
            number: destination.map_or(0, |_| (self.expedited_sent % NUMBERS) as u8),
            data,
        });
        let tcp = &mut self.tcp[channel];
        tcp.output.push(tpdu);
        if tcp.status == Status::Absent {
            tcp.status = Status::Wanted;
        }
        if channel == Channel::Expedited && self.terms.non_blocking {
            self.tcp.normal.output.push(tpdu);
        }
        self.expedited_sent += 1;
        self.awaits_ack = self.terms.acknowledged;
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

        // §4.2.2: of two copies, the one on the connection with the higher count is the first.
        let max = u64::max(
            self.tcp.normal.expedited_received,
            self.tcp.expedited.expedited_received,
        );
        let tcp = &mut self.tcp[channel];
        tcp.expedited_received += 1;
        if self.terms.non_blocking && tcp.expedited_received <= max {
            return Ok(());
        }
        if self.terms.acknowledged && self.state == State::Open {
            if !tcp.output.has_room_for_ack() {
                return Err(Failure::Unexpected("expedited data out of turn"));
            }
            tcp.output.push(Tpdu::ExpeditedAck {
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
        if !self.terms.acknowledged {
            return Err(Failure::Unexpected("an EA, which was not agreed"));
        }
        self.check_reference(destination)?;
        // A peer may acknowledge both copies, and the late one must not pass for the next's.
        let is_latest = u64::from(number) == self.expedited_sent.wrapping_sub(1) % NUMBERS;
        self.awaits_ack &= self.terms.non_blocking && !is_latest;
        Ok(())
    }

    /// The second connection is open.
    pub fn second_opened(&mut self) {
        if self.second_connection().is_some() {
            self.tcp.expedited.status = Status::Open;
            match self.state {
                State::OpeningReverse => self.confirm(),
                State::AwaitingReverse => self.open(),
                _ => {}
            }
        }
    }

    /// It cannot be made.
    pub fn second_failed(&mut self) {
        match self.state {
            // A confirm may drop the option, which leaves the forward procedure.
            State::OpeningReverse => {
                self.tcp.expedited.status = Status::Absent;
                self.terms.expedited = Expedited::InBand;
                self.confirm();
            }
            State::AwaitingReverse => self.fail(Failure::ExpeditedLost),
            _ if self.second_connection().is_some() => {
                (self.lose_second(true)).unwrap_or_else(|failure| self.fail(failure))
            }
            _ => {}
        }
    }

    /// Whether the peer may yet make a forward connection.
    pub fn may_be_joined(&self) -> bool {
        matches!(self.state, State::Open | State::Releasing)
            && !self.is_initiator
            && (self.terms.class, self.terms.expedited) == (Class::Two, Expedited::InBand)
            && self.tcp.expedited.status == Status::Absent
    }

    /// Makes the TCP connection of `caller`, which has given [`Event::Join`](super::Event::Join),
    /// the second one, if this [may be joined](Connection::may_be_joined). The driver has checked
    /// that it comes from the same host.
    pub fn join(&mut self, caller: &mut Self) -> Result<(), RequestError> {
        if !self.may_be_joined() {
            return Err(RequestError::Closed);
        }
        self.tcp.expedited = std::mem::take(&mut caller.tcp.normal);
        caller.state = State::Closed;
        Ok(())
    }

    /// Tells a TCP connection that has no transport connection to join.
    pub fn refuse_join(&mut self) {
        if self.state == State::AwaitingUser {
            self.fail(Failure::Unexpected("data before a connect request"));
        }
    }

    /// The second connection has ended. That is a failure at once only if data may have gone with
    /// it. Otherwise the first has a while to explain.
    pub(super) fn lose_second(&mut self, is_abrupt: bool) -> Result<(), Failure> {
        let tcp = &mut self.tcp.expedited;
        *tcp = TcpConnection {
            status: Status::Drained,
            is_finishing: !is_abrupt,
            output: std::mem::take(&mut tcp.output),
            expedited_received: tcp.expedited_received,
            ..TcpConnection::default()
        };
        if !is_abrupt {
            return Ok(());
        }
        tcp.output.clear();
        let is_unconfirmed = match self.terms.acknowledged {
            true => self.awaits_ack,
            false => self.expedited_sent > 0,
        };
        let has_only_copy = self.terms.expedited != Expedited::InBand && !self.terms.non_blocking;
        tcp.has_lost_output = is_unconfirmed && has_only_copy;
        match tcp.has_lost_output {
            true => Err(Failure::ExpeditedLost),
            false => Ok(()),
        }
    }
}
