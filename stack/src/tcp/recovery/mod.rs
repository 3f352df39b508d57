//! Loss recovery: when to believe in a loss, what it costs, and when to take that back.
//!
//! The scoreboard says what is lost and the congestion window how much may be in flight, so the
//! sending code is the same in every phase. With SACK, RACK finds the losses. Without it,
//! duplicate ACKs do (RFC 6582).

pub mod prr;
pub mod rack;
pub mod scoreboard;
pub mod undo;

use std::ops::Range;
use std::time::Duration;

use crate::Instant;
use crate::tcp::Context;
use crate::tcp::acknowledge::Delivery;
use crate::tcp::congestion::Ack;
use crate::tcp::connection::Connection;
use crate::tcp::recovery::prr::Prr;
use crate::tcp::recovery::rack::DUP_THRESH;
use crate::tcp::recovery::undo::Undo;
use crate::tcp::rtt::MIN_MARGIN;
use crate::tcp::segment::Segment;
use crate::tcp::seq::Seq;
use crate::tcp::timers::Timer;

/// Allows for a timer or a peer that is a little late, when the round trip is tiny.
const PROBE_SLACK: Duration = Duration::from_millis(2);
/// The least wait for a peer that seems to have taken back a SACK to correct itself.
const RENEGE_GRACE: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, Default)]
enum Phase {
    /// Nothing is known to be lost.
    #[default]
    Open,
    /// ACKs have shown a loss.
    Fast(Prr),
    /// The retransmission timer has expired.
    Timeout,
}

#[derive(Default)]
pub struct Recovery {
    phase: Phase,
    /// RecoveryPoint: the phase ends when this is acknowledged.
    point: Seq,
    /// SND.NXT at the last timeout. Duplicate ACKs up to it may be our own doing (RFC 6582 §4).
    timeout_point: Seq,
    /// Without SACK, each of these stands for one segment that has left the network.
    dup_acks: usize,
    /// TLP.end_seq, for a probe that was a retransmission.
    probe_end: Option<Seq>,
    /// A probe has gone, and the next must wait for news.
    probed: bool,
    undo: Option<Box<Undo>>,
}

impl Recovery {
    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open)
    }

    pub fn on_sent(&mut self, now: Instant, range: &Range<Seq>, again: bool) {
        if let Phase::Fast(prr) = &mut self.phase {
            prr.on_sent(range.end - range.start);
        }
        if again
            && !self.is_open()
            && let Some(undo) = &mut self.undo
        {
            undo.on_retransmit(now, range.clone());
        }
    }

    pub fn on_probe_sent(&mut self, retransmitted_to: Option<Seq>) {
        self.probed = true;
        self.probe_end = retransmitted_to.filter(|_| self.is_open());
    }

    pub fn has_slack(&self) -> bool {
        self.is_open() && self.undo.is_some()
    }

    /// Stops waiting for evidence about a recovery that is over.
    pub fn shrink(&mut self) {
        if self.is_open() {
            self.forget_undo();
        }
    }

    pub fn forget_undo(&mut self) {
        self.undo = None;
    }
}

impl Connection {
    /// The bytes thought to be in the network.
    pub fn pipe(&self) -> usize {
        self.scoreboard
            .pipe()
            .saturating_sub(self.recovery.dup_acks * self.mss())
    }

