//! Handles a segment or an ICMP error that arrives for a connection.
//!
//! The checks on a segment follow RFC 9293 §3.10.7.4, with RFC 5961's defences against blind
//! attacks. A *challenge ACK* answers a suspect segment: a real peer reacts to it, while an
//! attacker off the path never sees it.

use super::{Connection, Context, Pending};
use crate::Error;
use crate::drops::DropReason;
use crate::network::{IcmpError, Network};
use crate::tcp::State;
use crate::tcp::buffer::BufferPool;
use crate::tcp::congestion::Ack;
use crate::tcp::receive::{ACK_DELAY, AckTiming};
use crate::tcp::segment::Segment;
use crate::tcp::seq::Seq;
use crate::tcp::timers::Timer;
use crate::wire::tcp::{Flags, Header};

/// RFC 5961 §7. Each connection has its own limit, because a shared limit would let an attacker
/// count the challenge ACKs that other connections send.
const CHALLENGE_ACKS_PER_SECOND: u32 = 10;

impl Connection {
    /// Handles one segment. The only reply sent from here is an immediate ACK. Every other reply
    /// waits for [`Connection::transmit`].
    pub fn on_segment(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
        header: &Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        self.segments_in += 1;
        let old_rcv_nxt = self.receiver.nxt();
        let outcome = match self.state {
            State::SynSent => self.on_segment_in_syn_sent(cx, header, data),
            _ => self.on_segment_in_other_states(cx, header, data),
        };
        if self.pending.contains(Pending::IMMEDIATE_ACK) {
            self.send_immediate_ack(cx, network, old_rcv_nxt);
        }
        outcome
    }

    fn on_segment_in_other_states(
        &mut self,
        cx: &mut Context,
        header: &Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        let mut segment = Segment::new(header, data, self.receiver.nxt(), self.sender.una());
        if segment.has(Flags::RST) {
            return self.on_reset(cx, &segment);
        }
        if segment.has(Flags::SYN) && !self.check_syn(cx, &mut segment)? {
            return Ok(());
        }
        if let Err(reason) = self.check_sequence(cx, &segment) {
            self.use_ack_of_old_segment(cx, &segment);
            return Err(reason);
        }
        if !segment.has(Flags::ACK) {
            return Err(DropReason::TcpNoAckFlag);
        }
        if self.state == State::SynReceived {
            self.check_handshake_ack(&segment)?;
            self.establish(cx, &segment);
        }
        if !self.sender.is_plausible_ack(segment.ack) {
            self.queue_challenge_ack(cx);
            return Err(DropReason::TcpBadAck {
                ack: header.ack,
                una: self.sender.una().wire(),
                nxt: self.sender.nxt().wire(),
            });
        }

        self.last_received = cx.now;
        self.timers.reset_keep_alive_probes();
        if segment.seq <= self.receiver.last_ack_sent() {
            self.timestamps.update_recent(cx.now, header);
        }
        self.on_ack(cx, &segment);
        if segment.has(Flags::URG) {
            self.receiver.on_urgent_pointer(&segment);
        }
        if self.state != State::Closed {
            self.on_data(cx, &segment)?;
        }
        Ok(())
    }

    fn on_reset(&mut self, cx: &mut Context, segment: &Segment) -> Result<(), DropReason> {
        let (nxt, has_fin) = (self.receiver.nxt(), self.receiver.buffer().is_complete());
        // A peer that aborts just after closing might not count its own FIN, so the reset's
        // sequence number may be one too low.
        if segment.seq == nxt || (has_fin && segment.seq + 1 == nxt) {
            let all_delivered = has_fin
                && self.sender.is_fin_queued()
                && self.sender.una() >= self.sender.data_end();
            let error = match self.state {
                State::SynReceived => Some(Error::Refused),
                _ if all_delivered => None,
                _ => Some(Error::Reset),
            };
            self.enter_closed(cx.pool, cx.counters, error);
            return Ok(());
        }
        // RFC 5961 §3.2: a reset that is in the window but not exact may be a blind guess.
        if self.receiver.is_in_window(segment) {
            self.queue_challenge_ack(cx);
        }
        let (seq, window) = (segment.seq.wire(), self.receiver.accepted_window());
        Err(DropReason::TcpBadReset { seq, window })
    }

