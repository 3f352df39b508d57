//! The receive buffer: puts segments in order, and knows what to say in SACK blocks.
//!
//! Every byte goes straight to its final place in one ring, so filling a gap copies nothing else.

use std::ops::Range;

use crate::tcp::buffer::{Pool, Ring};
use crate::tcp::seq::Seq;

#[derive(Default)]
pub struct Reassembly {
    /// From the first unread byte to the last byte received, gaps included.
    ring: Ring,
    /// IRS: the sequence number of the peer's SYN.
    irs: Seq,
    /// The first unread byte.
    read: Seq,
    /// RCV.NXT.
    nxt: Seq,
    /// What has arrived beyond a gap, most recently touched last. No two of them meet.
    islands: Vec<Range<Seq>>,
    /// The sequence number of the peer's FIN, which may itself be beyond a gap.
    fin: Option<Seq>,
}

/// What became of a segment.
#[derive(Debug, Default)]
pub struct Inserted {
    /// A part that had arrived before.
    pub duplicate: Option<Range<Seq>>,
    /// Some of it was dropped for want of memory.
    pub overflowed: bool,
}

impl Reassembly {
    pub fn new(irs: Seq) -> Self {
        Self {
            irs,
            read: irs + 1,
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
        self.read
    }

    /// Whether the FIN and everything before it have arrived.
    pub fn is_complete(&self) -> bool {
        self.fin.is_some_and(|fin| fin < self.nxt)
    }

    pub fn has_gaps(&self) -> bool {
        !self.islands.is_empty()
    }

    /// Whether it holds any data, in order or not.
    pub fn holds_data(&self) -> bool {
        self.ring.len() > 0
    }

    /// The bytes that can be read now.
    pub fn unread(&self) -> usize {
        self.nxt - self.read - usize::from(self.is_complete())
    }

    /// The bytes received in order so far.
    pub fn total(&self) -> u64 {
        self.read.since(self.irs + 1) + self.unread() as u64
    }

    /// The most that it should invite now, counted from the first unread byte.
    pub fn share(&self, pool: &Pool) -> usize {
        pool.share(&self.ring)
    }

    /// The most that it could hold now, counted likewise.
    pub fn allowance(&self, pool: &Pool) -> usize {
        pool.allowance(&self.ring)
    }

    /// Stores `data`, which starts at `seq`, and the FIN after it if there is one.
    pub fn insert(&mut self, pool: &mut Pool, seq: Seq, data: &[u8], fin: bool) -> Inserted {
        let data_end = seq + data.len();
        let duplicate = self.first_duplicate(seq..data_end + usize::from(fin));
        let start = seq.max(self.nxt);
        let room_end = self.read + self.allowance(pool);
        let wanted_end = self.fin.map_or(data_end, |fin| fin.min(data_end));
        let end = wanted_end.min(room_end);
        // A FIN counts only if it agrees with all that has arrived, or it would cut the stream.
        let fin = fin
            && end == data_end
            && end >= self.nxt.max(self.read + self.ring.len())
            && self.fin.is_none_or(|known| known == end);
        let range = start..end + usize::from(fin);

        let crowded = !range.is_empty() && !self.has_room_for(&range);
        if !range.is_empty() && !crowded {
            if start < end {
                self.ring.extend_to(pool, end - self.read);
                self.ring
                    .write(start - self.read, &data[start - seq..end - seq]);
            }
            self.fin = self.fin.or(fin.then_some(end));
            self.mark(range);
        }
        Inserted {
            duplicate,
            overflowed: crowded || end < wanted_end,
        }
    }

    /// Offers the unread bytes to `take`, and drops as many as it says that it took.
    pub fn read_with(&mut self, pool: &mut Pool, take: impl FnOnce([&[u8]; 2]) -> usize) -> usize {
        let unread = self.unread();
        let taken = take(self.ring.slices(0..unread)).min(unread);
        self.ring.consume(pool, taken);
        self.read += taken;
        taken
    }

    /// RFC 2018 §4: the block that changed last comes first.
    pub fn sack_blocks(&self) -> impl Iterator<Item = Range<Seq>> {
        self.islands.iter().rev().cloned()
    }

    /// Drops what lies beyond a gap, when the gap will never be filled.
    pub fn drop_islands(&mut self, pool: &mut Pool) {
        self.islands = Vec::new();
        self.ring.truncate(pool, self.unread());
    }

    /// Drops all data, when nobody will read it.
    pub fn discard(&mut self, pool: &mut Pool) {
        self.drop_islands(pool);
        self.read_with(pool, |_| usize::MAX);
    }

    fn first_duplicate(&self, range: Range<Seq>) -> Option<Range<Seq>> {
        std::iter::once(&(self.irs..self.nxt))
            .chain(&self.islands)
            .map(|held| held.start.max(range.start)..held.end.min(range.end))
            .filter(|overlap| !overlap.is_empty())
            .min_by_key(|overlap| overlap.start)
    }

    /// Alternate full segments never reach this bound on islands, but scattered bytes do.
    fn has_room_for(&self, range: &Range<Seq>) -> bool {
        range.start == self.nxt
            || self.islands.len() < 16 + self.ring.capacity() / 1024
            || self.islands.iter().any(|island| meet(island, range))
    }

    fn mark(&mut self, mut range: Range<Seq>) {
        self.islands.retain(|island| {
            let joins = meet(island, &range);
            if joins {
                range = range.start.min(island.start)..range.end.max(island.end);
            }
            !joins
        });
        if range.start == self.nxt {
            self.nxt = range.end;
            self.islands.shrink_to(2 * self.islands.len() + 4);
        } else {
            self.islands.push(range);
        }
    }
}

fn meet(a: &Range<Seq>, b: &Range<Seq>) -> bool {
    a.start <= b.end && b.start <= a.end
}
