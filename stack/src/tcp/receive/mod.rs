//! A segment arrives for a connection: the checks of RFC 9293 §3.10.7.4, in their order.

pub mod delayed_ack;
pub mod reassembly;
pub mod window;

use crate::Error;
use crate::tcp::connection::{Connection, Due};
use crate::tcp::receive::delayed_ack::{ACK_DELAY, Urgency};
use crate::tcp::segment::Segment;
use crate::tcp::timers::Timer;
use crate::tcp::{Context, State};
use crate::wire::tcp::{Flags, Header};

/// RFC 5961 §7: the answers to doubtful segments. Each connection has its own ration, since a shared
/// one would let an attacker count the answers that others get.
const CHALLENGES_PER_SECOND: u32 = 10;

/// The segment belongs to no connection that we know, and is answered with a reset.
pub struct Stray;

impl Connection {
    pub fn on_segment(
        &mut self,
        cx: &mut Context,
        header: &Header,
        data: &[u8],
    ) -> Result<(), Stray> {
        self.segments_in += 1;
        if self.state == State::SynSent {
            return self.on_segment_in_syn_sent(cx, header, data);
        }
        let mut segment = Segment::new(header, data, self.rcv.nxt(), self.snd.una);
        if segment.has(Flags::RST) {
            self.on_reset(cx, &segment);
            return Ok(());
        }
        if segment.has(Flags::SYN) && !self.on_syn(cx, &mut segment) {
            return Ok(());
        }
        if !self.is_acceptable(cx, &segment) {
            self.salvage_ack(cx, &segment);
            return Ok(());
        }
        if !segment.has(Flags::ACK) {
            return Ok(());
        }
        if self.state == State::SynReceived {
            if !self.is_new_ack(&segment) {
                cx.counters.unacceptable += 1;
                return Err(Stray);
            }
            self.establish(cx, &segment);
        }
        // RFC 5961 §5.2: an ACK for data never sent, or sent long ago, marks a blind injection.
        let never_sent = segment.ack <= self.snd.iss || segment.ack > self.snd.nxt;
        if never_sent || segment.ack + self.snd.max_wnd < self.snd.una {
            cx.counters.unacceptable += 1;
            self.challenge(cx);
            return Ok(());
        }

        self.last_heard = cx.now;
        self.timers.keep_alives = 0;
        if segment.seq <= self.last_ack_sent {
            self.timestamps.record(cx.now, header);
        }
        self.on_ack(cx, &segment);
        // The urgent pointer is ignored, which leaves urgent data in line.
        if self.state != State::Closed {
            self.on_text(cx, &segment);
        }
        Ok(())
    }

    /// The sequence and timestamp checks. A segment that fails gets whatever answer it is owed.
    fn is_acceptable(&mut self, cx: &mut Context, segment: &Segment) -> bool {
        let stale = self.timestamps.is_stale(cx.now, segment.header);
        let inside = self.is_in_window(segment);
        match (stale, inside) {
            (false, true) => return true,
            (true, _) => cx.counters.paws_drops += 1,
            (false, false) => cx.counters.unacceptable += 1,
        }
        if segment.len() > 0 {
            let old = segment.seq..segment.end().min(self.rcv.nxt());
            self.dsack = Some(old).filter(|old| !old.is_empty());
            self.due |= Due::ACK_AT_ONCE;
        } else if !(stale && inside) {
            // What is left out is a bare ACK that was overtaken, which needs no answer.
            self.challenge(cx);
        }
        false
    }

    /// Both edges count as inside, so that ACKs get through a closed window and crossing
    /// retransmissions do not answer each other for ever (RFC 9293 §A.2).
    fn is_in_window(&self, segment: &Segment) -> bool {
        // A FIN or a probe's byte at the edge puts the peer's later ACKs one past it.
        let last = self.window.furthest() + usize::from(segment.len() == 0);
        segment.end() >= self.last_ack_sent && segment.seq <= last
    }

    /// Takes a new ACK from a segment that is only a little too old. A peer that thinks our window
    /// has shrunk puts an old sequence number on all its ACKs. If we thought the same of it, and
    /// each dropped the other's, neither would ever learn better.
    fn salvage_ack(&mut self, cx: &mut Context, segment: &Segment) {
        let nxt = self.rcv.nxt();
        if self.handshake.complete
            && segment.has(Flags::ACK)
            && self.is_new_ack(segment)
            && (segment.seq..=segment.seq + cx.pool.largest()).contains(&nxt)
            && !self.timestamps.is_stale(cx.now, segment.header)
        {
            self.last_heard = cx.now;
            self.on_ack(cx, segment);
        }
    }