    /// Acts on the news in one ACK.
    pub fn recover(&mut self, cx: &mut Context, segment: &Segment, delivery: &Delivery) {
        let delivered = match self.sack {
            true => delivery.bytes,
            false => self.count_duplicates(delivery),
        };
        // RFC 8985 §7.3: probes must leave some segment to be timed, or a longer path goes unseen.
        if delivery.rtt.is_some() || (delivered > 0 && !self.recovery.is_open()) {
            self.recovery.probed = false;
        }
        if delivery.dsack.is_some() {
            self.rack.on_dsack(self.snd.una, self.snd.nxt);
        }
        self.judge_probe(segment, delivery);
        let was_fast = matches!(self.recovery.phase, Phase::Fast(_));
        if self.was_needless(segment, delivery) {
            self.undo(cx);
        } else if !self.recovery.is_open() && self.snd.una >= self.recovery.point {
            self.end_recovery();
        }

        let advanced = self.snd.una > delivery.old_una;
        let lost = match self.sack {
            true => self.detect_loss_by_time(cx.now),
            false => self.detect_loss_by_count(advanced),
        };
        self.respond(cx, lost, delivered);
        let is_fast = was_fast || matches!(self.recovery.phase, Phase::Fast(_));
        // Only a window that was in use has shown that the path can bear it.
        if !is_fast
            && (advanced || self.rack.reordering_seen)
            && delivery.old_una < self.snd.cwnd_used_to
            && !self.has_filled_slow_route(delivery.rtt)
        {
            self.congestion.on_ack(Ack {
                now: cx.now,
                bytes: delivered,
                mss: self.mss(),
                rtt: self.rtt.smoothed().unwrap_or_default(),
            });
        }
        if !is_fast && cx.short_rtt_clamp {
            self.share_near_path(cx.census.near_bulk_senders);
        }
        if advanced && self.scoreboard.is_reneged() {
            let grace = RENEGE_GRACE.max(self.rtt.smoothed().unwrap_or_default() / 2);
            self.timers.set(Timer::Retransmit, Some(cx.now + grace));
        }
    }

    /// With nothing outstanding, all that an ACK can tell is that a probe arrived as a duplicate.
    pub fn on_ack_while_idle(&mut self, segment: &Segment) {
        if segment.len() == 0 && self.recovery.probe_end == Some(segment.ack) {
            self.recovery.probe_end = None;
        }
    }

    pub fn on_reorder_timeout(&mut self, cx: &mut Context) {
        if self.detect_loss_by_time(cx.now) {
            // The SACK that set this timer was for a segment that has left the network.
            self.respond(cx, true, self.mss());
        }
    }

    /// RFC 6298 §5.4 to §5.6, and RFC 5681 §3.1.
    pub fn on_retransmit_timeout(&mut self, cx: &mut Context) {
        cx.counters.sack_reneges += u64::from(self.scoreboard.is_reneged());
        // One congestion event lowers the threshold once, however it ends.
        if self.recovery.is_open() {
            self.reduce();
        }
        self.congestion.on_timeout(self.mss());
        self.scoreboard.mark_all_lost();
        self.timers.stop(Timer::Reorder);
        self.recovery.phase = Phase::Timeout;
        self.recovery.point = self.snd.nxt;
        self.recovery.timeout_point = self.snd.nxt;
        self.recovery.dup_acks = 0;
    }

    /// RFC 8985 §7.2: how long a silence calls for a tail loss probe, if one may be sent.
    ///
    /// Unlike the RFC we probe in fast recovery too. When a retransmission or its ACK is the last
    /// thing in flight and is lost, that saves a timeout, at the cost of one segment.
    pub fn probe_timeout(&self) -> Option<Duration> {
        let recovery = &self.recovery;
        let allowed = self.sack
            && !matches!(recovery.phase, Phase::Timeout)
            && !recovery.probed
            && recovery.probe_end.is_none()
            && !self.scoreboard.is_reneged()
            && !self.timers.is_running(Timer::Reorder);
        let rtt = self.rtt.smoothed().filter(|_| allowed)?;
        let ack_may_be_delayed = recovery.is_open() && self.scoreboard.len() == 1;
        let slack = if ack_may_be_delayed {
            MIN_MARGIN
        } else {
            PROBE_SLACK
        };
        Some((rtt * 2 + slack).max(self.rtt.floor.unwrap_or_default()))
    }

    /// Estimates DeliveredData without SACK (RFC 6937 §2).
    fn count_duplicates(&mut self, delivery: &Delivery) -> usize {
        let (mss, before) = (self.mss(), self.recovery.dup_acks);
        let now = match self.recovery.phase {
            Phase::Timeout => 0,
            Phase::Open if delivery.bytes > 0 => 0,
            // All but one of the segments that a partial ACK covers were counted as duplicates.
            _ if delivery.bytes > 0 => before.saturating_sub(delivery.bytes.div_ceil(mss) - 1),
            _ => before + usize::from(delivery.is_duplicate),
        };
        // More duplicates than there are segments beyond the gap would be a peer cheating.
        self.recovery.dup_acks = now.min(self.scoreboard.len().saturating_sub(1));
        (delivery.bytes + self.recovery.dup_acks * mss).saturating_sub(before * mss)
    }

