//! The send buffer and the send sequence variables (RFC 9293 §3.3.1).

use std::ops::Range;

use crate::tcp::buffer::{BufferPool, RingBuffer};
use crate::tcp::segment::Segment;
use crate::tcp::seq::Seq;

/// How much the send buffer may hold while the congestion window is small.
const INITIAL_BUFFER: usize = 64 << 10;
/// How much the send buffer may hold beyond the peer's window. So when a peer stops reading and its
/// window closes, we keep only this much data. We keep a little more if rounding for window scaling
/// has moved the window's right edge back. The value is below 4 KiB so that even then the data fits
/// a 4 KiB memory block.
const BEYOND_WINDOW: usize = 3 << 10;
/// Up to this many buffered bytes are cheap to copy to a smaller block.
const SMALL_WRITE: usize = 16 << 10;

/// The send sequence space, and the data in it.
///
/// ```text
///  acknowledged | sent, not acknowledged | not yet sent | FIN
///              una                      nxt          data_end
/// ```
#[derive(Default)]
pub struct Sender {
    /// Every byte that the program has written and the peer has not acknowledged.
    buffer: RingBuffer,
    /// ISS: the sequence number of our SYN.
    iss: Seq,
    /// SND.UNA: the oldest unacknowledged sequence number.
    una: Seq,
    /// SND.NXT: the first sequence number that has never been sent.
    nxt: Seq,
    /// Just after the last byte written. The FIN gets this sequence number.
    data_end: Seq,
    /// The program has written its last byte.
    fin_queued: bool,
    /// SND.WND: the peer's window, in bytes.
    wnd: usize,
    /// SND.WL1: the sequence number of the segment that last updated SND.WND.
    wl1: Seq,
    /// MAX.SND.WND (RFC 5961): the largest window that the peer has offered.
    max_wnd: usize,
    /// Snd.Wind.Shift (RFC 7323): the scale of the peer's windows, if both ends use window scaling.
    shift: Option<u8>,
    /// The end of the last segment that was smaller than full size, for Nagle's algorithm.
    small_segment_end: Seq,
    /// Neither `TCP_CORK` nor Nagle's algorithm holds back the data before this sequence number.
    push_end: Seq,
    /// SND.UP, the urgent pointer: the sequence number just after the last urgent byte.
    up: Seq,
}

impl Sender {
    pub fn new(iss: Seq) -> Self {
        Self {
            iss,
            una: iss,
            nxt: iss,
            data_end: iss + 1,
            ..Self::default()
        }
    }

    // The sequence space.

    pub fn iss(&self) -> Seq {
        self.iss
    }

    pub fn una(&self) -> Seq {
        self.una
    }

    pub fn nxt(&self) -> Seq {
        self.nxt
    }

    /// Just after the last byte written.
    pub fn data_end(&self) -> Seq {
        self.data_end
    }

    /// Just after everything that there is to send, including the FIN if it is queued.
    pub fn end(&self) -> Seq {
        self.data_end + usize::from(self.fin_queued)
    }

    /// FlightSize (RFC 5681): the bytes that are sent and not cumulatively acknowledged.
    pub fn flight_size(&self) -> usize {
        self.nxt - self.una
    }

    pub fn is_fin_queued(&self) -> bool {
        self.fin_queued
    }

    /// Whether the peer has acknowledged the SYN, all data, and the FIN if it is queued.
    pub fn all_acknowledged(&self) -> bool {
        self.una == self.end()
    }

    /// The bytes of data that the peer has acknowledged since the connection opened.
    pub fn bytes_acknowledged(&self) -> u64 {
        self.una.min(self.data_end).since(self.iss + 1)
    }

    pub fn has_small_segment_in_flight(&self) -> bool {
        self.small_segment_end > self.una
    }

    /// Whether the 32-bit sequence number `wire` is sent and not yet acknowledged.
    pub fn is_in_flight(&self, wire: u32) -> bool {
        (self.una..self.nxt).contains(&self.una.widen(wire))
    }