    fn on_reset(&mut self, cx: &mut Context, segment: &Segment) {
        let nxt = self.rcv.nxt();
        // A peer that aborts just after closing may not count its own FIN.
        if segment.seq == nxt || (self.rcv.is_complete() && segment.seq + 1 == nxt) {
            let all_delivered =
                self.rcv.is_complete() && self.snd.closed && self.snd.una >= self.snd.end;
            let error = match self.state {
                State::SynReceived => Some(Error::Refused),
                _ if all_delivered => None,
                _ => Some(Error::Reset),
            };
            return self.end(cx.pool, cx.counters, error);
        }
        cx.counters.unacceptable += 1;
        // RFC 5961 §3.2: an inexact RST may be a blind guess, so make the peer prove it.
        if self.is_in_window(segment) {
            self.challenge(cx);
        }
    }

    /// Returns whether the rest of the segment is worth a look.
    fn on_syn(&mut self, cx: &mut Context, segment: &mut Segment) -> bool {
        if self.state == State::SynReceived && segment.seq == self.rcv.irs() {
            // With an ACK it ends a simultaneous open. Without, our SYN-ACK was lost.
            if segment.has(Flags::ACK) {
                segment.strip_syn();
                self.due |= Due::ACK;
                return true;
            }
            self.timestamps.record(cx.now, segment.header);
            self.due |= Due::SYN;
        } else if self.is_half_open()
            && (self.rcv.nxt()..self.window.furthest()).contains(&segment.seq)
        {
            self.end(cx.pool, cx.counters, Some(Error::Reset));
        } else {
            // RFC 5961 §4.2: a peer that has really restarted will answer this with a reset.
            cx.counters.unacceptable += 1;
            self.challenge(cx);
        }
        false
    }

    fn challenge(&mut self, cx: &mut Context) {
        if self.challenges.take(cx.now, 1, CHALLENGES_PER_SECOND) {
            cx.counters.challenge_acks += 1;
            self.due |= Due::ACK;
        }
    }

    /// The seventh and eighth steps: data and FIN.
    pub fn on_text(&mut self, cx: &mut Context, segment: &Segment) {
        if segment.len() == 0 {
            return;
        }
        let (nxt, had_gaps) = (self.rcv.nxt(), self.rcv.has_gaps());
        let was_complete = self.rcv.is_complete();
        let brings_data = !segment.data.is_empty() && segment.seq + segment.data.len() > nxt;
        // §3.6.1: nobody will read it, and the peer must not think that somebody has.
        if brings_data && self.owner.is_gone() && !was_complete {
            return self.reset(cx.pool, cx.counters, Error::Reset);
        }

        let fits = segment.data.len().min(self.window.furthest() - segment.seq);
        let whole = fits == segment.data.len();
        let fin = whole && segment.has(Flags::FIN);
        let inserted = self
            .rcv
            .insert(cx.pool, segment.seq, &segment.data[..fits], fin);
        if inserted.overflowed {
            cx.counters.memory_drops += 1;
            self.window.retract(cx.pool, &self.rcv);
        }
        let advanced = self.rcv.nxt() > nxt;
        if advanced {
            self.news = true;
            self.window
                .tune(cx.now, self.rtt.smoothed(), self.rcv.first_unread());
        }
        if segment.seq > nxt {
            cx.counters.out_of_order += 1;
            self.delayed_ack.on_gap();
        }

        // RFC 5681 §4.2: whatever tells the sender about loss goes without delay.
        let urgency = if !advanced || had_gaps || inserted.duplicate.is_some() {
            Urgency::AtOnce
        } else if fin || !whole || inserted.overflowed {
            Urgency::AfterBatch
        } else {
            let nearly_full = self.window.is_nearly_at_limit(self.rcv.nxt(), self.mss());
            match self.delayed_ack.on_data(cx.now) {
                Urgency::Delayed if nearly_full => Urgency::AfterBatch,
                urgency => urgency,
            }
        };
        self.dsack = inserted.duplicate.or(self.dsack.take());
        match urgency {
            Urgency::AtOnce => self.due |= Due::ACK_AT_ONCE,
            Urgency::AfterBatch => self.due |= Due::ACK,
            Urgency::Delayed => self.timers.start(Timer::DelayedAck, cx.now + ACK_DELAY),
        }
        if self.rcv.is_complete() && (fin || !was_complete) {
            self.on_fin();
        }
    }
}
