//! The receive window: how much to advertise, and when to advertise more.
//!
//! As in Linux, *auto-tuning* enlarges the receive buffer to suit the rate at which the program
//! reads.

use std::time::Duration;

use crate::Instant;
use crate::tcp::buffer::BufferPool;
use crate::tcp::receive::reassembly::Reassembly;
use crate::tcp::seq::Seq;

/// The size of the receive buffer before auto-tuning enlarges it.
const INITIAL_BUFFER: usize = 128 << 10;
/// The round trip that auto-tuning assumes until one has been measured.
const ASSUMED_RTT: Duration = Duration::from_millis(100);
/// Auto-tuning measures the program's reading over at least this long.
const MIN_MEASUREMENT: Duration = Duration::from_millis(1);
/// Auto-tuning starts once this much has been read from the connection. The daemon does the
/// reading, and passes the data to the program through a Unix socket that holds roughly this much.
/// So the daemon can read this much even if the program reads nothing.
pub const UNTUNED_BYTES: u64 = 256 << 10;

pub struct ReceiveWindow {
    /// Rcv.Wind.Shift (RFC 7323): the scale of the windows that we advertise.
    shift: u8,
    /// The window in our SYN, which is never scaled.
    syn_window: u16,
    /// The program's `SO_RCVBUF`, or `u32::MAX` if it has set none. `shift` does not depend on this
    /// limit, since the limit may be raised after the handshake has fixed the shift.
    limit: u32,
    /// RCV.BUFF: the auto-tuned buffer size. `limit` and the memory of the shared `BufferPool` may
    /// allow less.
    buffer_size: usize,
    /// RCV.NXT + RCV.WND.
    right_edge: Seq,
    /// The highest right edge that was ever advertised. Segments up to it stay acceptable, even if
    /// the window has shrunk since (RFC 7323 §2.4).
    max_right_edge: Seq,
    /// When auto-tuning began its current measurement, and the first unread byte at that time.
    measurement: Option<(Instant, Seq)>,
}

impl ReceiveWindow {
    pub fn new(pool: &BufferPool, limit: u32) -> Self {
        let largest = pool.max_buffer();
        Self {
            // The smallest shift at which the largest buffer fits the 16-bit window field.
            shift: largest.ilog2().saturating_sub(15) as u8,
            syn_window: u16::try_from(largest.min(limit as usize)).unwrap_or(u16::MAX),
            limit,
            buffer_size: INITIAL_BUFFER,
            right_edge: Seq::default(),
            max_right_edge: Seq::default(),
            measurement: None,
        }
    }

    /// Sets the first right edge, once the peer's SYN has told us RCV.NXT.
    pub fn open(&mut self, nxt: Seq, peer_scales_windows: bool) {
        if !peer_scales_windows {
            self.shift = 0;
        }
        self.right_edge = nxt + self.syn_window.into();
        self.max_right_edge = self.right_edge;
    }

    pub fn shift(&self) -> u8 {
        self.shift
    }

    pub fn syn_window(&self) -> u16 {
        self.syn_window
    }

    pub fn max_right_edge(&self) -> Seq {
        self.max_right_edge
    }

    pub fn set_limit(&mut self, limit: u32) {
        self.limit = limit;
    }

    /// RCV.WND in bytes, rounded down as window scaling rounds it.
    pub fn advertised(&self, nxt: Seq) -> usize {
        usize::from(self.header_field(nxt)) << self.shift
    }

    /// RCV.WND, scaled for the header.
    pub fn header_field(&self, nxt: Seq) -> u16 {
        u16::try_from((self.right_edge - nxt) >> self.shift).unwrap_or(u16::MAX)
    }

    /// Whether the program has set `SO_RCVBUF` and the window has room for fewer than two segments.
    /// A delayed ACK would then wait for a second segment that the peer may be unable to send.
    pub fn is_nearly_at_limit(&self, nxt: Seq, mss: usize) -> bool {
        self.limit < u32::MAX && self.advertised(nxt) < 2 * mss
    }

    /// Where the right edge could move to, or `None` if the step would be too small. It must move
    /// by at least a segment or half the buffer, whichever is less, so that the peer is not invited
    /// to send tiny segments (the silly window syndrome, RFC 9293 §3.8.6.2.2).
    fn next_right_edge(&self, pool: &BufferPool, buffer: &Reassembly, mss: usize) -> Option<Seq> {
        let size = (self.buffer_size.min(self.limit as usize)).min(buffer.fair_share(pool));
        let header_max = buffer.nxt() + (usize::from(u16::MAX) << self.shift);
        let edge = header_max.min(buffer.first_unread() + size);
        (edge - self.right_edge >= mss.min(size / 2)).then_some(edge)
    }

    /// Moves the right edge forward, for a segment that is about to be sent.
    pub fn advance(&mut self, pool: &BufferPool, buffer: &Reassembly, mss: usize) {
        if let Some(edge) = self.next_right_edge(pool, buffer, mss) {
            self.right_edge = edge;
            self.max_right_edge = self.max_right_edge.max(edge);
        }
    }

    /// Whether the window could at least double, which justifies sending a window update.
    pub fn needs_update(&self, pool: &BufferPool, buffer: &Reassembly, mss: usize) -> bool {
        let doubles = |edge: Seq| {
            let window = edge - buffer.nxt();
            window >> self.shift > 0 && window >= 2 * self.advertised(buffer.nxt())
        };
        self.next_right_edge(pool, buffer, mss).is_some_and(doubles)
    }

    /// Shrinks the window to what there is memory for. Otherwise the peer would keep sending data
    /// that we drop, and would time out.
    pub fn retract(&mut self, pool: &BufferPool, buffer: &Reassembly) {
        self.right_edge = (self.right_edge).min(buffer.first_unread() + buffer.max_len(pool));
    }

    /// Grows the buffer to three times what the program reads in a round trip. That keeps the
    /// window ahead of a sender in slow start. The buffer of a program that reads slowly does not
    /// grow.
    pub fn auto_tune(&mut self, now: Instant, srtt: Option<Duration>, first_unread: Seq) {
        let rtt = srtt.map_or(ASSUMED_RTT, |srtt| srtt.max(MIN_MEASUREMENT));
        let (since, from) = *self.measurement.get_or_insert((now, first_unread));
        if now - since >= rtt {
            let round_trips = ((now - since).as_micros() / rtt.as_micros()) as usize;
            let read_per_rtt = (first_unread - from) / round_trips;
            self.buffer_size = self.buffer_size.max(read_per_rtt.saturating_mul(3));
            self.measurement = Some((now, first_unread));
        }
    }

    /// Whether auto-tuning has enlarged the buffer.
    pub fn has_grown(&self) -> bool {
        self.buffer_size > INITIAL_BUFFER
    }

    /// Returns to the initial buffer size. The window that is already advertised does not shrink.
    pub fn reset_auto_tuning(&mut self) {
        self.buffer_size = INITIAL_BUFFER;
        self.measurement = None;
    }
}
