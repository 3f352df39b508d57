//! The receiving half of a connection: it stores data, and decides what our ACKs say and when.
//!
//! Start at [`Receiver::on_data`]. The [`Receiver`] has three smaller parts: [`Reassembly`] is the
//! receive buffer, [`ReceiveWindow`] chooses the window to advertise, and [`DelayedAck`] chooses
//! how soon to acknowledge.

mod delayed_ack;
pub mod reassembly;
mod window;

use std::ops::Range;
use std::time::Duration;

use self::delayed_ack::DelayedAck;
pub use self::delayed_ack::{ACK_DELAY, AckTiming};
use self::reassembly::Reassembly;
use self::window::{ReceiveWindow, UNTUNED_BYTES};
use crate::Instant;
use crate::drops::{DropReason, Window};
use crate::tcp::Counters;
use crate::tcp::buffer::BufferPool;
use crate::tcp::segment::Segment;
use crate::tcp::seq::Seq;
use crate::wire::tcp::Flags;

pub struct Receiver {
    reassembly: Reassembly,
    window: ReceiveWindow,
    delayed_ack: DelayedAck,
    /// Last.ACK.sent (RFC 7323 §4.3): the ACK number in the last segment that we sent.
    last_ack_sent: Seq,
    /// Duplicate data to report in the next ACK, as a D-SACK block (RFC 2883).
    dsack: Option<Range<Seq>>,
    /// RCV.UP, the urgent pointer: the sequence number just after the last urgent byte.
    up: Seq,
}

/// The result of [`Receiver::on_data`].
pub struct Received {
    /// RCV.NXT advanced, so the program has data or an end-of-file to read.
    pub advanced: bool,
    /// The peer's FIN and all data before it have arrived, and this segment either supplied the
    /// last missing part or repeated the FIN.
    pub fin: bool,
    pub ack: AckTiming,
    /// Why the segment's data was not stored, if it was not.
    pub stored: Result<(), DropReason>,
}

impl Receiver {
    /// `limit` is the program's `SO_RCVBUF`, or `u32::MAX` if it has set none.
    pub fn new(pool: &BufferPool, limit: u32) -> Self {
        Self {
            reassembly: Reassembly::default(),
            window: ReceiveWindow::new(pool, limit),
            delayed_ack: DelayedAck::new(),
            last_ack_sent: Seq::default(),
            dsack: None,
            up: Seq::default(),
        }
    }

    /// The receive buffer, which also holds RCV.NXT and IRS (the peer's initial sequence number).
    pub fn buffer(&self) -> &Reassembly {
        &self.reassembly
    }

    /// RCV.NXT: the next sequence number that we expect.
    pub fn nxt(&self) -> Seq {
        self.reassembly.nxt()
    }

    // Incoming segments.

    /// Starts the receive sequence space at the peer's SYN.
    pub fn on_syn(&mut self, irs: Seq, peer_scales_windows: bool) {
        self.reassembly = Reassembly::new(irs);
        self.last_ack_sent = self.nxt();
        self.window.open(self.nxt(), peer_scales_windows);
    }

    /// Stores data that came in a SYN, as far as it fits the window.
    pub fn store_syn_data(&mut self, pool: &mut BufferPool, data: &[u8]) {
        let fits = data.len().min(self.advertised_window());
        // `false` means that no FIN follows the data.
        (self.reassembly).insert(pool, self.nxt(), &data[..fits], false);
    }

    /// The sequence number check of RFC 9293 §3.10.7.4, except that both edges of the window count
    /// as inside. That lets ACKs through a zero window. It also keeps retransmissions that cross on
    /// the wire from provoking an endless exchange of ACKs (RFC 9293 §A.2).
    ///
    /// The edges here are the last ACK number that we sent, which may be behind RCV.NXT, and the
    /// highest right edge that we have ever advertised.
    pub fn is_in_window(&self, segment: &Segment) -> bool {
        // After the peer has sent a FIN or a one-byte probe at the right edge, its later ACKs have
        // a sequence number one past the edge.
        let last = self.window.max_right_edge() + usize::from(segment.len() == 0);
        segment.end() >= self.last_ack_sent && segment.seq <= last
    }

    /// Whether `seq` is strictly inside the window: from RCV.NXT to just before the right edge.
    pub fn window_contains(&self, seq: Seq) -> bool {
        (self.nxt()..self.window.max_right_edge()).contains(&seq)
    }

    /// The window to show in the report of a drop: from RCV.NXT to the highest right edge that we
    /// have advertised.
    pub fn accepted_window(&self) -> Window {
        Window {
            next: self.nxt().wire(),
            len: self.window.max_right_edge() - self.nxt(),
        }
    }

    /// Records the part of a rejected segment that we already have, for a D-SACK block.
    pub fn on_rejected(&mut self, segment: &Segment) {
        let old = segment.seq..segment.end().min(self.nxt());
        self.dsack = Some(old).filter(|old| !old.is_empty());
    }

    /// Takes RCV.UP from a segment with the URG flag. As in Linux, the pointer refers to the byte
    /// after the urgent one (RFC 6093), and a byte that has already arrived cannot become urgent.
    pub fn on_urgent_pointer(&mut self, segment: &Segment) {
        let up = segment.seq + usize::from(segment.header.urgent);
        if up > self.nxt() {
            self.up = self.up.max(up);
        }
    }

