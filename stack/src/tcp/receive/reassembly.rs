//! The receive buffer: puts segments in order, and tracks the blocks to report by SACK.
//!
//! Every byte goes straight to its final place in one ring, so filling a gap moves no other data.

use std::ops::Range;

use crate::tcp::buffer::{BufferPool, RingBuffer};
use crate::tcp::seq::Seq;

/// A connection may hold this many out-of-order blocks, and one more for each [`BYTES_PER_BLOCK`]
/// of its buffer.
const MIN_BLOCKS: usize = 16;
const BYTES_PER_BLOCK: usize = 1024;

#[derive(Default)]
pub struct Reassembly {
    /// From the first unread byte to the last byte received, gaps included.
    ring: RingBuffer,
    /// IRS: the sequence number of the peer's SYN.
    irs: Seq,
    /// The first unread byte.
    first_unread: Seq,
    /// RCV.NXT.
    nxt: Seq,
    /// The blocks that have arrived beyond a gap, with the most recently changed block last. No two
    /// blocks overlap or are adjacent.
    out_of_order: Vec<Range<Seq>>,
    /// The sequence number of the peer's FIN, which may itself be beyond a gap.
    fin: Option<Seq>,
}

/// The result of [`Reassembly::insert`].
#[derive(Debug, Default)]
pub struct Inserted {
    /// The part of the segment that had already been received, or the lowest such part if there are
    /// several.
    pub duplicate: Option<Range<Seq>>,
    /// Whether some of the segment was dropped, for lack of memory or because of the limit on
    /// out-of-order blocks.
    pub overflowed: bool,
}

impl Reassembly {
    pub fn new(irs: Seq) -> Self {
        Self {
            irs,
            first_unread: irs + 1,
            nxt: irs + 1,
            ..Self::default()
        }
    }

    pub fn irs(&self) -> Seq {
        self.irs
    }

    pub fn nxt(&self) -> Seq {
        self.nxt
    }

    pub fn first_unread(&self) -> Seq {
        self.first_unread
    }

    /// Whether the FIN and everything before it have arrived.
    pub fn is_complete(&self) -> bool {
        self.fin.is_some_and(|fin| fin < self.nxt)
    }

    pub fn has_gaps(&self) -> bool {
        !self.out_of_order.is_empty()
    }

    /// Whether the buffer holds any data, in order or not.
    pub fn holds_data(&self) -> bool {
        self.ring.len() > 0
    }

    /// The bytes of memory that the buffer occupies.
    pub fn capacity(&self) -> usize {
        self.ring.capacity()
    }

    /// The bytes that can be read now.
    pub fn unread(&self) -> usize {
        self.nxt - self.first_unread - usize::from(self.is_complete())
    }

    /// The bytes that have been read so far.
    pub fn bytes_read(&self) -> u64 {
        self.first_unread.since(self.irs + 1)
    }

    /// The bytes received in order so far.
    pub fn bytes_received(&self) -> u64 {
        self.bytes_read() + self.unread() as u64
    }

    /// The buffer's share of the pool's memory, which bounds the receive window. It is counted from
    /// the first unread byte.
    pub fn fair_share(&self, pool: &BufferPool) -> usize {
        pool.fair_share(&self.ring)
    }

    /// How much the buffer can hold now, counted from the first unread byte.
    pub fn max_len(&self, pool: &BufferPool) -> usize {
        pool.max_len(&self.ring)
    }

