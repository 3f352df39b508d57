//! The queue of complete TSDUs (messages) that the application has not read yet.

use std::collections::VecDeque;

/// When the queue reaches either limit, we stop reading normal data from TCP, whose flow control
/// then slows the sender. Expedited data from the second TCP connection is counted separately, and
/// is limited only by `MAX_TSDUS`.
const MAX_BYTES: usize = 256 << 10;
const MAX_TSDUS: usize = 1024;

/// The byte limit while we wait for the peer to acknowledge our expedited data. The acknowledgement
/// may be behind normal data in the stream, so we must keep reading to reach it. The limit exceeds
/// the socket buffers of both ends together, so all data that is ahead of the acknowledgement fits.
const MAX_BYTES_BEFORE_ACK: usize = 32 << 20;

/// A transport service data unit: one message, whose boundaries are preserved.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Tsdu {
    /// Normal data.
    Normal(Vec<u8>),
    /// Expedited data: an urgent message of up to 16 bytes.
    Expedited(Vec<u8>),
}

#[derive(Debug, Default)]
pub(super) struct ReceiveQueue {
    /// Expedited data from the second TCP connection (the one for expedited data), preceded by any
    /// earlier expedited data from the first connection. It is delivered before everything in
    /// `in_order`.
    priority: VecDeque<Vec<u8>>,
    /// Normal data and the expedited data that shared its TCP connection, in order of arrival.
    in_order: VecDeque<Tsdu>,
    /// The bytes of normal data in `in_order`, and the number of expedited TSDUs there.
    normal_bytes: usize,
    expedited_in_order: usize,
}

impl ReceiveQueue {
    pub fn is_empty(&self) -> bool {
        self.priority.is_empty() && self.in_order.is_empty()
    }

    pub fn has_expedited(&self) -> bool {
        !self.priority.is_empty() || self.expedited_in_order > 0
    }

    pub fn has_room(&self) -> bool {
        self.normal_bytes < MAX_BYTES && self.in_order.len() < MAX_TSDUS
    }

    /// Whether the queue is below [`MAX_BYTES_BEFORE_ACK`]. The fixed size of each entry counts as
    /// well as its data, so that empty TSDUs cannot grow the queue without limit.
    pub fn has_room_before_ack(&self) -> bool {
        self.normal_bytes + self.in_order.len() * size_of::<Tsdu>() < MAX_BYTES_BEFORE_ACK
    }

    pub fn has_priority_room(&self) -> bool {
        self.priority.len() < MAX_TSDUS
    }

    pub fn push(&mut self, tsdu: Tsdu) {
        match &tsdu {
            Tsdu::Normal(data) => self.normal_bytes += data.len(),
            Tsdu::Expedited(_) => self.expedited_in_order += 1,
        }
        self.in_order.push_back(tsdu);
    }

    /// Queues expedited data ahead of all normal data. Earlier expedited data moves ahead too, so
    /// that expedited data stays in order.
    pub fn push_priority(&mut self, data: Vec<u8>) {
        while let Some(earlier) = self.pop_expedited_in_order() {
            self.priority.push_back(earlier);
        }
        self.priority.push_back(data);
    }

    pub fn pop(&mut self) -> Option<Tsdu> {
        (self.priority.pop_front().map(Tsdu::Expedited)).or_else(|| self.remove(0))
    }

    pub fn pop_expedited(&mut self) -> Option<Vec<u8>> {
        (self.priority.pop_front()).or_else(|| self.pop_expedited_in_order())
    }

    fn pop_expedited_in_order(&mut self) -> Option<Vec<u8>> {
        if self.expedited_in_order == 0 {
            return None;
        }
        let is_expedited = |tsdu| matches!(tsdu, &Tsdu::Expedited(_));
        let (Tsdu::Expedited(data) | Tsdu::Normal(data)) =
            self.remove(self.in_order.iter().position(is_expedited)?)?;
        Some(data)
    }

    fn remove(&mut self, index: usize) -> Option<Tsdu> {
        self.in_order.remove(index).inspect(|tsdu| match tsdu {
            Tsdu::Normal(data) => self.normal_bytes -= data.len(),
            Tsdu::Expedited(_) => self.expedited_in_order -= 1,
        })
    }
}
