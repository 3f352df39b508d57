//! Loss recovery: it decides which segments are lost, and reduces the congestion window for them.
//!
//! Start at [`LossRecovery::record_ack`] and [`LossRecovery::on_ack`], the two steps for each ACK.
//! This module sends nothing. It only marks lost segments in the [`Scoreboard`], and
//! `connection/output.rs` retransmits them as the congestion window allows. So the sending code is
//! the same in and out of recovery.
//!
//! | File | Job |
//! |---|---|
//! | [`delivery`] | Summarises what one ACK reports |
//! | [`scoreboard`] | Records whether each segment is in flight, SACKed or lost (RFC 6675) |
//! | [`rack`] | Detects losses by time, if the peer uses SACK (RFC 8985 §6) |
//! | [`dup_acks`] | Counts duplicate ACKs, if the peer does not use SACK (RFC 6582) |
//! | [`tlp`] | Tracks tail loss probes (RFC 8985 §7) |
//! | [`prr`] | Sets the window during fast recovery (RFC 6937) |
//! | [`undo`] | Detects that a recovery was spurious (RFC 2883, 3522) |

mod delivery;
mod dup_acks;
mod prr;
mod rack;
pub mod scoreboard;
mod tlp;
mod undo;

use std::ops::Range;
use std::time::Duration;

pub use self::delivery::Delivery;
use self::dup_acks::DupAcks;
use self::prr::Prr;
use self::rack::Rack;
use self::scoreboard::{Scoreboard, SentSegment};
use self::tlp::TailLossProbe;
use self::undo::Undo;
use crate::Instant;
use crate::tcp::Counters;
use crate::tcp::congestion::Congestion;
use crate::tcp::rtt::RttEstimator;
use crate::tcp::segment::Segment;
use crate::tcp::send::Sender;
use crate::tcp::seq::Seq;
use crate::tcp::timers::{Timer, Timers};
use crate::tcp::timestamps::Timestamps;

/// If the peer seems to have discarded SACKed data, wait at least this long before retransmitting
/// it. The peer's next ACK may show that it has the data after all.
const MIN_RENEGING_DELAY: Duration = Duration::from_millis(10);

/// Whether the connection is recovering from a loss, and how it found the loss.
#[derive(Debug, Clone, Copy, Default)]
enum Phase {
    /// Not in recovery. Linux calls this state "Open" too.
    #[default]
    Open,
    /// ACKs have shown a loss.
    FastRecovery(Prr),
    /// The retransmission timer has expired.
    RtoRecovery,
}

/// The other parts of a connection that loss recovery reads or changes.
pub struct RecoveryContext<'a> {
    pub now: Instant,
    pub mss: usize,
    /// Whether both ends use SACK.
    pub sack: bool,
    pub sender: &'a Sender,
    pub rtt: &'a RttEstimator,
    pub timestamps: &'a Timestamps,
    pub congestion: &'a mut Congestion,
    pub timers: &'a mut Timers,
    pub counters: &'a mut Counters,
}

#[derive(Default)]
pub struct LossRecovery {
    phase: Phase,
    /// RecoveryPoint (RFC 6675): recovery ends when SND.UNA reaches this.
    recovery_point: Seq,
    /// SND.NXT at the last retransmission timeout. Until SND.UNA has passed it, duplicate ACKs may
    /// be caused by our own retransmissions, and do not start fast recovery (RFC 6582 §4).
    timeout_point: Seq,
    scoreboard: Scoreboard,
    rack: Rack,
    dup_acks: DupAcks,
    tlp: TailLossProbe,
    /// What is needed to undo the last reduction of the window. It is boxed, because most
    /// connections never need it.
    undo: Option<Box<Undo>>,
}

impl LossRecovery {
    pub fn scoreboard(&self) -> &Scoreboard {
        &self.scoreboard
    }

    /// RFC 6675's "pipe": the bytes that are thought to be in the network. Without SACK, the
    /// scoreboard cannot tell which segments have arrived beyond a gap, so their number is
    /// estimated from duplicate ACKs.
    pub fn pipe(&self, mss: usize) -> usize {
        (self.scoreboard.pipe()).saturating_sub(self.dup_acks.delivered(mss))
    }

    fn in_recovery(&self) -> bool {
        !matches!(self.phase, Phase::Open)
    }

    fn in_fast_recovery(&self) -> bool {
        matches!(self.phase, Phase::FastRecovery(_))
    }

    // Sending.

    /// The first segment that is lost and not yet retransmitted.
    pub fn first_lost(&mut self) -> Option<Range<Seq>> {
        self.scoreboard.first_lost()
    }

