//! What a connection sends on its turn, and what it holds back.

use std::ops::Range;

use super::buffer::Pool;
use super::connection::{Connection, Due};
use super::output::Busy;
use super::seq::Seq;
use super::timers::Timer;
use super::{Context, Limits, State};
use crate::network::Network;
use crate::wire::tcp::Flags;
use crate::{Error, Instant};

/// How many data segments a connection sends before the next has its turn.
const SEGMENTS_PER_TURN: usize = 16;
/// The send buffer's limit while the congestion window is small.
const INITIAL_BUFFER: usize = 64 << 10;
/// So few bytes are cheap to move to a smaller block.
const SMALL_WRITE: usize = 16 << 10;
/// A peer with the smallest buffer reopens its window once less than this is left.
const USEFUL_WINDOW: usize = Limits::MIN_BUFFER / 2;

impl Connection {
    /// How many more bytes the program may write: enough for one window in flight and one ready.
    pub fn send_room(&self, pool: &Pool) -> usize {
        if self.snd.closed || self.state == State::Closed {
            return 0;
        }
        let window = self.congestion.cwnd.min(self.snd.max_wnd);
        let limit = (2 * window)
            .max(INITIAL_BUFFER)
            .min(self.options.send_limit());
        (limit.min(pool.share(&self.snd.buffer))).saturating_sub(self.snd.buffer.len())
    }

    /// Lets `fill` write up to `most` bytes at the end of the send buffer.
    pub fn write_with(
        &mut self,
        pool: &mut Pool,
        most: usize,
        fill: impl FnOnce([&mut [u8]; 2]) -> usize,
    ) -> Result<usize, Error> {
        if self.snd.closed || self.state == State::Closed {
            return Err(self.error.unwrap_or(Error::Closed));
        }
        let offered = match self.send_room(pool) {
            0 => return Err(Error::WouldBlock),
            room => room.min(most),
        };
        let buffer = &mut self.snd.buffer;
        let (len, capacity) = (buffer.len(), buffer.capacity());
        buffer.extend_to(pool, len + offered);
        let written = fill(buffer.slices_mut(len..len + offered)).min(offered);
        buffer.truncate(pool, len + written);
        if buffer.capacity() > capacity && buffer.len() <= SMALL_WRITE {
            buffer.shrink(pool);
        }
        self.snd.end += written;
        Ok(written)
    }

    /// Sends what is due and what the windows allow. Returns whether it wants another turn.
    pub fn take_turn(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
    ) -> Result<bool, Busy> {
        if self.due.contains(Due::RESET) {
            self.send_reset(cx, network)?;
        }
        self.measure_path(network);
        if self.due.contains(Due::SYN) {
            self.send_syn(cx, network)?;
        }
        let more = self.handshake.complete && self.send_data(cx, network)?;
        if self.due.contains(Due::PROBE) {
            self.send_probe(cx, network)?;
        }
        if self.due.intersects(Due::ACK | Due::ACK_AT_ONCE) || self.wants_window_update(cx.pool) {
            self.window.advance(cx.pool, &self.rcv, self.mss());
            self.due |= Due::ACK;
            self.send_ack(cx, network)?;
        }
        Ok(more)
    }

    pub fn wants_window_update(&self, pool: &Pool) -> bool {
        let peer_may_send = matches!(
            self.state,
            State::Established | State::FinWait1 | State::FinWait2
        );
        peer_may_send && self.window.wants_update(pool, &self.rcv, self.mss())
    }

    /// Whether only the peer's window keeps us from sending, with no ACK to come that would move it.
    pub fn is_window_blocked(&self) -> bool {
        let sliver = self.snd.flight() == 0 && self.is_sliver(&self.next_new());
        !self.snd.all_acknowledged() && (self.snd.wnd == 0 || sliver)
    }