    /// RFC 6582 §3.2: the third duplicate ACK, or a partial ACK, points at the next loss.
    fn detect_loss_by_count(&mut self, advanced: bool) -> bool {
        let recovery = &self.recovery;
        let lost = match recovery.phase {
            Phase::Open => recovery.dup_acks >= DUP_THRESH && self.snd.una > recovery.timeout_point,
            Phase::Fast(_) => advanced,
            Phase::Timeout => false,
        };
        if lost {
            self.scoreboard.mark_first_lost();
        }
        lost
    }

    fn detect_loss_by_time(&mut self, now: Instant) -> bool {
        let recovering = !self.recovery.is_open();
        let verdict = self
            .rack
            .detect_loss(now, &mut self.scoreboard, &self.rtt, recovering);
        self.timers.set(Timer::Reorder, verdict.retry_at);
        verdict.lost
    }

    /// Begins fast recovery if need be, and while it lasts sets the window by PRR.
    fn respond(&mut self, cx: &mut Context, lost: bool, delivered: usize) {
        if lost && self.recovery.is_open() {
            cx.counters.fast_recoveries += 1;
            self.reduce();
            self.recovery.phase = Phase::Fast(Prr::new(self.snd.flight()));
            self.recovery.point = self.snd.nxt;
        }
        let (pipe, mss) = (self.pipe(), self.mss());
        if let Phase::Fast(prr) = &mut self.recovery.phase
            && (lost || delivered > 0)
        {
            self.congestion.cwnd = pipe + prr.quota(delivered, pipe, self.congestion.ssthresh, mss);
            self.timers.stop(Timer::LossProbe);
        }
    }

    fn reduce(&mut self) {
        self.recovery.undo = Some(Box::new(Undo::new(self.congestion)));
        self.recovery.probe_end = None;
        self.congestion.on_loss(self.snd.flight(), self.mss());
    }

    fn end_recovery(&mut self) {
        if let Phase::Fast(_) = self.recovery.phase {
            self.congestion.cwnd = self.congestion.ssthresh;
        }
        self.recovery.phase = Phase::Open;
        self.recovery.dup_acks = 0;
        self.rack.on_recovery_end();
    }

    /// RFC 8985 §7.4.2: unless the probe proves a duplicate, it repaired a loss, which has its cost.
    fn judge_probe(&mut self, segment: &Segment, delivery: &Delivery) {
        let Some(end) = self.recovery.probe_end.filter(|&end| segment.ack >= end) else {
            return;
        };
        let reported = delivery
            .dsack
            .as_ref()
            .is_some_and(|duplicate| duplicate.end == end);
        let bare_duplicate = delivery.is_duplicate && segment.header.options.sack.is_empty();
        if reported || bare_duplicate {
            self.recovery.probe_end = None;
        } else if segment.ack > end {
            self.reduce();
            self.recovery.forget_undo();
            self.congestion.cwnd = self.congestion.cwnd.min(self.congestion.ssthresh);
            self.snd.cwnd_used_to = Seq::default();
        }
    }

    fn was_needless(&mut self, segment: &Segment, delivery: &Delivery) -> bool {
        let Some(undo) = &mut self.recovery.undo else {
            return false;
        };
        if let Some(duplicate) = &delivery.dsack {
            undo.on_dsack(duplicate);
        }
        // RFC 3522: the echo shows that the first copy arrived after all. That clears a timeout,
        // but in fast recovery it says nothing of any other segment that was given up for lost.
        let original_arrived = undo
            .first_sent(delivery.old_una..self.snd.una)
            .is_some_and(|sent| self.timestamps.echoes_before(sent, segment.header));
        match self.recovery.phase {
            Phase::Timeout if original_arrived => true,
            _ if self.scoreboard.has_losses() => false,
            _ => undo.all_were_duplicates() || (original_arrived && undo.retransmissions() == 1),
        }
    }

    fn undo(&mut self, cx: &mut Context) {
        let Some(undo) = self.recovery.undo.take() else {
            return;
        };
        cx.counters.undos += 1;
        self.rack.reordering_seen |= self.recovery.point != self.recovery.timeout_point;
        self.congestion.undo(undo.before);
        self.scoreboard.unmark_lost();
        self.recovery.phase = Phase::Open;
        self.recovery.dup_acks = 0;
    }
}
