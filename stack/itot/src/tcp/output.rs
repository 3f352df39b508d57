//! The TPKTs that TCP has yet to take.

use std::io::IoSlice;

use crate::wire::{Tpdu, tpkt};

/// After a longer TSDU, the memory is given back.
const RETAINED_CAPACITY: usize = 256 << 10;

/// How many packets of expedited data, or acknowledgements of it, may wait for a blocked connection.
const MAX_EXPEDITED_PACKETS: usize = 1024;

/// How many packets are offered to TCP without a copy.
const MAX_DIRECT: usize = 64;

#[derive(Debug, Default)]
pub(super) struct SendBuffer {
    /// Whole packets.
    packets: Vec<u8>,
    sent: usize,
    /// How many of each kind have been queued since it was last empty.
    expedited: usize,
    acks: usize,
}

impl SendBuffer {
    pub fn push(&mut self, tpdu: Tpdu) {
        match tpdu {
            Tpdu::Expedited(_) => self.expedited += 1,
            Tpdu::ExpeditedAck { .. } => self.acks += 1,
            _ => {}
        }
        tpdu.emit(&mut self.packets);
    }

    /// Offers DTs to `write` with their data in place, and keeps what it leaves. It must be empty.
    pub fn write_through<'a>(
        &mut self,
        tpdus: impl Iterator<Item = Tpdu<'a>> + Clone,
        write: impl FnOnce(&[IoSlice]) -> usize,
    ) {
        let direct = tpdus.clone().take(MAX_DIRECT);
        let data: Vec<_> = (direct.map(|tpdu| tpdu.emit_headers(&mut self.packets))).collect();
        let header_len = self.packets.len() / data.len();
        let parts = self.packets.chunks(header_len).zip(&data);
        let parts = parts.flat_map(|(header, &data)| [header, data].map(IoSlice::new));
        let mut written = write(&parts.collect::<Vec<_>>());
        self.packets.clear();

        let mut complete = 0;
        while let Some(rest) =
            (data.get(complete)).and_then(|it| written.checked_sub(header_len + it.len()))
        {
            (written, complete) = (rest, complete + 1);
        }
        tpdus.skip(complete).for_each(|tpdu| self.push(tpdu));
        self.consume(written);
    }

    pub fn has_room_for_expedited(&self) -> bool {
        self.expedited < MAX_EXPEDITED_PACKETS
    }

    pub fn has_room_for_ack(&self) -> bool {
        self.acks < MAX_EXPEDITED_PACKETS
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub fn unsent(&self) -> &[u8] {
        &self.packets[self.sent..]
    }

    pub fn consume(&mut self, len: usize) {
        self.sent += len;
        if self.unsent().is_empty() {
            self.clear();
        }
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        self.packets.shrink_to(RETAINED_CAPACITY);
        (self.sent, self.expedited, self.acks) = (0, 0, 0);
    }

    /// Drops all but the rest of a packet that has begun to leave, so that another can follow.
    pub fn cut(&mut self) {
        let mut end = 0;
        while end < self.sent
            && let Ok(Some(len)) = tpkt::packet_len(&self.packets[end..])
        {
            end += len;
        }
        self.packets.truncate(end);
        self.consume(0);
    }
}
