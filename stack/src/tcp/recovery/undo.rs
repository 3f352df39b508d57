//! Collects evidence that a recovery was spurious, so that its window reduction can be undone.
//!
//! A recovery is spurious if the segments were only delayed or reordered. D-SACKs (SACK blocks that
//! report duplicate data, RFC 2883) or echoed timestamps (RFC 3522) can show that.

use std::ops::Range;

use crate::Instant;
use crate::tcp::congestion::Checkpoint;
use crate::tcp::seq::Seq;

/// The most retransmissions whose ranges are stored, to bound memory. D-SACKs cannot undo a
/// recovery that retransmits more segments than this.
const MAX_TRACKED: usize = 64;

pub struct Undo {
    /// The congestion state before the recovery.
    checkpoint: Checkpoint,
    /// The starting sequence number of the first retransmission, and when it was sent.
    first: Option<(Seq, Instant)>,
    /// How many segments this recovery has retransmitted.
    retransmissions: usize,
    /// The retransmissions that no D-SACK has reported yet.
    unreported: Vec<Range<Seq>>,
}

impl Undo {
    pub fn new(checkpoint: Checkpoint) -> Self {
        Self {
            checkpoint,
            first: None,
            retransmissions: 0,
            unreported: Vec::new(),
        }
    }

    pub fn checkpoint(&self) -> Checkpoint {
        self.checkpoint
    }

    pub fn on_retransmit(&mut self, now: Instant, range: Range<Seq>) {
        self.first.get_or_insert((range.start, now));
        self.retransmissions += 1;
        if self.retransmissions <= MAX_TRACKED {
            self.unreported.push(range);
        }
    }

    pub fn retransmissions(&self) -> usize {
        self.retransmissions
    }

    /// Returns the time of the first retransmission, if the newly `acknowledged` range starts with
    /// that segment. Only then does the ACK's echoed timestamp tell which copy of it arrived.
    pub fn first_retransmitted_at(&self, acknowledged: Range<Seq>) -> Option<Instant> {
        let (start, at) = self.first?;
        (start == acknowledged.start && !acknowledged.is_empty()).then_some(at)
    }

    /// Marks one retransmission that lies within `duplicate` as reported. A D-SACK that matches no
    /// retransmission is ignored: the network duplicated that packet.
    pub fn on_dsack(&mut self, duplicate: &Range<Seq>) {
        let covered =
            |sent: &Range<Seq>| duplicate.start <= sent.start && sent.end <= duplicate.end;
        if let Some(index) = self.unreported.iter().position(covered) {
            self.unreported.swap_remove(index);
        }
    }

    /// RFC 2883 §5.2: whether the peer has reported every retransmission as a duplicate. This is
    /// also true if nothing was retransmitted.
    pub fn all_were_duplicates(&self) -> bool {
        self.unreported.is_empty() && self.retransmissions <= MAX_TRACKED
    }
}