    /// See [`Tcp::bytes_before_urgent`](crate::tcp::Tcp::bytes_before_urgent).
    pub fn bytes_before_urgent(&self) -> Option<usize> {
        (self.up - self.reassembly.first_unread()).checked_sub(1)
    }

    /// Stores the data and FIN of an acceptable segment.
    pub fn on_data(
        &mut self,
        now: Instant,
        pool: &mut BufferPool,
        counters: &mut Counters,
        segment: &Segment,
        srtt: Option<Duration>,
        mss: usize,
    ) -> Received {
        let (old_nxt, had_gaps) = (self.nxt(), self.reassembly.has_gaps());
        let was_complete = self.reassembly.is_complete();

        let fits = (segment.data.len()).min(self.window.max_right_edge() - segment.seq);
        let truncated = fits < segment.data.len();
        let fin = !truncated && segment.has(Flags::FIN);
        let inserted = (self.reassembly).insert(pool, segment.seq, &segment.data[..fits], fin);
        if inserted.overflowed {
            self.window.retract(pool, &self.reassembly);
        }
        let advanced = self.nxt() > old_nxt;
        if advanced && self.reassembly.bytes_read() >= UNTUNED_BYTES {
            (self.window).auto_tune(now, srtt, self.reassembly.first_unread());
        }
        if segment.seq > old_nxt {
            counters.out_of_order += 1;
            self.delayed_ack.on_gap();
        }

        // RFC 5681 §4.2: an ACK that tells the sender about a loss or its repair is not delayed.
        let ack = if !advanced || had_gaps || inserted.duplicate.is_some() {
            AckTiming::Immediate
        } else if fin || truncated || inserted.overflowed {
            AckTiming::AfterBatch
        } else {
            match self.delayed_ack.on_data(now) {
                AckTiming::Delayed if self.window.is_nearly_at_limit(self.nxt(), mss) => {
                    AckTiming::AfterBatch
                }
                timing => timing,
            }
        };
        let (seq, len) = (segment.seq.wire(), segment.data.len());
        let stored = if inserted.overflowed {
            Err(DropReason::TcpOutOfMemory { seq, len })
        } else if inserted.duplicate == Some(segment.seq..segment.end()) {
            let window = self.accepted_window();
            Err(DropReason::TcpDuplicate { seq, len, window })
        } else if was_complete && segment.seq >= old_nxt {
            Err(DropReason::TcpAfterFin { seq, len })
        } else if truncated && fits == 0 {
            let window = self.accepted_window();
            Err(DropReason::TcpWindowFull { seq, len, window })
        } else {
            Ok(())
        };
        self.dsack = inserted.duplicate.or(self.dsack.take());
        Received {
            advanced,
            fin: self.reassembly.is_complete() && (fin || !was_complete),
            ack,
            stored,
        }
    }

    // Outgoing ACKs.

    pub fn last_ack_sent(&self) -> Seq {
        self.last_ack_sent
    }

    pub fn has_sack_blocks(&self) -> bool {
        self.dsack.is_some() || self.reassembly.has_gaps()
    }

    /// The blocks for the SACK option, most important first.
    pub fn sack_blocks(&self) -> impl Iterator<Item = Range<Seq>> {
        (self.dsack.clone().into_iter()).chain(self.reassembly.sack_blocks())
    }

    /// Called for every segment that we send, since all but an initial SYN carry an ACK.
    pub fn on_ack_sent(&mut self) {
        self.last_ack_sent = self.nxt();
        self.dsack = None;
        self.delayed_ack.on_ack_sent();
    }

    pub fn on_data_sent(&mut self, now: Instant) {
        self.delayed_ack.on_data_sent(now);
    }

    pub fn on_delayed_ack_timeout(&mut self) {
        self.delayed_ack.on_timeout();
    }

    pub fn is_quick_ack(&self) -> bool {
        self.delayed_ack.is_quick()
    }

    pub fn set_quick_ack(&mut self, is_quick: bool) {
        self.delayed_ack.set_quick(is_quick);
    }

    // The window.

    pub fn window(&self) -> &ReceiveWindow {
        &self.window
    }

    /// RCV.WND in bytes, as the peer will compute it from our next header.
    pub fn advertised_window(&self) -> usize {
        self.window.advertised(self.nxt())
    }

    /// Moves the window's right edge forward if there is room. Call it before building a header.
    pub fn advance_window(&mut self, pool: &BufferPool, mss: usize) {
        self.window.advance(pool, &self.reassembly, mss);
    }

    /// Whether the window can grow enough to justify a segment that is only a window update.
    pub fn needs_window_update(&self, pool: &BufferPool, mss: usize) -> bool {
        self.window.needs_update(pool, &self.reassembly, mss)
    }

    /// Applies a new `SO_RCVBUF`.
    pub fn set_limit(&mut self, limit: u32) {
        self.window.set_limit(limit);
    }

    pub fn reset_auto_tuning(&mut self) {
        self.window.reset_auto_tuning();
    }

    // Taking data out.

    /// Offers the unread bytes to `take`, which returns how many it took. They come in two slices,
    /// because the buffer is a ring.
    pub fn read_with(
        &mut self,
        pool: &mut BufferPool,
        take: impl FnOnce([&[u8]; 2]) -> usize,
    ) -> usize {
        self.reassembly.read_with(pool, take)
    }

    pub fn discard_out_of_order(&mut self, pool: &mut BufferPool) {
        self.reassembly.discard_out_of_order(pool);
    }

    pub fn discard_all(&mut self, pool: &mut BufferPool) {
        self.reassembly.discard_all(pool);
    }
}