    /// The sequence number for an ACK or a reset. That is SND.NXT, unless the peer has shrunk its
    /// window below SND.NXT and would drop the segment. In that case it is the window's right edge.
    /// If the window ends less than one unit of the window scale below SND.NXT, the peer has only
    /// rounded it down, and has not shrunk it.
    pub fn acceptable_seq(&self) -> Seq {
        let beyond_window = self.nxt - self.window_end();
        match beyond_window >> self.shift.unwrap_or(0) {
            0 => self.nxt,
            _ => self.window_end(),
        }
    }

    pub fn on_syn_sent(&mut self) {
        self.nxt = self.iss + 1;
    }

    /// Advances SND.NXT past a segment that was sent for the first time.
    pub fn on_new_segment_sent(&mut self, end: Seq, is_small: bool) {
        self.nxt = end;
        if is_small {
            self.small_segment_end = end;
        }
    }

    // The buffer.

    /// The bytes that are written and not yet acknowledged.
    pub fn buffered(&self) -> usize {
        self.buffer.len()
    }

    pub fn buffer_capacity(&self) -> usize {
        self.buffer.capacity()
    }

    pub fn unsent(&self) -> usize {
        (self.data_end - self.nxt).min(self.buffer.len())
    }

    /// How many more bytes the program may write. The buffer holds two congestion windows: one in
    /// flight, and one ready to follow it. It holds `INITIAL_BUFFER` if that is more. But it holds
    /// at most [`BEYOND_WINDOW`] more than the peer's window, and at most its share of `pool`.
    /// `limit` is a further bound, from the program's `SO_SNDBUF` and `TCP_NOTSENT_LOWAT`. It is
    /// `usize::MAX` if the program has set neither.
    pub fn room(&self, pool: &BufferPool, cwnd: usize, limit: usize) -> usize {
        let size = match self.una == self.iss {
            // The peer has not yet offered a window.
            true => INITIAL_BUFFER,
            false => (2 * cwnd).max(INITIAL_BUFFER).min(self.wnd + BEYOND_WINDOW),
        };
        (size.min(limit).min(pool.fair_share(&self.buffer))).saturating_sub(self.buffer.len())
    }

    /// Whether we are about to run out of data to send: little is unsent, and the peer's window
    /// extends beyond the last byte written.
    pub fn is_running_out(&self) -> bool {
        self.data_end < self.window_end() && self.unsent() <= BEYOND_WINDOW
    }

    /// Moves the data to the smallest block that holds it.
    pub fn shrink_buffer(&mut self, pool: &mut BufferPool) {
        self.buffer.shrink(pool);
    }

    /// Lets `fill` append up to `max_len` bytes, which must be within [`Sender::room`]. Returns how
    /// many it wrote.
    pub fn write_with(
        &mut self,
        pool: &mut BufferPool,
        max_len: usize,
        fill: impl FnOnce([&mut [u8]; 2]) -> usize,
    ) -> usize {
        let buffer = &mut self.buffer;
        let (len, capacity) = (buffer.len(), buffer.capacity());
        buffer.extend_to(pool, len + max_len);
        let written = fill(buffer.slices_mut(len..len + max_len)).min(max_len);
        buffer.truncate(pool, len + written);
        // The buffer grew for `max_len` bytes, but `fill` may have written far fewer.
        if buffer.capacity() > capacity && buffer.len() <= SMALL_WRITE {
            buffer.shrink(pool);
        }
        self.data_end += written;
        written
    }

    /// Exempts the data written so far, and the next `upcoming` bytes, from `TCP_CORK` and from
    /// Nagle's algorithm.
    pub fn push(&mut self, upcoming: usize) {
        self.push_end = self.push_end.max(self.data_end + upcoming);
    }

    /// Just after the last byte that [`Sender::push`] has covered.
    pub fn push_end(&self) -> Seq {
        self.push_end
    }

    /// Whether [`Sender::push`] has covered the first unsent byte.
    pub fn is_pushed(&self) -> bool {
        self.nxt < self.push_end
    }

