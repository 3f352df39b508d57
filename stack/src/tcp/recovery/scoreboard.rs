//! The fate of each segment that is sent and not yet cumulatively acknowledged (RFC 6675).
//!
//! It holds no data, which stays in the send buffer. Cursors and runs keep the work for each ACK
//! in proportion to its news, not to the size of the window.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use crate::Instant;
use crate::tcp::segment::SackBlocks;
use crate::tcp::seq::Seq;

/// Records that an idle connection keeps room for.
const IDLE_CAPACITY: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fate {
    InFlight,
    Sacked,
    /// Given up for lost, and not yet sent again.
    Lost,
}

/// One segment, as it was last sent.
#[derive(Debug, Clone, Copy)]
pub struct Sent {
    pub start: Seq,
    pub end: Seq,
    pub at: Instant,
    /// Counts transmissions, to order those that share a time.
    pub serial: u64,
    pub retransmitted: bool,
    fate: Fate,
    /// If it is SACKed, so are at least this many segments in a row, counting from it.
    run: u32,
}

impl Sent {
    pub fn len(&self) -> usize {
        self.end - self.start
    }
}

#[derive(Default)]
pub struct Scoreboard {
    /// In order of sequence, from SND.UNA to SND.NXT.
    segments: VecDeque<Sent>,
    /// The end and the serial of each retransmission, in order of time. Some are out of date.
    retransmissions: VecDeque<(Seq, u64)>,
    /// Bytes by fate.
    bytes: [usize; 3],
    sacked_segments: usize,
    serial: u64,
    /// No first transmission before this is in flight.
    originals_from: Seq,
    /// Nothing before this is lost.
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
        self.bytes[Fate::InFlight as usize]
    }

    pub fn has_losses(&self) -> bool {
        self.bytes[Fate::Lost as usize] > 0
    }

    pub fn sacked_segments(&self) -> usize {
        self.sacked_segments
    }

    /// RFC 2018 §8: the peer asks for a segment that it once said it had.
    pub fn is_reneged(&self) -> bool {
        self.segments
            .front()
            .is_some_and(|first| first.fate == Fate::Sacked)
    }

    /// Records a segment of new data.
    pub fn send(&mut self, now: Instant, range: Range<Seq>) {
        self.serial += 1;
        self.bytes[Fate::InFlight as usize] += range.end - range.start;
        self.segments.push_back(Sent {
            start: range.start,
            end: range.end,
            at: now,
            serial: self.serial,
            retransmitted: false,
            fate: Fate::InFlight,
            run: 1,
        });
    }

    /// Records that a segment, or the front of one, was sent again.
    pub fn resend(&mut self, now: Instant, range: Range<Seq>) {
        let index = self.index_of(range.start);
        let whole = self.segments[index];
        if range.end < whole.end {
            let start = range.end;
            self.segments[index].end = start;
            self.segments.insert(index + 1, Sent { start, ..whole });
        }
        self.set_fate(index, Fate::InFlight);
        self.serial += 1;
        let sent = &mut self.segments[index];
        (sent.at, sent.serial, sent.retransmitted) = (now, self.serial, true);
        self.retransmissions.push_back((sent.end, sent.serial));
    }

    /// Forgets everything before `ack`, and reports each part not known to be delivered until now.
    pub fn acknowledge(&mut self, ack: Seq, mut delivered: impl FnMut(&Sent)) {
        while let Some(first) = self.segments.front_mut().filter(|first| first.start < ack) {
            let end = first.end.min(ack);
            let part = Sent { end, ..*first };
            first.start = end;
            if first.len() == 0 {
                self.segments.pop_front();
                self.sacked_segments -= usize::from(part.fate == Fate::Sacked);
            }
            self.bytes[part.fate as usize] -= part.len();
            if part.fate != Fate::Sacked {
                delivered(&part);
            }
        }
        self.drop_settled_retransmissions();
    }

    /// Marks the segments that `blocks` cover whole, and reports those that are news.
    pub fn sack(&mut self, blocks: SackBlocks, mut delivered: impl FnMut(&Sent)) {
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
                self.set_fate(index, Fate::Sacked);
                delivered(&sent);
                index = self.skip_sacked(index);
            }
        }
    }

    /// Marks segments in flight as lost, oldest first, for as long as `is_lost` says so. It is
    /// asked about first transmissions and retransmissions apart. Returns whether any was marked.
    pub fn mark_lost_while(&mut self, mut is_lost: impl FnMut(&Sent) -> bool) -> bool {
        let pipe = self.pipe();
        for index in self.index_of(self.originals_from)..self.len() {
            let sent = self.segments[index];
            if sent.fate == Fate::InFlight && !sent.retransmitted {
                if !is_lost(&sent) {
                    break;
                }
                self.set_fate(index, Fate::Lost);
            }
            self.originals_from = sent.end;
        }
        while let Some(index) = self.drop_settled_retransmissions()
            && is_lost(&self.segments[index])
        {
            self.set_fate(index, Fate::Lost);
        }
        self.pipe() < pipe
    }

    pub fn mark_first_lost(&mut self) {
        if !self.is_empty() {
            self.set_fate(0, Fate::Lost);
        }
    }

    /// Marks everything that is not SACKed, and that too if the peer has gone back on its word.
    pub fn mark_all_lost(&mut self) {
        let reneged = self.is_reneged();
        for index in 0..self.len() {
            if reneged || self.segments[index].fate == Fate::InFlight {
                self.set_fate(index, Fate::Lost);
            }
        }
        self.retransmissions.clear();
    }

    /// Takes back the verdict on segments that were sent only once.
    pub fn unmark_lost(&mut self) {
        for index in self.index_of(self.lost_from)..self.len() {
            let sent = self.segments[index];
            if sent.fate == Fate::Lost && !sent.retransmitted {
                self.set_fate(index, Fate::InFlight);
                self.originals_from = self.originals_from.min(sent.start);
            }
        }
    }

    /// The first segment that needs sending again.
    pub fn first_lost(&mut self) -> Option<Range<Seq>> {
        if !self.has_losses() {
            return None;
        }
        let mut rest = self.segments.range(self.index_of(self.lost_from)..);
        let lost = rest.find(|sent| sent.fate == Fate::Lost)?;
        self.lost_from = lost.start;
        Some(lost.start..lost.end)
    }

    /// The last segment that the peer is not known to have.
    pub fn last_undelivered(&self) -> Option<Range<Seq>> {
        let last = self
            .segments
            .iter()
            .rfind(|sent| sent.fate != Fate::Sacked)?;
        Some(last.start..last.end)
    }

    /// Whether it is empty, but has memory left from a busier time.
    pub fn has_slack(&self) -> bool {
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

    /// The first index from `from` on that is not SACKed. It joins the runs that it crosses, so
    /// blocks that a peer repeats, in whatever order, are not walked again.
    fn skip_sacked(&mut self, mut from: usize) -> usize {
        let mut end = from;
        while let Some(sent) = self
            .segments
            .get(end)
            .filter(|sent| sent.fate == Fate::Sacked)
        {
            end += sent.run as usize;
        }
        while from < end {
            from += mem::replace(&mut self.segments[from].run, (end - from) as u32) as usize;
        }
        end
    }

    /// Returns the index of the oldest retransmission that is still in flight.
    fn drop_settled_retransmissions(&mut self) -> Option<usize> {
        while let Some(&(end, serial)) = self.retransmissions.front() {
            let index = self.segments.partition_point(|sent| sent.end < end);
            let is_it = |sent: &Sent| sent.serial == serial && sent.fate == Fate::InFlight;
            if self.segments.get(index).is_some_and(is_it) {
                return Some(index);
            }
            self.retransmissions.pop_front();
        }
        None
    }

    fn set_fate(&mut self, index: usize, fate: Fate) {
        let sent = &mut self.segments[index];
        self.bytes[sent.fate as usize] -= sent.len();
        self.bytes[fate as usize] += sent.len();
        self.sacked_segments -= usize::from(sent.fate == Fate::Sacked);
        self.sacked_segments += usize::from(fate == Fate::Sacked);
        if fate == Fate::Lost {
            self.lost_from = self.lost_from.min(sent.start);
        }
        (sent.fate, sent.run) = (fate, 1);
    }
}
