//! RACK ("recent acknowledgment"), which detects losses by time (RFC 8985 §6).
//!
//! A segment is lost if a segment that was sent after it has been delivered, and a round trip plus
//! the *reordering window* has passed since it was itself sent. The reordering window is a time,
//! which allows for packets that overtake one another. The steps named here are those of §6.2.

use std::time::Duration;

use crate::Instant;
use crate::tcp::recovery::dup_acks::DUP_THRESH;
use crate::tcp::recovery::scoreboard::{Scoreboard, SentSegment};
use crate::tcp::rtt::RttEstimator;
use crate::tcp::seq::Seq;

/// A widened reordering window is reset after this many recoveries without a D-SACK (a SACK block
/// that reports duplicate data).
const REO_WND_PERSIST: u8 = 16;

#[derive(Default)]
pub struct Rack {
    /// The [`SentSegment::serial`] (position in sending order) of the most recently sent segment
    /// that has been delivered. It takes the place of RACK.xmit_ts and RACK.end_seq.
    serial: u64,
    /// RACK.rtt: the round trip of that segment.
    rtt: Duration,
    /// RACK.fack: the highest sequence number delivered.
    fack: Seq,
    /// RACK.reordering_seen: whether the path has ever reordered this connection's segments.
    reordering_seen: bool,
    /// RACK.reo_wnd_mult, less one: how many times D-SACKs have widened the reordering window.
    reo_wnd_steps: u8,
    /// RACK.reo_wnd_persist: the recoveries left until the reordering window is reset.
    reo_wnd_persist: u8,
    /// RACK.dsack_round: the reordering window is not widened again until SND.UNA reaches this
    /// sequence number.
    dsack_round: Seq,
}

/// The result of [`Rack::detect_loss`].
pub struct Detection {
    /// Whether any segment was marked as lost.
    pub lost: bool,
    /// When to check again, if some segment is still within its reordering window.
    pub recheck_at: Option<Instant>,
}

impl Rack {
    pub fn has_seen_reordering(&self) -> bool {
        self.reordering_seen
    }

    pub fn on_reordering(&mut self) {
        self.reordering_seen = true;
    }

    /// Steps 2 and 3, for each newly delivered segment in sequence order. `ambiguous` means that
    /// the ACK may be for an earlier transmission of the segment.
    pub fn on_delivered(&mut self, now: Instant, sent: &SentSegment, ambiguous: bool) {
        if !ambiguous && sent.serial() > self.serial {
            (self.serial, self.rtt) = (sent.serial(), now - sent.sent_at());
        }
        let end = sent.range().end;
        self.reordering_seen |= end < self.fack && !sent.is_retransmitted();
        self.fack = self.fack.max(end);
    }

    /// Step 4: a D-SACK suggests that we retransmitted too early, so widen the reordering window,
    /// at most once in a round trip.
    pub fn on_dsack(&mut self, snd_una: Seq, snd_nxt: Seq) {
        if snd_una >= self.dsack_round {
            self.dsack_round = snd_nxt;
            self.reo_wnd_steps = self.reo_wnd_steps.saturating_add(1);
            self.reo_wnd_persist = REO_WND_PERSIST;
        }
    }

    pub fn on_recovery_end(&mut self) {
        self.reo_wnd_persist = self.reo_wnd_persist.saturating_sub(1);
        if self.reo_wnd_persist == 0 {
            self.reo_wnd_steps = 0;
        }
    }

    /// Step 5: marks the lost segments in the scoreboard.
    pub fn detect_loss(
        &self,
        now: Instant,
        scoreboard: &mut Scoreboard,
        rtt: &RttEstimator,
        in_recovery: bool,
    ) -> Detection {
        // Step 4: the reordering window is a quarter of the minimum RTT, plus a quarter for each
        // widening, but at most SRTT. It is zero if a loss is likely and the path has never
        // reordered.
        let loss_is_likely = in_recovery || scoreboard.sacked_segments() >= DUP_THRESH;
        let reordering_window = if loss_is_likely && !self.reordering_seen {
            Duration::ZERO
        } else {
            let window = rtt.min() * (u32::from(self.reo_wnd_steps) + 1) / 4;
            window.min(rtt.smoothed().unwrap_or_default())
        };
        let mut recheck_at = None;
        let lost = scoreboard.mark_lost_while(|sent| {
            let overtaken = sent.serial() < self.serial;
            let due = sent.sent_at() + self.rtt + reordering_window;
            if overtaken && due > now {
                recheck_at = Some(recheck_at.map_or(due, |other| due.min(other)));
            }
            overtaken && due <= now
        });
        Detection { lost, recheck_at }
    }
}