    /// Handles a SYN that arrives in any state other than SYN-SENT. Returns whether to process the
    /// rest of the segment.
    fn check_syn(&mut self, cx: &mut Context, segment: &mut Segment) -> Result<bool, DropReason> {
        if self.state == State::SynReceived && segment.seq == self.receiver.buffer().irs() {
            // A SYN-ACK completes a simultaneous open. A repeated SYN means that our SYN-ACK was
            // lost.
            if segment.has(Flags::ACK) {
                segment.strip_syn();
                self.pending |= Pending::ACK;
                return Ok(true);
            }
            self.timestamps.update_recent(cx.now, segment.header);
            self.pending |= Pending::SYN;
        } else if self.is_half_open() && self.receiver.window_contains(segment.seq) {
            // A new SYN inside the window aborts a passive open that has not reached the accept
            // queue.
            self.enter_closed(cx.pool, cx.counters, Some(Error::Reset));
        } else {
            // RFC 5961 §4.2: a peer that has really restarted will answer the ACK with a reset.
            self.queue_challenge_ack(cx);
            let (seq, window) = (segment.seq.wire(), self.receiver.accepted_window());
            return Err(DropReason::TcpUnexpectedSyn { seq, window });
        }
        Ok(false)
    }

    /// Checks that the segment is in the window and passes PAWS, the test for an old timestamp. If
    /// not, queues the ACK that the segment calls for.
    fn check_sequence(&mut self, cx: &mut Context, segment: &Segment) -> Result<(), DropReason> {
        let is_stale = self.timestamps.is_stale(cx.now, segment.header);
        let in_window = self.receiver.is_in_window(segment);
        if in_window && !is_stale {
            return Ok(());
        }
        // Answer every rejected segment except a pure ACK that is in the window. Such an ACK failed
        // only PAWS, so it was merely reordered.
        if segment.len() > 0 {
            self.receiver.on_rejected(segment);
            self.pending |= Pending::IMMEDIATE_ACK;
        } else if !in_window {
            self.queue_challenge_ack(cx);
        }
        let (seq, len) = (segment.seq.wire(), segment.data.len());
        let window = self.receiver.accepted_window();
        Err(if is_stale {
            self.timestamps.drop_reason(segment.header)
        } else if segment.seq < self.receiver.nxt() {
            DropReason::TcpBeforeWindow { seq, len, window }
        } else {
            DropReason::TcpBeyondWindow { seq, len, window }
        })
    }

    /// Processes the ACK of a segment that was rejected because its sequence number is too old,
    /// provided that it acknowledges new data. The sequence number may lag RCV.NXT by at most the
    /// size of the largest buffer.
    ///
    /// A peer that thinks our window has shrunk puts an old sequence number on all its ACKs, to
    /// keep them inside that smaller window. If both ends thought so and dropped each other's ACKs,
    /// the connection would deadlock.
    fn use_ack_of_old_segment(&mut self, cx: &mut Context, segment: &Segment) {
        if self.handshake.is_complete()
            && segment.has(Flags::ACK)
            && self.sender.is_new_ack(segment.ack)
            && (segment.seq..=segment.seq + cx.pool.max_buffer()).contains(&self.receiver.nxt())
            && !self.timestamps.is_stale(cx.now, segment.header)
        {
            self.last_received = cx.now;
            self.on_ack(cx, segment);
        }
    }

    fn queue_challenge_ack(&mut self, cx: &mut Context) {
        if (self.challenge_ack_limiter).take(cx.now, 1, CHALLENGE_ACKS_PER_SECOND) {
            cx.counters.challenge_acks += 1;
            self.pending |= Pending::ACK;
        }
    }

    /// Processes the ACK number, the window and the SACK blocks of an acceptable segment.
    fn on_ack(&mut self, cx: &mut Context, segment: &Segment) {
        let old_una = self.sender.una();
        let advances = segment.ack > old_una;
        let is_duplicate = self.sender.is_duplicate_ack(segment);
        let is_window_update = self.sender.is_window_update(segment);
        let old_window_end = self.sender.window_end();
        if advances {
            self.advance_una(cx, segment.ack);
        }
        if is_window_update {
            self.update_send_window(segment);
        }
        if self.sender.wnd() == 0 {
            // The peer may not read again for a long time, so free the send buffer's spare memory.
            self.sender.shrink_buffer(cx.pool);
        }
        // RFC 9293 §3.8.6.1: a peer that answers our probes may keep its window at zero for ever.
        // So stop the `GiveUp` timer, unless the program has set a user timeout or has closed its
        // socket, or the connection has not reached the accept queue.
        if self.sender.wnd() == 0
            && !self.is_half_open()
            && !self.owner.is_orphan()
            && self.options.user_timeout().is_none()
        {
            self.timers.stop(Timer::GiveUp);
        }

        self.update_congestion_state(cx, segment, old_una, is_duplicate);

        if advances || (self.sender.window_end() > old_window_end && self.sender.buffered() > 0) {
            self.has_event |= self.should_wake_writer(cx.pool);
        }
        if advances && self.sender.is_fin_queued() && self.sender.all_acknowledged() {
            self.on_fin_acknowledged(cx);
        }
    }

