//! Opening a connection: SYN-SENT and SYN-RECEIVED (RFC 9293 §3.5).

use super::buffer::Pool;
use super::connection::{Connection, Due, Owner, default_mss};
use super::output::Busy;
use super::receive::Stray;
use super::receive::reassembly::Reassembly;
use super::segment::Segment;
use super::seq::Seq;
use super::timers::Timer;
use super::{Context, State};
use crate::endpoint::Flow;
use crate::network::Network;
use crate::wire::tcp::{Flags, Header, MAX_SHIFT};
use crate::{Error, Instant};

/// What the peer's SYN says.
pub struct Offer {
    pub seq: u32,
    pub mss: usize,
    pub shift: Option<u8>,
    pub sack: bool,
    pub timestamp: Option<u32>,
}

impl Offer {
    pub fn new(flow: Flow, syn: &Header) -> Self {
        let options = &syn.options;
        // Nothing could be sent under an MSS of zero, so it counts as none.
        let mss = options.mss.filter(|&mss| mss > 0);
        Self {
            seq: syn.seq,
            mss: mss.map_or(default_mss(flow), usize::from),
            shift: options.window_scale.map(|shift| shift.min(MAX_SHIFT)),
            sack: options.sack_permitted,
            timestamp: options.timestamps.map(|stamps| stamps.value),
        }
    }
}

#[derive(Default)]
pub struct Handshake {
    syns_sent: u32,
    last_sent_at: Instant,
    /// The connection reached ESTABLISHED, whatever has become of it since.
    pub complete: bool,
}

impl Connection {
    /// Takes up the peer's SYN, and enters SYN-RECEIVED.
    pub fn accept_offer(&mut self, now: Instant, offer: &Offer) {
        self.state = State::SynReceived;
        self.last_heard = now;
        self.peer_mss = offer.mss;
        self.sack = offer.sack;
        self.timestamps.agree(now, offer.timestamp);
        self.snd.shift = offer.shift;
        if offer.shift.is_none() {
            self.window.shift = 0;
        }
        self.rcv = Reassembly::new(Seq::initial(offer.seq));
        self.last_ack_sent = self.rcv.nxt();
        self.window.open(self.rcv.nxt());
    }

    /// Keeps data that came on a SYN. No program sees it before the handshake is complete.
    pub fn keep_early_data(&mut self, pool: &mut Pool, data: &[u8]) {
        let fits = data.len().min(self.window.offered(self.rcv.nxt()));
        self.rcv.insert(pool, self.rcv.nxt(), &data[..fits], false);
    }

    /// §3.10.7.3.
    pub fn on_segment_in_syn_sent(
        &mut self,
        cx: &mut Context,
        header: &Header,
        data: &[u8],
    ) -> Result<(), Stray> {
        let mut segment = Segment::new(header, data, Seq::initial(header.seq), self.snd.una);
        let acknowledges = segment.has(Flags::ACK);
        if acknowledges && !self.is_new_ack(&segment) {
            cx.counters.unacceptable += 1;
            return Err(Stray);
        }
        if segment.has(Flags::RST) {
            if acknowledges {
                self.end(cx.pool, cx.counters, Some(Error::Refused));
            }
        } else if segment.has(Flags::SYN) {
            self.accept_offer(cx.now, &Offer::new(self.flow, header));
            if acknowledges {
                segment.strip_syn();
                self.establish(cx, &segment);
                self.due |= Due::ACK;
                self.on_text(cx, &segment);
            } else {
                // A simultaneous open.
                self.keep_early_data(cx.pool, data);
                self.due |= Due::SYN;
            }
        }
        Ok(())
    }

    /// Enters ESTABLISHED, on the segment that acknowledges our SYN.
    pub fn establish(&mut self, cx: &mut Context, segment: &Segment) {
        self.state = State::Established;
        self.handshake.complete = true;
        self.news = true;
        self.soft_error = None;
        self.due.remove(Due::SYN);
        self.timers.stop(Timer::Retransmit);
        self.timers.stop(Timer::GiveUp);
        self.snd.una = segment.ack;
        self.update_send_window(segment);

        // Karn's rule: if the SYN went twice, only a timestamp tells which was answered.
        let rtt = match self.handshake.syns_sent {
            1 => Some(cx.now - self.handshake.last_sent_at),
            _ => self.timestamps.round_trip(cx.now, segment.header),
        };
        match rtt {
            Some(rtt) => self.rtt.sample(cx.now, rtt),
            None => self.rtt.on_established(),
        }
        // RFC 6928 §2: one lost SYN may be chance, but more are a sign of congestion.
        self.congestion.cwnd = match self.handshake.syns_sent {
            ..=2 => self.first_window(),
            _ => self.mss(),
        };
        if self.snd.closed {
            self.state = State::FinWait1;
        }
    }

    /// Whether this is a passive open that has not completed, of which no program knows.
    pub fn is_half_open(&self) -> bool {
        matches!(self.owner, Owner::Listener(_))
    }

    /// Our SYN offers every option. Our SYN-ACK has only those that the peer offered.
    pub fn send_syn(&mut self, cx: &mut Context, network: &mut impl Network) -> Result<(), Busy> {
        let first = self.state == State::SynSent;
        let mut header = self.header(cx.now, self.snd.iss, Flags::SYN);
        header.flags.set(Flags::ACK, !first);
        header.window = self.window.in_syn;
        header.options.mss = Some(self.path_mss as u16);
        header.options.sack_permitted = self.sack;
        header.options.window_scale =
            (first || self.snd.shift.is_some()).then_some(self.window.shift);
        let again = self.handshake.syns_sent > 0;
        self.emit(cx, network, &header, 0..0, again)?;
        self.handshake.syns_sent = self.handshake.syns_sent.saturating_add(1);
        self.handshake.last_sent_at = cx.now;
        self.note_syn_sent();
        Ok(())
    }

    pub fn note_syn_sent(&mut self) {
        self.snd.nxt = self.snd.iss + 1;
        self.due.remove(Due::SYN);
    }
}