    pub fn on_sent(&mut self, now: Instant, range: Range<Seq>, is_retransmission: bool) {
        if let Phase::FastRecovery(prr) = &mut self.phase {
            prr.on_sent(range.end - range.start);
        }
        if !is_retransmission {
            return self.scoreboard.on_sent(now, range);
        }
        if self.in_recovery()
            && let Some(undo) = &mut self.undo
        {
            undo.on_retransmit(now, range.clone());
        }
        self.scoreboard.on_retransmitted(now, range);
    }

    /// PTO (RFC 8985 §7.2): how long to wait before a tail loss probe, if one is allowed. The
    /// caller checks that the peer uses SACK.
    ///
    /// Unlike the RFC, we also probe in fast recovery. If a retransmission or its ACK is the last
    /// packet in flight and is lost, the probe saves a timeout at the cost of one segment.
    pub fn probe_timeout(&self, rtt: &RttEstimator, timers: &Timers) -> Option<Duration> {
        let allowed = !matches!(self.phase, Phase::RtoRecovery)
            && !self.scoreboard.is_reneged()
            && timers.deadline(Timer::Reorder).is_none();
        // A peer may delay its ACK for a single segment, while it waits for a second one.
        let ack_may_be_delayed = !self.in_recovery() && self.scoreboard.len() == 1;
        allowed.then(|| self.tlp.timeout(rtt, ack_may_be_delayed))?
    }

    /// Records a tail loss probe. `retransmitted_end` is the sequence number after the probe, if
    /// the probe was a retransmission.
    pub fn on_probe_sent(&mut self, retransmitted_end: Option<Seq>) {
        // In recovery the window is already reduced, so there is no need to learn whether the probe
        // repaired a loss.
        (self.tlp).on_sent(retransmitted_end.filter(|_| !self.in_recovery()));
    }

    // ACKs.

    /// The first step for each ACK: records the segments that it acknowledges or SACKs. Returns
    /// `None` if the ACK needs no second step, because nothing was outstanding and the ACK has no
    /// SACK blocks.
    ///
    /// The caller has already advanced SND.UNA from `old_una`. `is_duplicate` says whether this is
    /// a duplicate ACK (RFC 5681 §2).
    pub fn record_ack(
        &mut self,
        cx: &RecoveryContext,
        segment: &Segment,
        old_una: Seq,
        is_duplicate: bool,
    ) -> Option<Delivery> {
        let has_sack_blocks = !segment.header.options.sack.is_empty();
        if self.scoreboard.is_empty() && !has_sack_blocks {
            self.tlp.on_ack_while_idle(segment);
            return None;
        }
        let mut delivery = Delivery {
            old_una,
            is_duplicate,
            ..Delivery::default()
        };
        let mut covers_retransmission = false;
        let mut on_delivered = |sent: &SentSegment, cumulative: bool| {
            let rtt = cx.now - sent.sent_at();
            delivery.bytes += sent.len();
            if sent.is_retransmitted() {
                covers_retransmission |= cumulative;
            } else {
                delivery.rtt = delivery.rtt.or(Some(rtt));
            }
            // RFC 8985 §6.2: the ACK may be for an earlier copy if the ACK came less than the
            // minimum RTT after the retransmission, or if it echoes an earlier timestamp. An ACK
            // that only SACKs always echoes an old timestamp, so the second test applies only to
            // cumulative ACKs.
            let ambiguous = sent.is_retransmitted()
                && (rtt < cx.rtt.min()
                    || (cumulative && cx.timestamps.echoes_before(sent.sent_at(), segment.header)));
            self.rack.on_delivered(cx.now, sent, ambiguous);
        };
        (self.scoreboard).acknowledge(segment.ack, |sent| on_delivered(sent, true));
        if cx.sack && has_sack_blocks {
            let (blocks, dsack) = segment.sack_blocks(cx.sender.nxt());
            (self.scoreboard).sack(blocks, |sent| on_delivered(sent, false));
            delivery.dsack = dsack;
        }
        // Karn's rule: a retransmitted segment cannot be timed. Nor can the segments after it,
        // whose cumulative ACK had to wait for the retransmission. The echoed timestamp is still
        // valid (RFC 7323 §4.1).
        if covers_retransmission {
            delivery.rtt = cx.timestamps.round_trip(cx.now, segment.header);
        }
        Some(delivery)
    }

