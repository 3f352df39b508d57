//! The send buffer: TPKTs (packets with a length header) that have not been written to TCP yet.

use std::io::IoSlice;

use crate::wire::{Tpdu, tpkt};

/// An empty buffer shrinks to this capacity, so that one long message (TSDU) does not hold memory
/// for ever.
const RETAINED_CAPACITY: usize = 256 << 10;

/// The most packets of expedited data (EDs), and the most acknowledgements of it (EAs), that may be
/// queued while TCP is blocked.
const MAX_EXPEDITED_PACKETS: usize = 1024;

/// The most packets that one vectored write passes to TCP without copying their data.
const MAX_DIRECT: usize = 64;

#[derive(Debug, Default)]
pub(super) struct SendBuffer {
    /// Complete packets, of which the first `sent` bytes have been written.
    packets: Vec<u8>,
    sent: usize,
    /// How many EDs (`expedited`) and EAs (`acks`) were queued since the buffer was last empty.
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

    /// Passes the first `MAX_DIRECT` data packets (TPDUs) to `write` without copying their data,
    /// and buffers whatever `write` does not take, and any further packets. The buffer must be
    /// empty, and `tpdus` must not be. `write` returns how many bytes it took.
    pub fn write_through<'a>(
        &mut self,
        tpdus: impl Iterator<Item = Tpdu<'a>> + Clone,
        write: impl FnOnce(&[IoSlice]) -> usize,
    ) {
        let direct = tpdus.clone().take(MAX_DIRECT);
        let data: Vec<_> = (direct.map(|tpdu| tpdu.emit_headers(&mut self.packets))).collect();
        // `packets` holds only the headers for now, and all of them have the same length.
        let header_len = self.packets.len() / data.len();
        let parts = self.packets.chunks(header_len).zip(&data);
        let parts = parts.flat_map(|(header, &data)| [header, data].map(IoSlice::new));
        let mut written = write(&parts.collect::<Vec<_>>());
        self.packets.clear();

        // Count the packets that were written whole. Afterwards, `written` is how many bytes of the
        // next packet were written.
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

    /// Drops the queued packets, except for the rest of one that is partly written. The stream then
    /// stays well-formed, so another packet can follow.
    pub fn drop_unstarted_packets(&mut self) {
        let mut end = 0;
        while end < self.sent
            && let Ok(Some(len)) = tpkt::packet_len(&self.packets[end..])
        {
            end += len;
        }
        self.packets.truncate(end);
        // This empties the buffer if no partly written packet is left.
        self.consume(0);
    }
}
