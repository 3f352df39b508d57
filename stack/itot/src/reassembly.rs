//! Reassembles a TSDU (one message of the application) from the data packets (DT TPDUs) that arrive
//! on one TCP connection.

use crate::Failure;
use crate::wire::Segment;

/// The most memory that is reserved for a TSDU before its data has arrived.
const MAX_PREALLOCATION: usize = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Reassembler {
    partial: Vec<u8>,
    /// The length of the last complete TSDU.
    previous_len: usize,
    has_received: bool,
}

impl Reassembler {
    /// Adds `segment`, the contents of one DT, and returns the TSDU if that completes it.
    pub fn push(&mut self, segment: Segment, max_tsdu: usize) -> Result<Option<Vec<u8>>, Failure> {
        if self.partial.len() + segment.data.len() > max_tsdu {
            return Err(Failure::TooLong(max_tsdu));
        }
        self.has_received = true;
        if !segment.is_last && self.partial.is_empty() {
            // In a bulk transfer each TSDU is usually as long as the previous one. Reserving that
            // much avoids the copies that a growing buffer would make.
            (self.partial).reserve_exact(self.previous_len.min(MAX_PREALLOCATION));
        }
        self.partial.extend_from_slice(segment.data);
        if !segment.is_last {
            return Ok(None);
        }
        self.previous_len = self.partial.len();
        // If this TSDU was much shorter than the previous one, free the excess that was reserved.
        self.partial.shrink_to(2 * self.previous_len);
        Ok(Some(std::mem::take(&mut self.partial)))
    }

    /// Whether part of a TSDU has arrived, and its end has not.
    pub fn has_partial(&self) -> bool {
        !self.partial.is_empty()
    }

    /// Whether any DT has arrived on this TCP connection.
    pub fn has_received(&self) -> bool {
        self.has_received
    }
}
