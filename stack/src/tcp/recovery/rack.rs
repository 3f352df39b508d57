//! RACK (RFC 8985 §6): a segment is lost if one sent after it has arrived, and it has had time to.

use std::time::Duration;

use crate::Instant;
use crate::tcp::recovery::scoreboard::{Scoreboard, Sent};
use crate::tcp::rtt::Rtt;
use crate::tcp::seq::Seq;

/// RFC 5681's DupThresh.
pub const DUP_THRESH: usize = 3;
/// How many recoveries a widened reordering window outlasts.
const PERSIST_RECOVERIES: u8 = 16;

#[derive(Default)]
pub struct Rack {
    /// The serial of the most recently sent segment that has been delivered, and its round trip.
    serial: u64,
    rtt: Duration,
    /// The highest sequence number delivered.
    fack: Seq,
    pub reordering_seen: bool,
    /// RACK.reo_wnd_mult, less one.
    widenings: u8,
    persist: u8,
    /// The window is widened once in a round trip, which ends here.
    dsack_round: Seq,
}

/// What [`Rack::detect_loss`] found.
pub struct Verdict {
    pub lost: bool,
    /// When to look again, if some segment is in doubt.
    pub retry_at: Option<Instant>,
}

impl Rack {
    /// Steps 2 and 3, for each newly delivered segment in order of sequence. `ambiguous` says that
    /// the ACK may be for an earlier transmission of it.
    pub fn on_delivered(&mut self, now: Instant, sent: &Sent, ambiguous: bool) {
        if !ambiguous && sent.serial > self.serial {
            (self.serial, self.rtt) = (sent.serial, now - sent.at);
        }
        self.reordering_seen |= sent.end < self.fack && !sent.retransmitted;
        self.fack = self.fack.max(sent.end);
    }

    /// Step 4: a duplicate at the receiver suggests that we did not wait long enough.
    pub fn on_dsack(&mut self, una: Seq, nxt: Seq) {
        if una >= self.dsack_round {
            self.dsack_round = nxt;
            self.widenings = self.widenings.saturating_add(1);
            self.persist = PERSIST_RECOVERIES;
        }
    }

    pub fn on_recovery_end(&mut self) {
        self.persist = self.persist.saturating_sub(1);
        if self.persist == 0 {
            self.widenings = 0;
        }
    }

    /// Step 5.
    pub fn detect_loss(
        &self,
        now: Instant,
        scoreboard: &mut Scoreboard,
        rtt: &Rtt,
        recovering: bool,
    ) -> Verdict {
        let sure = recovering || scoreboard.sacked_segments() >= DUP_THRESH;
        let reordering_window = if sure && !self.reordering_seen {
            Duration::ZERO
        } else {
            let window = rtt.min() * (u32::from(self.widenings) + 1) / 4;
            window.min(rtt.smoothed().unwrap_or_default())
        };
        let mut retry_at = None;
        let lost = scoreboard.mark_lost_while(|sent| {
            let overtaken = sent.serial < self.serial;
            let due = sent.at + self.rtt + reordering_window;
            if overtaken && due > now {
                retry_at = Some(retry_at.map_or(due, |other| due.min(other)));
            }
            overtaken && due <= now
        });
        Verdict { lost, retry_at }
    }
}
