//! Opening a connection: the states SYN-SENT and SYN-RECEIVED (RFC 9293 §3.5).

use super::{Connection, Context, Pending};
use crate::drops::DropReason;
use crate::tcp::State;
use crate::tcp::buffer::BufferPool;
use crate::tcp::handshake::PeerSyn;
use crate::tcp::segment::Segment;
use crate::tcp::seq::Seq;
use crate::tcp::timers::Timer;
use crate::wire::tcp::{Flags, Header};
use crate::{Error, Instant};

impl Connection {
    /// Adopts the sequence number and options of the peer's SYN, and enters SYN-RECEIVED.
    pub fn on_peer_syn(&mut self, now: Instant, syn: &PeerSyn) {
        self.state = State::SynReceived;
        self.last_received = now;
        self.sack = syn.sack_permitted;
        self.mss.set_peer(syn.mss);
        self.timestamps.negotiate(now, syn.timestamp);
        self.sender.set_window_shift(syn.shift);
        (self.receiver).on_syn(Seq::initial(syn.seq), syn.shift.is_some());
    }

    /// Stores data that came in a SYN. No program sees it before the handshake is complete.
    pub fn store_syn_data(&mut self, pool: &mut BufferPool, data: &[u8]) {
        self.receiver.store_syn_data(pool, data);
    }

    /// Records that our SYN has been sent. The listener also calls this on a connection that it
    /// rebuilds from a SYN cookie, because the SYN-ACK was sent before that connection existed.
    pub fn mark_syn_sent(&mut self) {
        self.sender.on_syn_sent();
        self.pending.remove(Pending::SYN);
    }

    /// RFC 9293 §3.10.7.3.
    pub(super) fn on_segment_in_syn_sent(
        &mut self,
        cx: &mut Context,
        header: &Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        let mut segment = Segment::new(header, data, Seq::initial(header.seq), self.sender.una());
        let has_ack = segment.has(Flags::ACK);
        if has_ack {
            self.check_handshake_ack(&segment)?;
        }
        if segment.has(Flags::RST) && has_ack {
            self.enter_closed(cx.pool, cx.counters, Some(Error::Refused));
            return Ok(());
        } else if segment.has(Flags::RST) || !segment.has(Flags::SYN) {
            return Err(DropReason::TcpExpectedSyn);
        }
        self.on_peer_syn(cx.now, &PeerSyn::new(self.flow, header));
        if has_ack {
            segment.strip_syn();
            self.establish(cx, &segment);
            self.pending |= Pending::ACK;
            return self.on_data(cx, &segment);
        }
        // A simultaneous open: both ends sent a SYN.
        self.store_syn_data(cx.pool, data);
        self.pending |= Pending::SYN;
        Ok(())
    }

    /// Checks that a segment with the ACK flag acknowledges our SYN.
    pub(super) fn check_handshake_ack(&self, segment: &Segment) -> Result<(), DropReason> {
        match self.sender.is_new_ack(segment.ack) {
            true => Ok(()),
            false => Err(DropReason::TcpBadHandshakeAck {
                ack: segment.ack.wire(),
                expected: (self.sender.iss() + 1).wire(),
            }),
        }
    }

    /// Enters ESTABLISHED. `segment` is the one that acknowledges our SYN.
    pub(super) fn establish(&mut self, cx: &mut Context, segment: &Segment) {
        self.state = State::Established;
        self.handshake.complete();
        self.has_event = true;
        self.soft_error = None;
        self.pending.remove(Pending::SYN);
        self.timers.stop(Timer::Retransmit);
        self.timers.stop(Timer::GiveUp);
        self.sender.on_syn_acknowledged();
        self.update_send_window(segment);

        // If the SYN was retransmitted, only an echoed timestamp tells which copy was answered.
        let sample = (self.handshake.rtt_sample(cx.now))
            .or_else(|| self.timestamps.round_trip(cx.now, segment.header));
        match sample {
            Some(rtt) => self.rtt.sample(cx.now, rtt),
            None => self.rtt.on_handshake_without_sample(),
        }
        let is_congested = self.handshake.suggests_congestion();
        (self.congestion).on_established(self.mss(), &self.rtt, is_congested);
        // The program may have shut down its sending side during the handshake.
        if self.sender.is_fin_queued() {
            self.state = State::FinWait1;
        }
    }
}