    /// See [`Tcp::set_urgent`](crate::tcp::Tcp::set_urgent).
    pub fn set_urgent(&mut self, upcoming: Option<usize>) {
        self.up = upcoming.map_or(self.una, |upcoming| self.data_end + upcoming);
    }

    /// The urgent pointer for a segment that starts at `seq`, if the urgent byte has been written,
    /// and is less than 64 KiB after `seq`, so that the pointer fits its field.
    pub fn urgent_pointer(&self, seq: Seq) -> Option<u16> {
        (seq < self.up && self.up <= self.data_end).then(|| (self.up - seq).try_into().ok())?
    }

    pub fn queue_fin(&mut self) {
        self.fin_queued = true;
    }

    /// Where the data of the segment `range` lies in the buffer. A FIN in `range` is left out.
    pub fn buffer_offsets(&self, range: &Range<Seq>) -> Range<usize> {
        range.start - self.una..range.end.min(self.data_end) - self.una
    }

    /// Copies buffered data from `offset` on, which counts from SND.UNA.
    pub fn read(&self, offset: usize, into: &mut [u8]) {
        self.buffer.read(offset, into);
    }

    /// Frees the buffer of a connection that has ended.
    pub fn discard(&mut self, pool: &mut BufferPool) {
        self.buffer.truncate(pool, 0);
    }

    // Acknowledgments.

    /// RFC 9293 §3.4: whether `ack` covers something that was sent and not yet acknowledged.
    pub fn is_new_ack(&self, ack: Seq) -> bool {
        self.una < ack && ack <= self.nxt
    }

    /// Returns `false` if `ack` is for data that was never sent, or lies before SND.UNA by more
    /// than the peer's largest window. Such an ACK is a sign of blind data injection (RFC 5961
    /// §5.2).
    pub fn is_plausible_ack(&self, ack: Seq) -> bool {
        self.iss < ack && ack <= self.nxt && ack + self.max_wnd >= self.una
    }

    /// Whether the segment is a duplicate ACK, as RFC 5681 §2 defines it.
    pub fn is_duplicate_ack(&self, segment: &Segment) -> bool {
        segment.ack == self.una
            && segment.len() == 0
            && self.flight_size() > 0
            && segment.window(self.shift) == self.wnd
    }

    pub fn on_syn_acknowledged(&mut self) {
        self.una = self.iss + 1;
    }

    /// Advances SND.UNA to `ack`, and drops the acknowledged data from the buffer.
    pub fn acknowledge(&mut self, pool: &mut BufferPool, ack: Seq) {
        self.buffer.consume(pool, ack.min(self.data_end) - self.una);
        self.una = ack;
    }

    // The peer's window.

    pub fn wnd(&self) -> usize {
        self.wnd
    }

    pub fn max_wnd(&self) -> usize {
        self.max_wnd
    }

    /// SND.UNA + SND.WND: the right edge of the peer's window.
    pub fn window_end(&self) -> Seq {
        self.una + self.wnd
    }

    pub fn window_shift(&self) -> Option<u8> {
        self.shift
    }

    pub fn set_window_shift(&mut self, shift: Option<u8>) {
        self.shift = shift;
    }

    /// Whether the segment is at least as recent as the one that last set the window. Call this
    /// before [`Sender::acknowledge`].
    pub fn is_window_update(&self, segment: &Segment) -> bool {
        segment.ack > self.una || (segment.ack == self.una && segment.seq >= self.wl1)
    }

    /// Takes SND.WND from the segment. Returns whether that opened a zero window.
    pub fn update_window(&mut self, segment: &Segment, rcv_nxt: Seq) -> bool {
        let was_zero = self.wnd == 0;
        self.wnd = segment.window(self.shift);
        self.max_wnd = self.max_wnd.max(self.wnd);
        // Do not let SND.WL1 pass RCV.NXT. If an out-of-order segment set it, the window updates in
        // the retransmissions that fill the gap would look old.
        self.wl1 = segment.seq.min(rcv_nxt);
        was_zero && self.wnd > 0
    }
}
