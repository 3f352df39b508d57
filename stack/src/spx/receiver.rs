//! The receiving half of an SPX connection: puts packets in order, and joins them into messages.

use std::collections::VecDeque;

use super::{MAX_MESSAGE, MAX_PACKET_DATA, Message};
use crate::drops::{DropReason, Window};

/// The most data that we accept in one packet: Ethernet's 1500 bytes, less 30 for the IPX header
/// and 12 for SPX's.
pub(super) const MAX_RECEIVED_DATA: usize = 1458;

/// The largest receive window, in packets. SPX calls its window the allocation.
const MAX_ALLOCATION: usize = 32;

/// The size of the receive buffer. It holds a full window on top of the longest message, because
/// the program cannot read any of a message until all of it has arrived.
const MAX_BYTES: usize = MAX_MESSAGE + MAX_ALLOCATION * MAX_RECEIVED_DATA;

/// The most messages, or parts of messages, that can wait to be read.
const MAX_RECORDS: usize = 256;

/// The length and flags of a message or a part of one. The data is stored separately. A message is
/// delivered in parts if, for example, it is too long or the peer does not mark its end.
#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    pub len: usize,
    /// The length of each packet that was joined to make the record. Only the last may be shorter.
    pub packet_len: usize,
    /// SPX's datastream type: a tag that the application chooses.
    pub datastream: u8,
    /// Whether the record ends its message.
    pub is_end: bool,
}

impl Record {
    pub fn of(message: &Message) -> Self {
        Self {
            len: message.data.len(),
            packet_len: message.data.len(),
            datastream: message.datastream,
            is_end: message.is_end,
        }
    }

    pub fn to_message(self, data: &[u8]) -> Message<'_> {
        Message {
            datastream: self.datastream,
            is_end: self.is_end,
            data: &data[..self.len],
        }
    }
}

/// Whether the peer sets the end-of-message bit.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum EndMarks {
    /// The peer has not set the bit yet, but has not paused in an unfinished message either.
    #[default]
    Unknown,
    /// The peer has set the bit at least once.
    Seen,
    /// The peer has paused without ever setting the bit. Until it sets the bit, each of its packets
    /// is delivered separately.
    Unused,
}

#[derive(Default)]
pub(super) struct Receiver {
    /// The sequence number that is expected next.
    pub next: u16,
    bytes: VecDeque<u8>,
    /// The messages, or parts of messages, that the program can read. Their data is in `bytes`.
    records: VecDeque<Record>,
    /// The message that is still being joined. Its data is at the end of `bytes`.
    unfinished: Option<Record>,
    end_marks: EndMarks,
    /// Packets that follow a gap in the sequence, with their sequence numbers.
    out_of_order: Vec<(u16, Record, Vec<u8>)>,
}

impl Receiver {
    /// The receive window, in packets. Accepting the next packet advances the window's left edge by
    /// one and shrinks the window by at most one, so its right edge never moves back.
    pub fn room(&self) -> u16 {
        let records = self.records.len() + usize::from(self.unfinished.is_some());
        ((MAX_BYTES - self.bytes.len()) / MAX_RECEIVED_DATA)
            .min(MAX_RECORDS - records)
            .min(MAX_ALLOCATION) as u16
    }

    /// Stores a data packet. Returns whether it was the next one in sequence.
    pub fn insert(&mut self, seq: u16, packet: &Message) -> Result<bool, DropReason> {
        let ahead = seq.wrapping_sub(self.next);
        if ahead.cast_signed() < 0 || self.out_of_order.iter().any(|(held, ..)| *held == seq) {
            return Err(DropReason::SpxDuplicate { seq });
        } else if ahead >= self.room() {
            let window = Window {
                next: self.next.into(),
                len: self.room().into(),
            };
            return Err(DropReason::SpxBeyondWindow { seq, window });
        } else if ahead > 0 {
            (self.out_of_order).push((seq, Record::of(packet), packet.data.to_vec()));
            return Ok(false);
        }
        self.append(packet);
        while let Some(index) = self
            .out_of_order
            .iter()
            .position(|(held, ..)| *held == self.next)
        {
            let (_, record, data) = self.out_of_order.swap_remove(index);
            self.append(&record.to_message(&data));
        }
        Ok(true)
    }

    /// Adds the next packet in sequence to the unfinished message, or starts a new part if the
    /// packet cannot be joined to it.
    fn append(&mut self, packet: &Message) {
        self.next = self.next.wrapping_add(1);
        if self.unfinished.is_some_and(|part| {
            part.datastream != packet.datastream
                || part.packet_len < packet.data.len()
                || part.len + packet.data.len() > MAX_MESSAGE
        }) {
            self.finish_part();
        }
        self.bytes.extend(packet.data);
        let mut part = Record::of(packet);
        if let Some(earlier) = self.unfinished {
            (part.len, part.packet_len) = (earlier.len + part.len, earlier.packet_len);
        }
        self.unfinished = Some(part);
        if packet.is_end {
            self.end_marks = EndMarks::Seen;
        }
        // Much old software never sets the end-of-message bit, so deliver a short packet without
        // waiting for more. A packet is short if it has less data than our own full packets, or
        // than the earlier packets of its message.
        let is_short = packet.data.len() < MAX_PACKET_DATA.max(part.packet_len);
        if packet.is_end || is_short || self.end_marks == EndMarks::Unused {
            self.finish_part();
        }
    }

    /// Whether a message is being joined.
    pub fn is_joining(&self) -> bool {
        self.unfinished.is_some()
    }

    /// Whether the only data is that of a message which is being joined, so that the program has
    /// nothing to read.
    pub fn is_holding_back(&self) -> bool {
        self.is_joining() && self.records.is_empty()
    }

    /// Whether packets have arrived ahead of a missing one.
    pub fn has_gap(&self) -> bool {
        !self.out_of_order.is_empty()
    }

    /// Whether the peer has sent packets that we lack, given the `sequence` number that it will use
    /// next.
    pub fn lacks_packets_before(&self, sequence: u16) -> bool {
        (1..=MAX_ALLOCATION).contains(&sequence.wrapping_sub(self.next).into())
    }

    /// Delivers the data joined so far, because the peer has paused without marking the message's
    /// end.
    pub fn stop_joining(&mut self) {
        self.finish_part();
        if self.end_marks == EndMarks::Unknown {
            self.end_marks = EndMarks::Unused;
        }
    }

    /// Makes the data joined so far readable, as a whole message or as a part of one. An empty part
    /// that ends no message is dropped, because a program would mistake a read of 0 bytes for the
    /// end of the connection.
    pub fn finish_part(&mut self) {
        self.records.extend(
            self.unfinished
                .take()
                .filter(|part| part.len > 0 || part.is_end),
        );
    }

    pub fn front(&mut self) -> Option<Message<'_>> {
        Some(
            self.records
                .front()?
                .to_message(self.bytes.make_contiguous()),
        )
    }

    /// The [`Record::packet_len`] of the next message to read, or 0 if there is none.
    pub fn front_packet_len(&self) -> usize {
        self.records.front().map_or(0, |record| record.packet_len)
    }

    pub fn pop(&mut self) {
        if let Some(record) = self.records.pop_front() {
            self.bytes.drain(..record.len);
        }
    }

    /// Discards all in-order data, and returns whether there was any.
    pub fn clear(&mut self) -> bool {
        let had_any = !self.records.is_empty() || self.unfinished.is_some();
        (self.bytes, self.records, self.unfinished) = Default::default();
        had_any
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }
}