    /// Stores `data`, which starts at `seq`, and the FIN after it if there is one.
    pub fn insert(&mut self, pool: &mut BufferPool, seq: Seq, data: &[u8], fin: bool) -> Inserted {
        let data_end = seq + data.len();
        let duplicate = self.first_duplicate(seq..data_end + usize::from(fin));
        let start = seq.max(self.nxt);
        let room_end = self.first_unread + self.max_len(pool);
        let wanted_end = self.fin.map_or(data_end, |fin| fin.min(data_end));
        let end = wanted_end.min(room_end);
        // Ignore a FIN if the data before it does not fit, or if it contradicts earlier segments,
        // since it would truncate the stream.
        let fin = fin
            && end == data_end
            && end >= self.nxt.max(self.first_unread + self.ring.len())
            && self.fin.is_none_or(|known| known == end);
        let range = start..end + usize::from(fin);

        let too_many_blocks = !range.is_empty() && !self.has_room_for(&range);
        if !range.is_empty() && !too_many_blocks {
            if start < end {
                self.ring.extend_to(pool, end - self.first_unread);
                self.ring
                    .write(start - self.first_unread, &data[start - seq..end - seq]);
            }
            self.fin = self.fin.or(fin.then_some(end));
            self.mark_received(range);
        }
        Inserted {
            duplicate,
            overflowed: too_many_blocks || end < wanted_end,
        }
    }

    /// Offers the unread bytes (in two slices, because the ring may wrap around) to `take`, which
    /// returns how many it took. Those bytes are removed.
    pub fn read_with(
        &mut self,
        pool: &mut BufferPool,
        take: impl FnOnce([&[u8]; 2]) -> usize,
    ) -> usize {
        let unread = self.unread();
        let taken = take(self.ring.slices(0..unread)).min(unread);
        self.ring.consume(pool, taken);
        self.first_unread += taken;
        taken
    }

    /// RFC 2018 §4: the block that changed last comes first.
    pub fn sack_blocks(&self) -> impl Iterator<Item = Range<Seq>> {
        self.out_of_order.iter().rev().cloned()
    }

    /// Drops the data beyond a gap. This is for a connection that has ended, whose gaps will never
    /// be filled.
    pub fn discard_out_of_order(&mut self, pool: &mut BufferPool) {
        self.out_of_order = Vec::new();
        self.ring.truncate(pool, self.unread());
    }

    /// Drops all data, because no program will read it.
    pub fn discard_all(&mut self, pool: &mut BufferPool) {
        self.discard_out_of_order(pool);
        self.read_with(pool, |_| usize::MAX);
    }

    /// The lowest part of `range` that has already been received, for a D-SACK block.
    fn first_duplicate(&self, range: Range<Seq>) -> Option<Range<Seq>> {
        std::iter::once(&(self.irs..self.nxt))
            .chain(&self.out_of_order)
            .map(|held| held.start.max(range.start)..held.end.min(range.end))
            .filter(|overlap| !overlap.is_empty())
            .min_by_key(|overlap| overlap.start)
    }

    /// Whether `range` can be stored within the limit on out-of-order blocks. A connection that
    /// loses every other full-sized segment stays within the limit, but one whose peer scatters
    /// single bytes does not.
    fn has_room_for(&self, range: &Range<Seq>) -> bool {
        range.start == self.nxt
            || self.out_of_order.len() < MIN_BLOCKS + self.ring.capacity() / BYTES_PER_BLOCK
            || self
                .out_of_order
                .iter()
                .any(|block| overlap_or_adjoin(block, range))
    }

    /// Merges `range` with the blocks that it touches. If no gap precedes the merged range,
    /// advances RCV.NXT to its end.
    fn mark_received(&mut self, mut range: Range<Seq>) {
        self.out_of_order.retain(|block| {
            let joins = overlap_or_adjoin(block, &range);
            if joins {
                range = range.start.min(block.start)..range.end.max(block.end);
            }
            !joins
        });
        if range.start == self.nxt {
            self.nxt = range.end;
            self.out_of_order.shrink_to(2 * self.out_of_order.len() + 4);
        } else {
            self.out_of_order.push(range);
        }
    }
}

/// Whether the ranges overlap or are adjacent.
fn overlap_or_adjoin(a: &Range<Seq>, b: &Range<Seq>) -> bool {
    a.start <= b.end && b.start <= a.end
}
