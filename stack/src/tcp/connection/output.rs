//! Everything that a connection sends: data, retransmissions, SYNs, ACKs, probes and resets.

use std::ops::Range;

use super::{Connection, Context, LinkBusy, Pending};
use crate::network::{Network, SendError};
use crate::tcp::State;
use crate::tcp::buffer::BufferPool;
use crate::tcp::segment;
use crate::tcp::seq::Seq;
use crate::tcp::timers::Timer;
use crate::wire::tcp::{self, Flags, Header};
use crate::{Error, Instant};

/// Connections are served round-robin. Each sends at most this many data segments in its turn.
const SEGMENTS_PER_TURN: usize = 16;

impl Connection {
    /// Sends the pending control segments, and as much data as the windows allow, up to
    /// [`SEGMENTS_PER_TURN`] segments. Returns whether the connection may have more data to send.
    pub fn transmit(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
    ) -> Result<bool, LinkBusy> {
        if self.pending.contains(Pending::RESET) {
            self.send_reset(cx, network)?;
        }
        self.refresh_path(network);
        if self.pending.contains(Pending::SYN) {
            self.send_syn(cx, network)?;
        }
        let has_more = self.handshake.is_complete() && self.send_data(cx, network)?;
        if self.pending.contains(Pending::PROBE) {
            self.send_probe(cx, network)?;
        }
        if self
            .pending
            .intersects(Pending::ACK | Pending::IMMEDIATE_ACK)
            || self.needs_window_update(cx.pool)
        {
            self.receiver.advance_window(cx.pool, self.mss());
            self.pending |= Pending::ACK;
            self.send_ack(cx, network)?;
        }
        Ok(has_more)
    }

    /// Whether our window has opened far enough that the peer should be told.
    pub fn needs_window_update(&self, pool: &BufferPool) -> bool {
        let peer_may_send = matches!(
            self.state,
            State::Established | State::FinWait1 | State::FinWait2
        );
        peer_may_send && self.receiver.needs_window_update(pool, self.mss())
    }

    // Segments with data or a FIN.

