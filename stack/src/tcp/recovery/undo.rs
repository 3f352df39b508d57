//! Evidence that a recovery was needless, and what to go back to if it was.

use std::ops::Range;

use crate::Instant;
use crate::tcp::congestion::Congestion;
use crate::tcp::seq::Seq;

/// A recovery that retransmits more segments than this is not undone by D-SACKs.
const MOST_TRACKED: usize = 64;

pub struct Undo {
    /// Congestion control as it was before the recovery.
    pub before: Congestion,
    /// Where the first retransmission starts, and when it went.
    first: Option<(Seq, Instant)>,
    retransmissions: usize,
    /// Retransmissions that no D-SACK has yet reported.
    unreported: Vec<Range<Seq>>,
}

impl Undo {
    pub fn new(before: Congestion) -> Self {
        Self {
            before,
            first: None,
            retransmissions: 0,
            unreported: Vec::new(),
        }
    }

    pub fn on_retransmit(&mut self, now: Instant, range: Range<Seq>) {
        self.first.get_or_insert((range.start, now));
        self.retransmissions += 1;
        if self.retransmissions <= MOST_TRACKED {
            self.unreported.push(range);
        }
    }

    pub fn retransmissions(&self) -> usize {
        self.retransmissions
    }

    /// When the first retransmission went, if it is what the newly `acknowledged` range begins
    /// with. Only then does the ACK's echo tell which copy of it arrived.
    pub fn first_sent(&self, acknowledged: Range<Seq>) -> Option<Instant> {
        let (start, at) = self.first?;
        (start == acknowledged.start && !acknowledged.is_empty()).then_some(at)
    }

    /// A duplicate that matches no retransmission was made by the network, and proves nothing.
    pub fn on_dsack(&mut self, duplicate: &Range<Seq>) {
        let covered =
            |sent: &Range<Seq>| duplicate.start <= sent.start && sent.end <= duplicate.end;
        if let Some(index) = self.unreported.iter().position(covered) {
            self.unreported.swap_remove(index);
        }
    }

    /// RFC 2883 §5.2: whether every retransmission, if there was any, reached a peer that had it.
    pub fn all_were_duplicates(&self) -> bool {
        self.unreported.is_empty() && self.retransmissions <= MOST_TRACKED
    }
}