    /// Passes an ACK to loss recovery, the RTT estimator and congestion control.
    fn update_congestion_state(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
        old_una: Seq,
        is_duplicate: bool,
    ) {
        let (recovery, recovery_cx) = self.recovery_and_context(cx);
        let Some(delivery) = recovery.record_ack(&recovery_cx, segment, old_una, is_duplicate)
        else {
            return;
        };
        if let Some(rtt) = delivery.rtt {
            self.rtt.sample(cx.now, rtt);
        }
        let (recovery, mut recovery_cx) = self.recovery_and_context(cx);
        if let Some(bytes) = recovery.on_ack(&mut recovery_cx, segment, &delivery) {
            let ack = Ack {
                now: cx.now,
                bytes,
                mss: self.mss(),
                rtt: self.rtt.smoothed().unwrap_or_default(),
            };
            (self.congestion).on_ack(ack, old_una, delivery.rtt, &self.rtt);
            (self.congestion).apply_clamp(cx.clamp, &self.rtt, self.mss());
        }
    }

    /// Whether to tell the program that it can write. To save wake-ups, we wait until a third of
    /// the send buffer is free, that is, until the room is half the buffered data. We wake the
    /// program sooner if the peer's window limits the buffer's size (see `Sender::room`), and the
    /// buffered data is about to run out before that window is full.
    fn should_wake_writer(&self, pool: &BufferPool) -> bool {
        let (room, buffered) = (self.send_room(pool), self.sender.buffered());
        room >= buffered / 2
            || (self.sender.is_running_out() && buffered + room > self.sender.wnd())
    }

    fn advance_una(&mut self, cx: &mut Context, ack: Seq) {
        self.sender.acknowledge(cx.pool, ack);
        self.soft_error = None;
        self.pending.remove(Pending::LOSS_PROBE);
        // RFC 6298 §5.3. `arm_timers` restarts each of these if it is still needed.
        for timer in [Timer::Retransmit, Timer::LossProbe, Timer::GiveUp] {
            self.timers.stop(timer);
        }
    }

    pub(super) fn update_send_window(&mut self, segment: &Segment) {
        if self.sender.update_window(segment, self.receiver.nxt()) {
            self.timers.on_window_opened();
        }
    }

    /// Processes the data and the FIN of an acceptable segment.
    pub(super) fn on_data(
        &mut self,
        cx: &mut Context,
        segment: &Segment,
    ) -> Result<(), DropReason> {
        if segment.len() == 0 {
            return Ok(());
        }
        let has_new_data =
            !segment.data.is_empty() && segment.seq + segment.data.len() > self.receiver.nxt();
        // RFC 9293 §3.6.1: the program has closed its socket and will never read this data, and a
        // reset tells the peer so.
        if has_new_data && self.owner.is_orphan() && !self.receiver.buffer().is_complete() {
            self.reset(cx.pool, cx.counters, Error::Reset);
            return Err(DropReason::TcpSocketClosed);
        }

        let (srtt, mss) = (self.rtt.smoothed(), self.mss());
        let received = (self.receiver).on_data(cx.now, cx.pool, cx.counters, segment, srtt, mss);
        self.has_event |= received.advanced;
        match received.ack {
            AckTiming::Immediate => self.pending |= Pending::IMMEDIATE_ACK,
            AckTiming::AfterBatch => self.pending |= Pending::ACK,
            AckTiming::Delayed => self.timers.start(Timer::DelayedAck, cx.now + ACK_DELAY),
        }
        if received.fin {
            self.on_fin();
        }
        received.stored
    }

    /// Handles an ICMP error about our segment with sequence number `seq` (RFC 9293 §3.9.2.2).
    /// Returns `false` if the error is ignored because it may be forged.
    pub fn on_icmp_error(&mut self, cx: &mut Context, seq: u32, icmp: IcmpError) -> bool {
        // RFC 5927 §4.1: an error about a segment that is not in flight may be forged.
        if !self.sender.is_in_flight(seq) {
            return false;
        }
        let error = match icmp {
            IcmpError::TooBig { max_payload } => {
                // Retransmit in smaller segments. This loss is not a sign of congestion.
                if self.mss.on_too_big(max_payload) {
                    self.recovery.mark_all_lost();
                }
                return true;
            }
            IcmpError::Refused if self.state.is_opening() => Error::Refused,
            IcmpError::Refused | IcmpError::Unreachable => Error::Unreachable,
        };
        match self.state {
            State::SynSent => self.enter_closed(cx.pool, cx.counters, Some(error)),
            _ => self.soft_error = Some(error),
        }
        true
    }
}
