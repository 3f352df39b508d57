//! The SACK scoreboard (RFC 6675): the status of each segment between SND.UNA and SND.NXT.
//!
//! The data itself stays in the send buffer. Searches resume from saved positions and skip runs of
//! SACKed segments, so the work for an ACK depends on what it changes, and not on the window's
//! size.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use crate::Instant;
use crate::tcp::segment::SackBlocks;
use crate::tcp::seq::Seq;

/// An idle connection may keep memory for this many segments.
const IDLE_CAPACITY: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Status {
    InFlight,
    Sacked,
    /// Presumed lost, and not yet retransmitted.
    Lost,
}

/// One segment, as it was last sent.
#[derive(Debug, Clone, Copy)]
pub struct SentSegment {
    start: Seq,
    end: Seq,
    sent_at: Instant,
    serial: u64,
    retransmitted: bool,
    status: Status,
    /// If this segment is SACKed, it starts a run of at least this many SACKed segments, which a
    /// search can skip in one step.
    sacked_run: u32,
}

impl SentSegment {
    pub fn len(&self) -> usize {
        self.end - self.start
    }

    pub fn range(&self) -> Range<Seq> {
        self.start..self.end
    }

    pub fn sent_at(&self) -> Instant {
        self.sent_at
    }

    /// This transmission's position in the connection's sending order. Unlike `sent_at`, it orders
    /// segments that were sent at the same time.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn is_retransmitted(&self) -> bool {
        self.retransmitted
    }
}

#[derive(Default)]
pub struct Scoreboard {
    /// In sequence order, from SND.UNA to SND.NXT.
    segments: VecDeque<SentSegment>,
    /// The end sequence number and the [serial](SentSegment::serial) of each retransmission, oldest
    /// first. When a segment is delivered or lost, its entry is outdated, but is removed only once
    /// it reaches the front.
    retransmissions: VecDeque<(Seq, u64)>,
    /// The total bytes with each status, indexed by [`Status`].
    bytes: [usize; 3],
    sacked_segments: usize,
    /// The serial of the latest transmission.
    serial: u64,
    /// Every segment in flight before this sequence number is a retransmission. So the search for
    /// lost first transmissions starts here.
    originals_from: Seq,
    /// No segment before this sequence number is marked as lost.
    lost_from: Seq,
}