    /// The second step for each ACK, after the RTT estimate is updated: detects losses, and starts,
    /// ends or undoes recovery.
    ///
    /// Returns how many delivered bytes count towards growing the congestion window, or `None` if
    /// the ACK belongs to fast recovery, where proportional rate reduction (PRR) has set the
    /// window.
    pub fn on_ack(
        &mut self,
        cx: &mut RecoveryContext,
        segment: &Segment,
        delivery: &Delivery,
    ) -> Option<usize> {
        let una = cx.sender.una();
        let delivered = match cx.sack {
            true => delivery.bytes,
            false => self.count_dup_acks(delivery, cx.mss),
        };
        // RFC 8985 §7.3: wait for an RTT sample between probes. A retransmitted segment cannot be
        // timed. So if each segment in turn were retransmitted by a probe, we would never notice
        // that the RTT had grown. In recovery, any newly delivered data allows the next probe.
        if delivery.rtt.is_some() || (delivered > 0 && self.in_recovery()) {
            self.tlp.allow_next();
        }
        if delivery.dsack.is_some() {
            self.rack.on_dsack(una, cx.sender.nxt());
        }
        // `tlp.on_ack` returns whether a probe has repaired a loss. Such a loss was real, so it
        // reduces the window, and an undo of an earlier recovery must not restore the window
        // afterwards.
        if self.tlp.on_ack(segment, delivery) {
            self.undo = None;
            (cx.congestion).on_repaired_loss(cx.sender.flight_size(), cx.mss);
        }
        let was_fast_recovery = self.in_fast_recovery();
        if self.detect_spurious_recovery(cx, segment, delivery) {
            self.undo_recovery(cx);
        } else if self.in_recovery() && una >= self.recovery_point {
            self.end_recovery(cx);
        }

        let advanced = una > delivery.old_una;
        let lost = match cx.sack {
            true => self.detect_loss_by_rack(cx),
            false => self.detect_loss_by_dup_acks(una, advanced),
        };
        self.run_fast_recovery(cx, lost, delivered);
        // The peer seems to have discarded data that it had SACKed. Retransmit soon.
        if advanced && self.scoreboard.is_reneged() {
            let delay = MIN_RENEGING_DELAY.max(cx.rtt.smoothed().unwrap_or_default() / 2);
            cx.timers.set(Timer::Retransmit, Some(cx.now + delay));
        }

        if was_fast_recovery || self.in_fast_recovery() {
            return None;
        }
        // An ACK that only SACKs, without advancing SND.UNA, suggests a loss. It does not grow the
        // window unless the path is known to reorder.
        let may_grow = advanced || self.rack.has_seen_reordering();
        Some(if may_grow { delivered } else { 0 })
    }

    // Timers and other events.

    /// Runs RACK's loss detection again, because the time that RACK allows for a missing segment to
    /// arrive out of order has passed.
    pub fn on_reorder_timeout(&mut self, cx: &mut RecoveryContext) {
        if self.detect_loss_by_rack(cx) {
            // PRR allows sending in proportion to the data delivered, but no ACK has arrived now.
            // So count one segment, for the SACK that started this timer. `true` says that a loss
            // has been detected.
            self.run_fast_recovery(cx, true, cx.mss);
        }
    }

    /// Marks everything in flight as lost, and restarts from a window of one segment
    /// (RFC 6298 §5.4 to §5.6, and RFC 5681 §3.1).
    pub fn on_retransmit_timeout(&mut self, cx: &mut RecoveryContext) {
        cx.counters.sack_reneges += u64::from(self.scoreboard.is_reneged());
        // A timeout during recovery belongs to the same congestion event, which has already
        // lowered the slow-start threshold.
        if !self.in_recovery() {
            self.lower_ssthresh(cx);
        }
        cx.congestion.on_timeout(cx.mss);
        self.scoreboard.mark_all_lost();
        cx.timers.stop(Timer::Reorder);
        self.phase = Phase::RtoRecovery;
        self.recovery_point = cx.sender.nxt();
        self.timeout_point = cx.sender.nxt();
        self.dup_acks.reset();
    }

    /// Marks everything in flight as lost, so that it is retransmitted, but does not reduce the
    /// congestion window. This is for losses that congestion did not cause.
    pub fn mark_all_lost(&mut self) {
        self.scoreboard.mark_all_lost();
    }

    /// Makes the last reduction of the window final, even if it later proves spurious.
    pub fn forget_undo(&mut self) {
        self.undo = None;
    }

    /// Whether [`LossRecovery::free_spare_memory`] has anything to free.
    pub fn has_spare_memory(&self) -> bool {
        self.scoreboard.has_spare_capacity() || (!self.in_recovery() && self.undo.is_some())
    }

    /// Shrinks the scoreboard, and stops waiting for D-SACKs (reports of duplicate data) that could
    /// undo a recovery which has ended.
    pub fn free_spare_memory(&mut self) {
        self.scoreboard.shrink();
        if !self.in_recovery() {
            self.forget_undo();
        }
    }

    /// Forgets the segments of a connection that has ended.
    pub fn clear_scoreboard(&mut self) {
        self.scoreboard = Scoreboard::default();
    }

    // Detecting loss.