    /// Sends retransmissions and new data. Returns whether it stopped at [`SEGMENTS_PER_TURN`], and
    /// so may have more to send.
    fn send_data(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
    ) -> Result<bool, LinkBusy> {
        if self.sender.all_acknowledged() || self.state == State::Closed {
            (self.pending).remove(Pending::LOSS_PROBE | Pending::SWS_OVERRIDE);
            return Ok(false);
        }
        if self.sender.flight_size() == 0 {
            (self.congestion).decay_if_idle(cx.now, self.rtt.rto(), self.mss());
        }
        for _ in 0..SEGMENTS_PER_TURN {
            match self.next_segment() {
                Some(_) if self.waits_for_pacer(cx.now) => return Ok(false),
                Some(range) => self.send_range(cx, network, range)?,
                None if self.pending.contains(Pending::LOSS_PROBE) => {
                    self.send_loss_probe(cx, network)?
                }
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Whether `SO_MAX_PACING_RATE` holds the next segment back. If so, starts the timer for it.
    fn waits_for_pacer(&mut self, now: Instant) -> bool {
        let turn = (self.options.max_pacing_rate).and_then(|_| self.pacer.blocked_until(now));
        turn.inspect(|_| self.timers.set(Timer::Pacing, turn))
            .is_some()
    }

    /// RFC 6675's NextSeg: a lost segment if there is one, and otherwise new data. Either must fit
    /// the congestion window.
    fn next_segment(&mut self) -> Option<Range<Seq>> {
        let lost = self.recovery.first_lost();
        let segmenter = self.segmenter();
        let range = lost
            .and_then(|lost| segmenter.retransmission(lost))
            .or_else(|| {
                segmenter.next_worth_sending(self.pending.contains(Pending::SWS_OVERRIDE))
            })?;
        let len = self.sender.buffer_offsets(&range).len();
        (self.congestion.allows(self.recovery.pipe(self.mss()), len)).then_some(range)
    }

    /// RFC 8985 §7.3: the probe is new data if any fits the peer's window. Otherwise it repeats the
    /// last segment that the peer is not known to have.
    fn send_loss_probe(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
    ) -> Result<(), LinkBusy> {
        let segmenter = self.segmenter();
        let last_sent = || segmenter.retransmission(self.recovery.scoreboard().last_undelivered()?);
        let mut retransmitted_end = None;
        if let Some(range) = segmenter.next_new().or_else(last_sent) {
            retransmitted_end = (range.start < self.sender.nxt()).then_some(range.end);
            self.send_range(cx, network, range)?;
            cx.counters.loss_probes += 1;
        }
        self.pending.remove(Pending::LOSS_PROBE);
        self.recovery.on_probe_sent(retransmitted_end);
        Ok(())
    }

    /// Sends the segment with the sequence numbers `range`, for the first time or again.
    fn send_range(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
        range: Range<Seq>,
    ) -> Result<(), LinkBusy> {
        let (mss, is_retransmission) = (self.mss(), range.start < self.sender.nxt());
        let data = self.sender.buffer_offsets(&range);
        let segmenter = self.segmenter();
        let (flags, is_small) = (segmenter.flags(&range), data.len() < segmenter.full_size());

        self.receiver.advance_window(cx.pool, mss);
        let mut header = self.header(cx.now, range.start, flags);
        if let Some(pointer) = self.sender.urgent_pointer(range.start) {
            (header.flags, header.urgent) = (flags | Flags::URG, pointer);
        }
        self.add_sack_blocks(&mut header, data.len());
        self.emit(cx, network, &header, data.clone(), is_retransmission)?;
        if let Some(rate) = self.options.max_pacing_rate {
            self.pacer.on_sent(cx.now, data.len(), rate);
        }

        self.pending.remove(Pending::SWS_OVERRIDE);
        self.timers.stop(Timer::LossProbe);
        if range.start == self.sender.una() {
            // RFC 6298 §5: the oldest segment gets a whole RTO from its latest transmission. So
            // stop the timer, and `arm_timers` will start it afresh.
            self.timers.stop(Timer::Retransmit);
        }
        if !is_retransmission {
            self.sender.on_new_segment_sent(range.end, is_small);
        }
        self.receiver.on_data_sent(cx.now);
        self.recovery.on_sent(cx.now, range, is_retransmission);
        (self.congestion).on_sent(cx.now, self.sender.nxt(), self.recovery.pipe(mss), mss);
        Ok(())
    }

    // Control segments.

    /// Sends or repeats our SYN, which offers every option, or our SYN-ACK, which has the MSS
    /// option and only those others that the peer offered.
    pub fn send_syn(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
    ) -> Result<(), LinkBusy> {
        let is_syn_ack = self.state != State::SynSent;
        let offers_scaling = !is_syn_ack || self.sender.window_shift().is_some();
        let mut header = self.header(cx.now, self.sender.iss(), Flags::SYN);
        header.flags.set(Flags::ACK, is_syn_ack);
        header.window = self.receiver.window().syn_window();
        header.options.mss = Some(self.mss.advertised());
        header.options.sack_permitted = self.sack;
        header.options.window_scale = offers_scaling.then_some(self.receiver.window().shift());
        self.emit(cx, network, &header, 0..0, self.handshake.has_sent_syn())?;
        self.handshake.on_syn_sent(cx.now);
        self.mark_syn_sent();
        Ok(())
    }

    fn send_ack(&mut self, cx: &mut Context, network: &mut impl Network) -> Result<(), LinkBusy> {
        let mut header = self.header(cx.now, self.control_seq(), Flags::ACK);
        self.add_sack_blocks(&mut header, 0);
        // The segment has no data (`0..0`), and is not a retransmission (`false`).
        self.emit(cx, network, &header, 0..0, false)
    }

    /// Sends an ACK that cannot wait for the next poll. If the link is busy, the ACK stays pending.
    /// `old_rcv_nxt` is RCV.NXT before the segment that is being answered.
    pub(super) fn send_immediate_ack(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
        old_rcv_nxt: Seq,
    ) {
        self.refresh_path(network);
        // A peer without SACK counts duplicate ACKs. An ACK is a duplicate only if it leaves the
        // window unchanged and repeats the number of the previous ACK. So if we have not sent this
        // ACK number yet, we send it twice, and the second copy is the duplicate.
        let is_duplicate = !self.sack && self.receiver.nxt() == old_rcv_nxt;
        let send_twice = is_duplicate && self.receiver.last_ack_sent() < old_rcv_nxt;
        if !is_duplicate {
            self.receiver.advance_window(cx.pool, self.mss());
        }
        for _ in 0..=usize::from(send_twice) {
            if self.send_ack(cx, network).is_err() {
                break;
            }
        }
    }

    /// Sends a keep-alive or zero-window probe (RFC 9293 §3.8.4). Its sequence number is one below
    /// SND.UNA, which makes the peer answer with an ACK and its current window.
    fn send_probe(&mut self, cx: &mut Context, network: &mut impl Network) -> Result<(), LinkBusy> {
        let mut header = self.header(cx.now, self.sender.una(), Flags::ACK);
        header.seq = header.seq.wrapping_sub(1);
        // `emit` records every segment as an ACK sent. But the peer will drop the probe, which is
        // outside its window, so an ACK that is due must stay pending.
        let needs_ack = self.receiver.last_ack_sent() < self.receiver.nxt()
            || self.pending.contains(Pending::ACK);
        self.emit(cx, network, &header, 0..0, false)?;
        self.pending.remove(Pending::PROBE);
        self.pending.set(Pending::ACK, needs_ack);
        Ok(())
    }

    fn send_reset(&mut self, cx: &mut Context, network: &mut impl Network) -> Result<(), LinkBusy> {
        let header = self.header(cx.now, self.control_seq(), Flags::RST | Flags::ACK);
        self.emit(cx, network, &header, 0..0, false)?;
        cx.counters.out_rsts += 1;
        self.pending.remove(Pending::RESET);
        Ok(())
    }

    /// The sequence number for an ACK or a reset.
    fn control_seq(&self) -> Seq {
        match self.handshake.is_complete() {
            true => self.sender.acceptable_seq(),
            false => self.sender.nxt(),
        }
    }

    // Common to all segments.

    fn header(&self, now: Instant, seq: Seq, flags: Flags) -> Header {
        let mut header = segment::header_for(self.flow, flags);
        header.seq = seq.wire();
        header.ack = self.receiver.nxt().wire();
        header.window = self.receiver.window().header_field(self.receiver.nxt());
        header.options.timestamps = self.timestamps.option(now);
        header
    }

    /// Adds the SACK blocks that fit beside `data_len` bytes. A full segment has room for none.
    /// That loses nothing, since each change in the blocks was already sent in an immediate ACK.
    fn add_sack_blocks(&self, header: &mut Header, data_len: usize) {
        if self.sack && self.receiver.has_sack_blocks() {
            let room = tcp::Options::sack_blocks_within(self.mss() - data_len);
            header.options.sack = (self.receiver.sack_blocks())
                .take(room.min(header.options.sack.capacity()))
                .map(|block| (block.start.wire(), block.end.wire()))
                .collect();
        }
    }

    /// Sends `header` with the bytes at the offsets `data` in the send buffer. If there is no
    /// route, this still returns `Ok`, so the segment is recorded as sent, and is later
    /// retransmitted like any lost segment.
    fn emit(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
        header: &Header,
        data: Range<usize>,
        is_retransmission: bool,
    ) -> Result<(), LinkBusy> {
        let fill = |into: &mut [u8]| self.sender.read(data.start, into);
        match segment::send(
            cx.now,
            network,
            self.flow,
            self.options.ip,
            header,
            data.len(),
            fill,
        ) {
            Ok(()) => {}
            Err(SendError::Busy(link)) => return Err(LinkBusy(link)),
            Err(SendError::NoRoute) => self.soft_error = Some(Error::Unreachable),
        }
        self.segments_out += 1;
        self.retransmits += u64::from(is_retransmission);
        cx.counters.retrans_segs += u64::from(is_retransmission);
        cx.counters.out_segs += u64::from(!is_retransmission);

        self.receiver.on_ack_sent();
        self.pending.remove(Pending::ACK | Pending::IMMEDIATE_ACK);
        self.timers.stop(Timer::DelayedAck);
        Ok(())
    }
}
