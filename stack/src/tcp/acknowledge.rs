//! What an acceptable ACK tells the sender: the window, what has arrived, and how long it took.

use std::ops::Range;
use std::time::Duration;

use super::Context;
use super::connection::{Connection, Due};
use super::recovery::scoreboard::Sent;
use super::segment::Segment;
use super::seq::Seq;
use super::timers::Timer;

/// The news in one ACK.
#[derive(Default)]
pub struct Delivery {
    /// SND.UNA before it.
    pub old_una: Seq,
    /// DeliveredData (RFC 6937): bytes not known to have arrived until now.
    pub bytes: usize,
    /// A duplicate ACK, as RFC 5681 §2 defines it.
    pub is_duplicate: bool,
    pub dsack: Option<Range<Seq>>,
    /// The round trip that it measures.
    pub rtt: Option<Duration>,
}

impl Connection {
    /// RFC 9293 §3.4: it acknowledges something that was sent, and was not acknowledged before.
    pub fn is_new_ack(&self, segment: &Segment) -> bool {
        self.snd.una < segment.ack && segment.ack <= self.snd.nxt
    }

    pub fn on_ack(&mut self, cx: &mut Context, segment: &Segment) {
        let old_una = self.snd.una;
        let advances = segment.ack > old_una;
        let is_duplicate = segment.ack == old_una
            && segment.len() == 0
            && self.snd.flight() > 0
            && segment.window(self.snd.shift) == self.snd.wnd;
        if advances {
            self.advance_una(cx, segment.ack);
        }
        if advances || (segment.ack == old_una && segment.seq >= self.snd.wl1) {
            self.update_send_window(segment);
        }
        // RFC 9293 §3.8.6.1: a peer that answers may keep its window shut for as long as it likes,
        // unless the program has set a limit or is no longer there to care.
        if self.snd.wnd == 0 && !self.owner.is_gone() && self.options.user_timeout().is_none() {
            self.timers.stop(Timer::GiveUp);
        }
        if self.scoreboard.is_empty() && segment.header.options.sack.is_empty() {
            self.on_ack_while_idle(segment);
            return;
        }

        let delivery = Delivery {
            old_una,
            is_duplicate,
            ..self.update_scoreboard(cx, segment)
        };
        if let Some(rtt) = delivery.rtt {
            self.rtt.sample(cx.now, rtt);
        }
        self.recover(cx, segment, &delivery);

        if advances {
            // A third of the buffer is worth waking the program for.
            self.news |= self.send_room(cx.pool) >= self.snd.buffer.len() / 2;
            if self.snd.closed && self.snd.all_acknowledged() {
                self.on_fin_acknowledged(cx);
            }
        }
    }

    pub fn update_send_window(&mut self, segment: &Segment) {
        let window = segment.window(self.snd.shift);
        if self.snd.wnd == 0 && window > 0 {
            self.timers.stop_persisting();
        }
        self.snd.wnd = window;
        self.snd.max_wnd = self.snd.max_wnd.max(window);
        // A segment beyond a gap must not make the updates that follow it look old.
        self.snd.wl1 = segment.seq.min(self.rcv.nxt());
    }

    fn advance_una(&mut self, cx: &mut Context, ack: Seq) {
        let data = ack.min(self.snd.end) - self.snd.una;
        self.snd.buffer.consume(cx.pool, data);
        self.snd.una = ack;
        self.soft_error = None;
        self.due.remove(Due::LOSS_PROBE);
        // RFC 6298 §5.3. Those that are still needed start afresh on the connection's next turn.
        for timer in [Timer::Retransmit, Timer::LossProbe, Timer::GiveUp] {
            self.timers.stop(timer);
        }
    }

    fn update_scoreboard(&mut self, cx: &Context, segment: &Segment) -> Delivery {
        let mut delivery = Delivery::default();
        let mut covers_retransmission = false;
        let mut on_delivered = |sent: &Sent, cumulative: bool| {
            let rtt = cx.now - sent.at;
            delivery.bytes += sent.len();
            if sent.retransmitted {
                covers_retransmission |= cumulative;
            } else {
                delivery.rtt = delivery.rtt.or(Some(rtt));
            }
            // RFC 8985 §6.2. The echo in an ACK that only SACKs is always old, and is no evidence.
            let ambiguous = sent.retransmitted
                && (rtt < self.rtt.min()
                    || (cumulative && self.timestamps.echoes_before(sent.at, segment.header)));
            self.rack.on_delivered(cx.now, sent, ambiguous);
        };
        self.scoreboard
            .acknowledge(segment.ack, |sent| on_delivered(sent, true));
        if self.sack && !segment.header.options.sack.is_empty() {
            let (blocks, dsack) = segment.sack(self.snd.nxt);
            self.scoreboard
                .sack(blocks, |sent| on_delivered(sent, false));
            delivery.dsack = dsack;
        }
        // Karn's rule. An ACK that a retransmission released says nothing of the segments that
        // waited behind it either, but its timestamp is good (RFC 7323 §4.1).
        if covers_retransmission {
            delivery.rtt = self.timestamps.round_trip(cx.now, segment.header);
        }
        delivery
    }
}
