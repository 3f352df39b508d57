//! Whole TSDUs that the user has yet to take.

use std::collections::VecDeque;

/// Past either of these, TCP is left unread and holds the sender back.
const MAX_BYTES: usize = 256 << 10;
const MAX_TSDUS: usize = 1024;

/// How far to read on for an acknowledgement: more than the socket buffers of both ends hold.
const MAX_BYTES_BEFORE_ACK: usize = 32 << 20;

/// A transport service data unit: one message, with its bounds kept.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Tsdu {
    /// Normal data.
    Normal(Vec<u8>),
    /// Expedited data.
    Expedited(Vec<u8>),
}

#[derive(Debug, Default)]
pub(super) struct Deliveries {
    /// Expedited data that goes before all the rest.
    ahead: VecDeque<Vec<u8>>,
    in_line: VecDeque<Tsdu>,
    normal_bytes: usize,
    expedited_in_line: usize,
}

impl Deliveries {
    pub fn is_empty(&self) -> bool {
        self.ahead.is_empty() && self.in_line.is_empty()
    }

    pub fn has_expedited(&self) -> bool {
        !self.ahead.is_empty() || self.expedited_in_line > 0
    }

    pub fn has_room_in_line(&self) -> bool {
        self.normal_bytes < MAX_BYTES && self.in_line.len() < MAX_TSDUS
    }

    pub fn has_room_before_ack(&self) -> bool {
        self.normal_bytes + self.in_line.len() * size_of::<Tsdu>() < MAX_BYTES_BEFORE_ACK
    }

    pub fn has_room_ahead(&self) -> bool {
        self.ahead.len() < MAX_TSDUS
    }

    pub fn push(&mut self, tsdu: Tsdu) {
        match &tsdu {
            Tsdu::Normal(data) => self.normal_bytes += data.len(),
            Tsdu::Expedited(_) => self.expedited_in_line += 1,
        }
        self.in_line.push_back(tsdu);
    }

    /// It overtakes normal data, and takes earlier expedited data with it.
    pub fn push_ahead(&mut self, data: Vec<u8>) {
        while let Some(earlier) = self.take_expedited_from_line() {
            self.ahead.push_back(earlier);
        }
        self.ahead.push_back(data);
    }

    pub fn pop(&mut self) -> Option<Tsdu> {
        (self.ahead.pop_front().map(Tsdu::Expedited)).or_else(|| self.remove(0))
    }

    pub fn pop_expedited(&mut self) -> Option<Vec<u8>> {
        (self.ahead.pop_front()).or_else(|| self.take_expedited_from_line())
    }

    fn take_expedited_from_line(&mut self) -> Option<Vec<u8>> {
        if self.expedited_in_line == 0 {
            return None;
        }
        let is_expedited = |tsdu| matches!(tsdu, &Tsdu::Expedited(_));
        let (Tsdu::Expedited(data) | Tsdu::Normal(data)) =
            self.remove(self.in_line.iter().position(is_expedited)?)?;
        Some(data)
    }

    fn remove(&mut self, index: usize) -> Option<Tsdu> {
        self.in_line.remove(index).inspect(|tsdu| match tsdu {
            Tsdu::Normal(data) => self.normal_bytes -= data.len(),
            Tsdu::Expedited(_) => self.expedited_in_line -= 1,
        })
    }
}
