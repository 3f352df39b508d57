//! RFC 2126 §4.1.2 and §4.2.2: normal data, cut into TPDUs and put together again.

use std::io::IoSlice;

use super::connection::State;
use super::{Channel, Class, Connection, Failure, Refusal, Tsdu};
use crate::wire::{Segment, Tpdu};

/// The most room that is set aside for a TSDU before it has come.
const MAX_GUESS: usize = 1 << 20;

impl Connection {
    /// Whether [`Connection::send`] would take a TSDU now. It takes one at a time.
    pub fn can_send(&self) -> Result<(), Refusal> {
        self.check_may_send()?;
        match self.lines.normal.outbox.is_empty() {
            true => Ok(()),
            false => Err(Refusal::WouldBlock),
        }
    }

    /// T-DATA.REQUEST.
    pub fn send(&mut self, tsdu: &[u8]) -> Result<(), Refusal> {
        self.send_with(tsdu, |_| 0)
    }

    /// Like [`Connection::send`], but first offers the packets to `write`, which returns how many
    /// bytes TCP took. Only the rest is copied.
    pub fn send_with(
        &mut self,
        tsdu: &[u8],
        write: impl FnOnce(&[IoSlice]) -> usize,
    ) -> Result<(), Refusal> {
        self.can_send()?;
        let tpdus = self.segments(tsdu).map(Tpdu::Data);
        self.lines.normal.outbox.write_through(tpdus, write);
        self.leaving.has_sent_data = true;
        Ok(())
    }

    /// Whether TCP has taken all that was queued for `channel`. It fails if some never will be.
    pub fn is_flushed(&self, channel: Channel) -> Result<bool, Refusal> {
        let line = &self.lines[channel];
        match line.has_lost_output {
            true => Err(Refusal::Closed),
            false => Ok(line.outbox.is_empty()),
        }
    }

    pub(super) fn check_may_send(&self) -> Result<(), Refusal> {
        if self.state != State::Open || self.leaving.is_asked || self.lines.normal.is_broken {
            return Err(Refusal::Closed);
        }
        // §4.2.2: no DT or ED follows an ED until that has been acknowledged.
        match self.awaits_ack {
            true => Err(Refusal::WouldBlock),
            false => Ok(()),
        }
    }

    fn segments<'a>(&self, tsdu: &'a [u8]) -> impl Iterator<Item = Segment<'a>> + Clone + use<'a> {
        let destination = self.destination();
        let room = self.terms.tpdu_size - if destination.is_some() { 5 } else { 3 };
        let count = tsdu.len().div_ceil(room).max(1);
        (0..count).map(move |n| Segment {
            destination,
            is_last: n + 1 == count,
            // Without explicit flow control, nothing counts them.
            number: 0,
            data: &tsdu[n * room..tsdu.len().min((n + 1) * room)],
        })
    }

    pub(super) fn destination(&self) -> Option<u16> {
        (self.terms.class == Class::Two).then_some(self.peer_reference)
    }

    /// A full queue of normal data must not hold up the connection for expedited data.
    pub(super) fn has_room_for(&self, channel: Channel) -> bool {
        let in_line = self.deliveries.has_room_in_line();
        match channel {
            // The EA may be behind normal data, which a user who waits to send is not taking.
            Channel::Normal => in_line || self.awaits_ack && self.deliveries.has_room_before_ack(),
            Channel::Expedited => {
                self.deliveries.has_room_ahead()
                    && (in_line || !self.lines.expedited.has_carried_data)
            }
        }
    }

    pub(super) fn on_data(&mut self, channel: Channel, segment: Segment) -> Result<(), Failure> {
        if self.terms.class == Class::Zero && segment.destination.is_some() {
            return Err(Failure::Unexpected("a DT of class 2 in class 0"));
        }
        self.check_segment(&segment)?;
        // A TPDU over the agreed size is taken: some peers never segment.
        let line = &mut self.lines[channel];
        if line.partial.len() + segment.data.len() > self.options.max_tsdu {
            return Err(Failure::TooLong(self.options.max_tsdu));
        }
        line.has_carried_data = true;
        if !segment.is_last && line.partial.is_empty() {
            // In bulk, each is as long as the last, and growing to that would copy it again.
            line.partial.reserve_exact(line.latest_len.min(MAX_GUESS));
        }
        line.partial.extend_from_slice(segment.data);
        if segment.is_last {
            line.latest_len = line.partial.len();
            line.partial.shrink_to(2 * line.latest_len);
            (self.deliveries).push(Tsdu::Normal(std::mem::take(&mut line.partial)));
        }
        Ok(())
    }

    pub(super) fn check_segment(&self, segment: &Segment) -> Result<(), Failure> {
        match (self.terms.class, segment.destination) {
            // §6.5.
            (Class::Zero, _) if segment.number != 0 => {
                Err(Failure::Unexpected("a TPDU number in class 0"))
            }
            (Class::Zero, _) => Ok(()),
            (Class::Two, Some(destination)) => self.check_reference(destination),
            (Class::Two, None) => Err(Failure::Unexpected("a TPDU of class 0 in class 2")),
        }
    }
}