    /// Updates the count of duplicate ACKs, and returns the estimate of DeliveredData that
    /// RFC 6937 §2 gives for a peer without SACK.
    fn count_dup_acks(&mut self, delivery: &Delivery, mss: usize) -> usize {
        let before = self.dup_acks.delivered(mss);
        match self.phase {
            Phase::RtoRecovery => self.dup_acks.reset(),
            Phase::Open if delivery.bytes > 0 => self.dup_acks.reset(),
            _ => self.dup_acks.on_ack(delivery, mss, self.scoreboard.len()),
        }
        (delivery.bytes + self.dup_acks.delivered(mss)).saturating_sub(before)
    }

    /// RFC 6582 §3.2: the oldest segment is lost after the third duplicate ACK, or after a partial
    /// ACK in fast recovery. Returns whether that is the case. `advanced` says that the ACK has
    /// moved SND.UNA, to `una`.
    fn detect_loss_by_dup_acks(&mut self, una: Seq, advanced: bool) -> bool {
        let lost = match self.phase {
            Phase::Open => self.dup_acks.reached_threshold() && una > self.timeout_point,
            Phase::FastRecovery(_) => advanced,
            Phase::RtoRecovery => false,
        };
        if lost {
            self.scoreboard.mark_first_lost();
        }
        lost
    }

    /// Returns whether RACK marked any segment as lost.
    fn detect_loss_by_rack(&mut self, cx: &mut RecoveryContext) -> bool {
        let in_recovery = self.in_recovery();
        let detection = (self.rack).detect_loss(cx.now, &mut self.scoreboard, cx.rtt, in_recovery);
        cx.timers.set(Timer::Reorder, detection.recheck_at);
        detection.lost
    }

    // Starting and ending recovery.

    /// Starts fast recovery at the first loss. While fast recovery lasts, sets the window by PRR.
    /// `lost` says that a loss has just been detected, and `delivered` is the number of bytes newly
    /// delivered.
    fn run_fast_recovery(&mut self, cx: &mut RecoveryContext, lost: bool, delivered: usize) {
        if lost && !self.in_recovery() {
            cx.counters.fast_recoveries += 1;
            self.lower_ssthresh(cx);
            self.phase = Phase::FastRecovery(Prr::new(cx.sender.flight_size()));
            self.recovery_point = cx.sender.nxt();
        }
        let pipe = self.pipe(cx.mss);
        if let Phase::FastRecovery(prr) = &mut self.phase
            && (lost || delivered > 0)
        {
            let sndcnt = prr.on_delivered(delivered, pipe, cx.congestion.ssthresh(), cx.mss);
            cx.congestion.set_recovery_window(pipe + sndcnt);
            cx.timers.stop(Timer::LossProbe);
        }
    }

    /// Starts a congestion event, and saves what is needed to undo it.
    fn lower_ssthresh(&mut self, cx: &mut RecoveryContext) {
        self.undo = Some(Box::new(Undo::new(cx.congestion.checkpoint())));
        self.tlp.forget_retransmission();
        cx.congestion.on_loss(cx.sender.flight_size(), cx.mss);
    }

    fn end_recovery(&mut self, cx: &mut RecoveryContext) {
        if self.in_fast_recovery() {
            cx.congestion.on_fast_recovery_end();
        }
        self.phase = Phase::Open;
        self.dup_acks.reset();
        self.rack.on_recovery_end();
    }

    /// Returns whether this ACK proves that the last recovery repaired no real loss.
    fn detect_spurious_recovery(
        &mut self,
        cx: &RecoveryContext,
        segment: &Segment,
        delivery: &Delivery,
    ) -> bool {
        let Some(undo) = &mut self.undo else {
            return false;
        };
        if let Some(duplicate) = &delivery.dsack {
            undo.on_dsack(duplicate);
        }
        // RFC 3522: an echoed timestamp from before the retransmission shows that the original
        // arrived. That proves a timeout spurious. It proves a fast recovery spurious only if no
        // other retransmission was sent, because other segments may really be lost.
        let original_arrived = undo
            .first_retransmitted_at(delivery.old_una..cx.sender.una())
            .is_some_and(|time| cx.timestamps.echoes_before(time, segment.header));
        match self.phase {
            Phase::RtoRecovery if original_arrived => true,
            // Some segments still wait to be retransmitted, so the evidence is incomplete.
            _ if self.scoreboard.has_losses() => false,
            _ => undo.all_were_duplicates() || (original_arrived && undo.retransmissions() == 1),
        }
    }

    fn undo_recovery(&mut self, cx: &mut RecoveryContext) {
        let Some(undo) = self.undo.take() else {
            return;
        };
        cx.counters.undos += 1;
        // A spurious fast recovery means reordering. A spurious timeout only means delay.
        // `recovery_point` equals `timeout_point` if a timeout began the last recovery, or
        // happened during it.
        if self.recovery_point != self.timeout_point {
            self.rack.on_reordering();
        }
        cx.congestion.undo(undo.checkpoint());
        self.scoreboard.unmark_lost();
        self.phase = Phase::Open;
        self.dup_acks.reset();
    }
}
