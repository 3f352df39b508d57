//! Sends and receives normal data (RFC 2126 §4.1.2 and §4.2.2), as opposed to expedited (urgent)
//! data. Each message of the application (TSDU) is split into protocol packets (TPDUs) of the type
//! DT.

use std::io::IoSlice;

use super::{Connection, State};
use crate::wire::{Segment, Tpdu};
use crate::{Channel, Class, Failure, RequestError, Tsdu};

/// In class 0, a DT's header has three fields of one octet each: its length, the type, and the
/// end-of-TSDU mark.
const DT_HEADER_LEN_CLASS_0: usize = 3;
/// Class 2 adds the receiver's two-octet reference (its number for the connection).
const DT_HEADER_LEN_CLASS_2: usize = 5;

impl Connection {
    /// Whether [`Connection::send`] would accept a TSDU now. Only one TSDU is buffered at a time.
    pub fn can_send(&self) -> Result<(), RequestError> {
        self.check_may_send()?;
        match self.tcp.normal.is_flushed() {
            true => Ok(()),
            false => Err(RequestError::WouldBlock),
        }
    }

    /// Queues one TSDU. The RFC calls this T-DATA.REQUEST.
    pub fn send(&mut self, tsdu: &[u8]) -> Result<(), RequestError> {
        self.send_with(tsdu, |_| 0)
    }

    /// Like [`Connection::send`], but first passes the packets to `write`, which returns how many
    /// bytes TCP accepted. Only the remainder is copied into the send buffer.
    pub fn send_with(
        &mut self,
        tsdu: &[u8],
        write: impl FnOnce(&[IoSlice]) -> usize,
    ) -> Result<(), RequestError> {
        self.can_send()?;
        let tpdus = self.segments(tsdu).map(Tpdu::Data);
        self.tcp.normal.write_through(tpdus, write);
        self.release.on_data_sent();
        Ok(())
    }

    /// Whether everything queued for `channel` has been written to TCP. Fails if queued data was
    /// discarded.
    pub fn is_flushed(&self, channel: Channel) -> Result<bool, RequestError> {
        let tcp = &self.tcp[channel];
        match tcp.has_lost_output() {
            true => Err(RequestError::Closed),
            false => Ok(tcp.is_flushed()),
        }
    }

    pub(super) fn check_may_send(&self) -> Result<(), RequestError> {
        if self.state != State::Open || self.release.is_requested() || self.tcp.normal.is_broken() {
            return Err(RequestError::Closed);
        }
        // §4.2.2: if expedited (urgent) data is to be acknowledged, nothing more is sent until the
        // acknowledgement arrives.
        match self.expedited.awaits_ack() {
            true => Err(RequestError::WouldBlock),
            false => Ok(()),
        }
    }

    /// Splits a TSDU into the contents of its DTs. An empty TSDU still needs one DT.
    fn segments<'a>(&self, tsdu: &'a [u8]) -> impl Iterator<Item = Segment<'a>> + Clone + use<'a> {
        let destination = self.destination();
        let header_len = destination.map_or(DT_HEADER_LEN_CLASS_0, |_| DT_HEADER_LEN_CLASS_2);
        let room = self.terms.tpdu_size - header_len;
        let count = tsdu.len().div_ceil(room).max(1);
        (0..count).map(move |n| Segment {
            destination,
            is_last: n + 1 == count,
            // DTs are numbered only when ISO 8073's own flow control is in use, and RFC 2126 does
            // not use it.
            number: 0,
            data: &tsdu[n * room..tsdu.len().min((n + 1) * room)],
        })
    }

    /// The peer's reference (its number for this connection), to put in normal or expedited data.
    /// Class 0 leaves it out.
    pub(super) fn destination(&self) -> Option<u16> {
        (self.terms.class == Class::Two).then_some(self.peer_reference)
    }

    /// Whether the receive queue has room for data from `channel`. A queue that is full of normal
    /// data does not block the second TCP connection (the one for expedited data), unless that
    /// connection carries normal data too.
    pub(super) fn has_room_for(&self, channel: Channel) -> bool {
        let has_room = self.receive_queue.has_room();
        match channel {
            // While we wait for an acknowledgement of expedited data, the application may be
            // blocked in a send, and so not reading. The acknowledgement may be behind normal data
            // in the stream, so read past the usual limit to reach it.
            Channel::Normal => {
                has_room || self.expedited.awaits_ack() && self.receive_queue.has_room_before_ack()
            }
            Channel::Expedited => {
                self.receive_queue.has_priority_room()
                    && (has_room || !self.reassembly.expedited.has_received())
            }
        }
    }

    pub(super) fn on_data(&mut self, channel: Channel, segment: Segment) -> Result<(), Failure> {
        if self.terms.class == Class::Zero && segment.destination.is_some() {
            return Err(Failure::Unexpected("a DT of class 2 in class 0"));
        }
        self.check_segment(&segment)?;
        // A TPDU larger than the agreed size is accepted, because some peers never segment.
        if let Some(tsdu) = self.reassembly[channel].push(segment, self.options.max_tsdu)? {
            self.receive_queue.push(Tsdu::Normal(tsdu));
        }
        Ok(())
    }

    pub(super) fn check_segment(&self, segment: &Segment) -> Result<(), Failure> {
        match (self.terms.class, segment.destination) {
            // §6.5: TPDUs of class 0 are not numbered.
            (Class::Zero, _) if segment.number != 0 => {
                Err(Failure::Unexpected("a TPDU number in class 0"))
            }
            (Class::Zero, _) => Ok(()),
            (Class::Two, Some(destination)) => self.check_reference(destination),
            (Class::Two, None) => Err(Failure::Unexpected("a TPDU of class 0 in class 2")),
        }
    }
}