    fn send_data(&mut self, cx: &mut Context, network: &mut impl Network) -> Result<bool, Busy> {
        if self.snd.all_acknowledged() || self.state == State::Closed {
            self.due.remove(Due::LOSS_PROBE | Due::SLIVER);
            return Ok(false);
        }
        self.decay_if_idle(cx.now);
        for _ in 0..SEGMENTS_PER_TURN {
            // RFC 6675's NextSeg: repair losses first.
            let next = self.next_lost().or_else(|| {
                let new = self.next_new();
                self.is_worth_sending(&new).then_some(new)
            });
            match next.filter(|range| self.fits_cwnd(range)) {
                Some(range) => self.send_range(cx, network, range)?,
                None if self.due.contains(Due::LOSS_PROBE) => self.send_loss_probe(cx, network)?,
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// The data in a full segment. A small send buffer still holds two, or the peer would delay
    /// the ACK that makes room for the next.
    fn full_segment(&self) -> usize {
        self.mss().min(self.options.send_limit() / 2)
    }

    /// The front of `range` that one segment and the peer's window have room for.
    fn cut(&self, range: Range<Seq>) -> Range<Seq> {
        let end = range.end.min(self.snd.window_edge());
        let full = range.start + self.full_segment();
        // The FIN takes a sequence number, but no room in the segment.
        range.start..if end.min(self.snd.end) > full {
            full
        } else {
            end
        }
    }

    fn next_new(&self) -> Range<Seq> {
        self.cut(self.snd.nxt..self.snd.limit())
    }

    fn next_lost(&mut self) -> Option<Range<Seq>> {
        let lost = self.scoreboard.first_lost()?;
        self.cut_for_resending(lost)
    }

    /// The oldest segment is always cut to fit. Others wait for the window, and for room to split.
    fn cut_for_resending(&self, range: Range<Seq>) -> Option<Range<Seq>> {
        let front = self.cut(range.clone());
        let fits = range.end <= self.snd.window_edge()
            && (front == range || self.has_room_for_a_segment());
        Some(front).filter(|front| !front.is_empty() && (fits || front.start == self.snd.una))
    }

    /// Tiny segments must not make the scoreboard outgrow the data that it describes.
    fn has_room_for_a_segment(&self) -> bool {
        self.scoreboard.len() < 64 + self.snd.buffer.capacity() / 256
    }

    /// RFC 9293 §3.8.6.2.1: the window has cut it short, and not because the peer's is always small.
    ///
    /// The largest window so far overstates the buffer of a peer that has since lowered it. So when
    /// no ACK is to come, a window of a useful size is used without waiting for the override timer.
    fn is_sliver(&self, range: &Range<Seq>) -> bool {
        let len = range.end - range.start;
        let enough = self.full_segment().min(self.snd.max_wnd.div_ceil(2));
        let is_useful = self.snd.flight() == 0 && len >= USEFUL_WINDOW;
        range.end < self.snd.end && len < enough && !is_useful
    }

    fn is_worth_sending(&self, new: &Range<Seq>) -> bool {
        if new.is_empty() || !self.has_room_for_a_segment() {
            return false;
        }
        if self.is_sliver(new) {
            return self.due.contains(Due::SLIVER);
        }
        // Nagle's rule (§3.7.4), in Minshall's form: at most one small segment is unacknowledged.
        // So the tail of a large write does not wait for a delayed ACK.
        let may_grow = new.end == self.snd.end && !self.snd.closed;
        let small = may_grow && new.end - new.start < self.full_segment();
        !small || self.options.no_delay || self.snd.small_end <= self.snd.una
    }

    fn fits_cwnd(&self, range: &Range<Seq>) -> bool {
        let data = range.end.min(self.snd.end) - range.start;
        self.pipe() == 0 || self.pipe() + data <= self.congestion.cwnd
    }

    fn decay_if_idle(&mut self, now: Instant) {
        let (idle, rto) = (now - self.snd.last_data_at, self.rtt.rto());
        if self.snd.flight() == 0 && idle > rto {
            let timeouts = idle.div_duration_f32(rto) as u32;
            self.congestion.on_idle(timeouts, self.mss());
            self.snd.last_data_at = now;
        }
    }

    /// RFC 8985 §7.3: new data if there is any, or else the last segment again.
    fn send_loss_probe(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
    ) -> Result<(), Busy> {
        let new = Some(self.next_new()).filter(|new| !new.is_empty());
        let old = || self.cut_for_resending(self.scoreboard.last_undelivered()?);
        let mut retransmitted_to = None;
        if let Some(range) = new.or_else(old) {
            retransmitted_to = (range.start < self.snd.nxt).then_some(range.end);
            self.send_range(cx, network, range)?;
            cx.counters.loss_probes += 1;
        }
        self.due.remove(Due::LOSS_PROBE);
        self.recovery.on_probe_sent(retransmitted_to);
        Ok(())
    }

    fn send_range(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
        range: Range<Seq>,
    ) -> Result<(), Busy> {
        let (mss, again) = (self.mss(), range.start < self.snd.nxt);
        let data_end = range.end.min(self.snd.end);
        let data = range.start - self.snd.una..data_end - self.snd.una;
        let mut flags = Flags::ACK;
        flags.set(Flags::FIN, range.end > self.snd.end);
        // Old stacks hold data back from the program until they see a push.
        let pauses = data_end == self.snd.end || data_end == self.snd.window_edge();
        flags.set(Flags::PSH, pauses && !data.is_empty());

        self.window.advance(cx.pool, &self.rcv, mss);
        let mut header = self.header(cx.now, range.start, flags);
        self.add_sack_blocks(&mut header, data.len());
        self.emit(cx, network, &header, data.clone(), again)?;

        self.recovery.on_sent(cx.now, &range, again);
        self.delayed_ack.on_data_sent(cx.now);
        self.snd.last_data_at = cx.now;
        self.due.remove(Due::SLIVER);
        self.timers.stop(Timer::LossProbe);
        if range.start == self.snd.una {
            // RFC 6298 §5: the oldest segment gets a whole timeout from when it last went.
            self.timers.stop(Timer::Retransmit);
        }
        if again {
            self.scoreboard.resend(cx.now, range);
        } else {
            self.snd.nxt = range.end;
            if data.len() < self.full_segment() {
                self.snd.small_end = range.end;
            }
            self.scoreboard.send(cx.now, range);
        }
        // In slow start, a window that is half used now would be full by the next round trip.
        let (pipe, cwnd) = (self.pipe(), self.congestion.cwnd);
        if pipe + mss > cwnd || (self.congestion.in_slow_start() && 2 * pipe > cwnd) {
            self.snd.cwnd_used_to = self.snd.nxt;
        }
        Ok(())
    }
}
