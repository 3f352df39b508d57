//! The receive window: how much to offer, and when to offer more.

use std::time::Duration;

use crate::Instant;
use crate::tcp::buffer::Pool;
use crate::tcp::receive::reassembly::Reassembly;
use crate::tcp::seq::Seq;

const INITIAL_BUFFER: usize = 128 << 10;

pub struct Window {
    /// Rcv.Wind.Shift.
    pub shift: u8,
    /// The window of our SYN, which is never scaled.
    pub in_syn: u16,
    /// The program's bound on the buffer. The shift ignores it, since it may be raised later.
    pub limit: u32,
    /// RCV.BUFF: what we are willing to hold, memory and the limit permitting.
    buffer: usize,
    /// RCV.NXT + RCV.WND.
    edge: Seq,
    /// The furthest edge ever offered. RFC 7323 §2.4: segments up to it stay acceptable.
    furthest: Seq,
    /// When the present measurement of the reader began, and where the reader was.
    measuring: Option<(Instant, Seq)>,
}

impl Window {
    pub fn new(pool: &Pool, limit: u32) -> Self {
        Self {
            shift: pool.largest().ilog2().saturating_sub(15) as u8,
            in_syn: u16::try_from(pool.largest().min(limit as usize)).unwrap_or(u16::MAX),
            limit,
            buffer: INITIAL_BUFFER,
            edge: Seq::default(),
            furthest: Seq::default(),
            measuring: None,
        }
    }

    /// Places the window of our SYN, once the peer's sequence numbers are known.
    pub fn open(&mut self, nxt: Seq) {
        self.edge = nxt + self.in_syn.into();
        self.furthest = self.edge;
    }

    pub fn furthest(&self) -> Seq {
        self.furthest
    }

    /// RCV.WND, as the peer reads it.
    pub fn offered(&self, nxt: Seq) -> usize {
        usize::from(self.field(nxt)) << self.shift
    }

    /// RCV.WND, as it goes in the header.
    pub fn field(&self, nxt: Seq) -> u16 {
        u16::try_from((self.edge - nxt) >> self.shift).unwrap_or(u16::MAX)
    }

    /// Whether the limit leaves so little that the peer may be unable to send the second segment
    /// for which a delayed ACK waits.
    pub fn is_nearly_at_limit(&self, nxt: Seq, mss: usize) -> bool {
        self.limit < u32::MAX && self.offered(nxt) < 2 * mss
    }

    /// Where the edge could move to. RFC 9293 §3.8.6.2.2: it moves in worthwhile steps or not at
    /// all, so that the peer is not led to send slivers.
    fn better_edge(&self, pool: &Pool, rcv: &Reassembly, mss: usize) -> Option<Seq> {
        let buffer = self.buffer.min(self.limit as usize).min(rcv.share(pool));
        let expressible = rcv.nxt() + (usize::from(u16::MAX) << self.shift);
        let edge = expressible.min(rcv.first_unread() + buffer);
        (edge - self.edge >= mss.min(buffer / 2)).then_some(edge)
    }

    /// Moves the edge on, for a segment that is about to go.
    pub fn advance(&mut self, pool: &Pool, rcv: &Reassembly, mss: usize) {
        self.edge = self.better_edge(pool, rcv, mss).unwrap_or(self.edge);
        self.furthest = self.furthest.max(self.edge);
    }

    /// Whether the window would at least double, which is worth a segment of its own.
    pub fn wants_update(&self, pool: &Pool, rcv: &Reassembly, mss: usize) -> bool {
        let doubles = |edge: Seq| {
            let window = edge - rcv.nxt();
            window >> self.shift > 0 && window >= 2 * self.offered(rcv.nxt())
        };
        self.better_edge(pool, rcv, mss).is_some_and(doubles)
    }

    /// Takes back what memory cannot honour. Otherwise the peer would see only loss, and time out.
    pub fn retract(&mut self, pool: &Pool, rcv: &Reassembly) {
        self.edge = self.edge.min(rcv.first_unread() + rcv.allowance(pool));
    }

    /// Grows the buffer to three times what the program reads in a round trip, which keeps ahead
    /// of a sender in slow start. A slow reader earns nothing.
    pub fn tune(&mut self, now: Instant, rtt: Option<Duration>, read: Seq) {
        let round = rtt.map_or(Duration::from_millis(100), |rtt| {
            rtt.max(Duration::from_millis(1))
        });
        let (since, from) = *self.measuring.get_or_insert((now, read));
        if now - since >= round {
            let rounds = ((now - since).as_micros() / round.as_micros()) as usize;
            self.buffer = self.buffer.max(((read - from) / rounds).saturating_mul(3));
            self.measuring = Some((now, read));
        }
    }

    pub fn has_grown(&self) -> bool {
        self.buffer > INITIAL_BUFFER
    }

    /// Forgets the growth. What is already offered stays offered.
    pub fn shrink(&mut self) {
        self.buffer = INITIAL_BUFFER;
        self.measuring = None;
    }
}