impl Scoreboard {
    pub fn len(&self) -> usize {
        self.segments.len()
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// RFC 6675's "pipe": the bytes thought to be in the network.
    pub fn pipe(&self) -> usize {
        self.bytes[Status::InFlight as usize]
    }

    pub fn has_losses(&self) -> bool {
        self.bytes[Status::Lost as usize] > 0
    }

    pub fn sacked_segments(&self) -> usize {
        self.sacked_segments
    }

    /// Whether the peer has reneged (RFC 2018 §8): its ACK asks for a segment that it had SACKed.
    pub fn is_reneged(&self) -> bool {
        self.segments
            .front()
            .is_some_and(|first| first.status == Status::Sacked)
    }

    /// Records a segment of new data.
    pub fn on_sent(&mut self, now: Instant, range: Range<Seq>) {
        self.serial += 1;
        self.bytes[Status::InFlight as usize] += range.end - range.start;
        self.segments.push_back(SentSegment {
            start: range.start,
            end: range.end,
            sent_at: now,
            serial: self.serial,
            retransmitted: false,
            status: Status::InFlight,
            sacked_run: 1,
        });
    }

    /// Records that a segment, or the front of one, was sent again.
    pub fn on_retransmitted(&mut self, now: Instant, range: Range<Seq>) {
        let index = self.index_of(range.start);
        let whole = self.segments[index];
        // If only the front was sent, split the segment. The remainder keeps its status.
        if range.end < whole.end {
            let start = range.end;
            self.segments[index].end = start;
            self.segments
                .insert(index + 1, SentSegment { start, ..whole });
        }
        self.set_status(index, Status::InFlight);
        self.serial += 1;
        let sent = &mut self.segments[index];
        (sent.sent_at, sent.serial, sent.retransmitted) = (now, self.serial, true);
        self.retransmissions.push_back((sent.end, sent.serial));
    }

    /// Removes everything before `ack`. Calls `delivered` for each part that was not already
    /// SACKed.
    pub fn acknowledge(&mut self, ack: Seq, mut delivered: impl FnMut(&SentSegment)) {
        while let Some(first) = self.segments.front_mut().filter(|first| first.start < ack) {
            let end = first.end.min(ack);
            let part = SentSegment { end, ..*first };
            first.start = end;
            if first.len() == 0 {
                self.segments.pop_front();
                self.sacked_segments -= usize::from(part.status == Status::Sacked);
            }
            self.bytes[part.status as usize] -= part.len();
            if part.status != Status::Sacked {
                delivered(&part);
            }
        }
        // Called only to drop the entries of retransmissions that are now acknowledged.
        self.oldest_retransmission();
    }

    /// Marks the segments that `blocks` fully cover. Calls `delivered` for each newly SACKed one.
    pub fn sack(&mut self, blocks: SackBlocks, mut delivered: impl FnMut(&SentSegment)) {
        for block in blocks {
            let first = self
                .segments
                .partition_point(|sent| sent.start < block.start);
            let mut index = self.skip_sacked(first);
            while let Some(&sent) = self
                .segments
                .get(index)
                .filter(|sent| sent.end <= block.end)
            {
                self.set_status(index, Status::Sacked);
                delivered(&sent);
                index = self.skip_sacked(index);
            }
        }
    }

    /// Marks segments in flight as lost, in two passes. Each pass goes oldest first, and stops when
    /// `is_lost` returns false. The first visits the segments that were sent only once, in sequence
    /// order, which is also the order of their age. Retransmissions can be sent in any order, so
    /// the second pass follows `retransmissions`. Returns whether any segment was marked.
    pub fn mark_lost_while(&mut self, mut is_lost: impl FnMut(&SentSegment) -> bool) -> bool {
        let pipe = self.pipe();
        for index in self.index_of(self.originals_from)..self.len() {
            let sent = self.segments[index];
            if sent.status == Status::InFlight && !sent.retransmitted {
                if !is_lost(&sent) {
                    break;
                }
                self.set_status(index, Status::Lost);
            }
            self.originals_from = sent.end;
        }
        while let Some(index) = self.oldest_retransmission()
            && is_lost(&self.segments[index])
        {
            self.set_status(index, Status::Lost);
        }
        self.pipe() < pipe
    }

    /// Marks the segment at SND.UNA as lost.
    pub fn mark_first_lost(&mut self) {
        if !self.is_empty() {
            self.set_status(0, Status::Lost);
        }
    }

    /// Marks every segment in flight as lost, and the SACKed ones too if the peer has reneged.
    pub fn mark_all_lost(&mut self) {
        let reneged = self.is_reneged();
        for index in 0..self.len() {
            if reneged || self.segments[index].status == Status::InFlight {
                self.set_status(index, Status::Lost);
            }
        }
        self.retransmissions.clear();
    }

    /// Undoes the marks of a spurious recovery: a lost segment counts as in flight again, unless it
    /// has ever been retransmitted.
    pub fn unmark_lost(&mut self) {
        for index in self.index_of(self.lost_from)..self.len() {
            let sent = self.segments[index];
            if sent.status == Status::Lost && !sent.retransmitted {
                self.set_status(index, Status::InFlight);
                self.originals_from = self.originals_from.min(sent.start);
            }
        }
    }

    /// The first segment that needs to be retransmitted.
    pub fn first_lost(&mut self) -> Option<Range<Seq>> {
        if !self.has_losses() {
            return None;
        }
        let mut rest = self.segments.range(self.index_of(self.lost_from)..);
        let lost = rest.find(|sent| sent.status == Status::Lost)?;
        self.lost_from = lost.start;
        Some(lost.start..lost.end)
    }

    /// The last segment that the peer is not known to have.
    pub fn last_undelivered(&self) -> Option<Range<Seq>> {
        let last = self
            .segments
            .iter()
            .rfind(|sent| sent.status != Status::Sacked)?;
        Some(last.start..last.end)
    }

    /// Whether the scoreboard is empty, but still holds the memory for many segments.
    pub fn has_spare_capacity(&self) -> bool {
        self.is_empty() && self.segments.capacity() > IDLE_CAPACITY
    }

    pub fn shrink(&mut self) {
        self.segments.shrink_to_fit();
        self.retransmissions.shrink_to_fit();
    }

    /// The index of the first segment that ends after `seq`.
    fn index_of(&self, seq: Seq) -> usize {
        self.segments.partition_point(|sent| sent.end <= seq)
    }

    /// The first index at or after `from` whose segment is not SACKed. The runs of SACKed segments
    /// on the way are merged into one. So when the peer repeats a SACK block, in whatever order,
    /// its segments are not visited one by one again.
    fn skip_sacked(&mut self, mut from: usize) -> usize {
        let mut end = from;
        while let Some(sent) = self
            .segments
            .get(end)
            .filter(|sent| sent.status == Status::Sacked)
        {
            end += sent.sacked_run as usize;
        }
        // Visit the same runs again, and extend each of them to `end`.
        while from < end {
            from += mem::replace(&mut self.segments[from].sacked_run, (end - from) as u32) as usize;
        }
        end
    }

    /// Drops outdated entries from the front of `retransmissions`. Returns the index in `segments`
    /// of the oldest retransmission that is still in flight.
    fn oldest_retransmission(&mut self) -> Option<usize> {
        while let Some(&(end, serial)) = self.retransmissions.front() {
            let index = self.segments.partition_point(|sent| sent.end < end);
            let is_current =
                |sent: &SentSegment| sent.serial == serial && sent.status == Status::InFlight;
            if self.segments.get(index).is_some_and(is_current) {
                return Some(index);
            }
            self.retransmissions.pop_front();
        }
        None
    }

    fn set_status(&mut self, index: usize, status: Status) {
        let sent = &mut self.segments[index];
        self.bytes[sent.status as usize] -= sent.len();
        self.bytes[status as usize] += sent.len();
        self.sacked_segments -= usize::from(sent.status == Status::Sacked);
        self.sacked_segments += usize::from(status == Status::Sacked);
        if status == Status::Lost {
            self.lost_from = self.lost_from.min(sent.start);
        }
        (sent.status, sent.sacked_run) = (status, 1);
    }
}
