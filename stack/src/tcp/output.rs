//! Building segments and handing them to the network, and the segments that carry no data.

use std::ops::Range;

use super::connection::{Connection, Due};
use super::seq::Seq;
use super::timers::Timer;
use super::{Context, Counters};
use crate::endpoint::Flow;
use crate::network::{LinkId, Network, SendError};
use crate::wire::Protocol;
use crate::wire::tcp::{self, Flags, Header};
use crate::{Error, Instant};

/// The link has no room, and nothing was sent.
pub struct Busy(pub LinkId);

/// Writes one segment in place. `fill` supplies its `len` bytes of data.
fn transmit(
    now: Instant,
    network: &mut impl Network,
    flow: Flow,
    header: &Header,
    len: usize,
    fill: impl FnOnce(&mut [u8]),
) -> Result<(), SendError> {
    let pseudo = flow.path().outbound(Protocol::Tcp);
    let header_len = header.wire_len();
    network.send(
        now,
        Protocol::Tcp,
        flow.path(),
        header_len + len,
        |packet| {
            fill(&mut packet[header_len..]);
            header.emit(&pseudo, packet);
        },
    )
}

/// RFC 9293 §3.10.7.1: answers a segment that belongs to no connection, in terms that its sender
/// will accept. If the link is busy the answer is dropped, and the sender will ask again.
pub fn refuse(
    now: Instant,
    network: &mut impl Network,
    counters: &mut Counters,
    flow: Flow,
    stray: &Header,
    data: &[u8],
) {
    if stray.flags.contains(Flags::RST) {
        return;
    }
    let mut reset = blank_header(flow, Flags::RST);
    if stray.flags.contains(Flags::ACK) {
        reset.seq = stray.ack;
    } else {
        reset.ack = stray.seq_after(data.len());
        reset.flags |= Flags::ACK;
    }
    if transmit(now, network, flow, &reset, 0, |_| {}).is_ok() {
        counters.out_segs += 1;
        counters.out_rsts += 1;
    }
}

fn blank_header(flow: Flow, flags: Flags) -> Header {
    Header {
        source_port: flow.local.port,
        destination_port: flow.remote.port,
        flags,
        ..Header::default()
    }
}

impl Connection {
    pub fn header(&self, now: Instant, seq: Seq, flags: Flags) -> Header {
        let mut header = blank_header(self.flow, flags);
        header.seq = seq.wire();
        header.ack = self.rcv.nxt().wire();
        header.window = self.window.field(self.rcv.nxt());
        header.options.timestamps = self.timestamps.stamps(now);
        header
    }

    /// Adds the blocks that fit beside `data_len` bytes. A full segment gets none, which loses
    /// nothing, since each change in the blocks has had an ACK of its own.
    pub fn add_sack_blocks(&self, header: &mut Header, data_len: usize) {
        if self.sack && (self.dsack.is_some() || self.rcv.has_gaps()) {
            let most = tcp::Options::sack_blocks_within(self.mss() - data_len);
            let blocks = self.dsack.clone().into_iter().chain(self.rcv.sack_blocks());
            header.options.sack = (blocks.take(most.min(header.options.sack.capacity())))
                .map(|block| (block.start.wire(), block.end.wire()))
                .collect();
        }
    }

    /// Sends `header` with this part of the send buffer. Without a route it counts as sent and lost.
    pub fn emit(
        &mut self,
        cx: &mut Context,
        network: &mut impl Network,
        header: &Header,
        data: Range<usize>,
        again: bool,
    ) -> Result<(), Busy> {
        let fill = |into: &mut [u8]| self.snd.buffer.read(data.start, into);
        match transmit(cx.now, network, self.flow, header, data.len(), fill) {
            Ok(()) => {}
            Err(SendError::Busy(link)) => return Err(Busy(link)),
            Err(SendError::NoRoute) => self.soft_error = Some(Error::Unreachable),
        }
        self.segments_out += 1;
        self.retransmits += u64::from(again);
        cx.counters.retrans_segs += u64::from(again);
        cx.counters.out_segs += u64::from(!again);

        self.last_ack_sent = self.rcv.nxt();
        self.dsack = None;
        self.due.remove(Due::ACK | Due::ACK_AT_ONCE);
        self.delayed_ack.on_ack_sent();
        self.timers.stop(Timer::DelayedAck);
        Ok(())
    }

    pub fn send_ack(&mut self, cx: &mut Context, network: &mut impl Network) -> Result<(), Busy> {
        let mut header = self.header(cx.now, self.acceptable_seq(), Flags::ACK);
        self.add_sack_blocks(&mut header, 0);
        self.emit(cx, network, &header, 0..0, false)
    }

    /// Sends the ACK that cannot wait for the end of the batch. If the link is busy it stays due.
    /// `nxt` is RCV.NXT from before the segment that calls for it.
    pub fn send_ack_at_once(&mut self, cx: &mut Context, network: &mut impl Network, nxt: Seq) {
        // A peer without SACK counts duplicate ACKs. To be one, an ACK must keep the window as it
        // was, and must follow another with the same number.
        let is_counted = !self.sack && self.rcv.nxt() == nxt;
        let is_first = is_counted && self.last_ack_sent < nxt;
        if !is_counted {
            self.window.advance(cx.pool, &self.rcv, self.mss());
        }
        for _ in 0..=usize::from(is_first) {
            if self.send_ack(cx, network).is_err() {
                break;
            }
        }
    }

    /// A keep-alive or zero-window probe (RFC 9293 §3.8.4).
    pub fn send_probe(&mut self, cx: &mut Context, network: &mut impl Network) -> Result<(), Busy> {
        let mut header = self.header(cx.now, self.snd.una, Flags::ACK);
        header.seq = header.seq.wrapping_sub(1);
        // The peer will drop it, so it does not serve as any ACK that we owe.
        let owed = self.last_ack_sent < self.rcv.nxt() || self.due.contains(Due::ACK);
        self.emit(cx, network, &header, 0..0, false)?;
        self.due.remove(Due::PROBE);
        self.due.set(Due::ACK, owed);
        Ok(())
    }

    pub fn send_reset(&mut self, cx: &mut Context, network: &mut impl Network) -> Result<(), Busy> {
        let header = self.header(cx.now, self.acceptable_seq(), Flags::RST | Flags::ACK);
        self.emit(cx, network, &header, 0..0, false)?;
        cx.counters.out_rsts += 1;
        self.due.remove(Due::RESET);
        Ok(())
    }

    /// SND.NXT, unless the peer has shrunk its window from under it by more than scaling explains.
    fn acceptable_seq(&self) -> Seq {
        let overhang = self.snd.nxt - self.snd.window_edge();
        match self.handshake.complete && overhang >> self.snd.shift.unwrap_or(0) > 0 {
            true => self.snd.window_edge(),
            false => self.snd.nxt,
        }
    }
}
