//! [`Segment`] is a received segment as a connection sees it, and [`send`] writes a segment to the
//! network.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::seq::Seq;
use crate::Instant;
use crate::endpoint::Flow;
use crate::network::{IpOptions, Network, SendError};
use crate::wire::Protocol;
use crate::wire::tcp::{Flags, Header};

pub type SackBlocks = ArrayVec<Range<Seq>, 4>;

/// A received segment, with its sequence and ACK numbers widened to 64 bits so that they never
/// wrap.
pub struct Segment<'a> {
    pub header: &'a Header,
    pub seq: Seq,
    pub ack: Seq,
    /// The header's flags, without SYN after [`Segment::strip_syn`].
    pub flags: Flags,
    pub data: &'a [u8],
}

impl<'a> Segment<'a> {
    /// Widens the sequence number to the value nearest `rcv_nxt`, and the ACK number to the value
    /// nearest `snd_una`.
    pub fn new(header: &'a Header, data: &'a [u8], rcv_nxt: Seq, snd_una: Seq) -> Self {
        Self {
            header,
            seq: rcv_nxt.widen(header.seq),
            ack: snd_una.widen(header.ack),
            flags: header.flags,
            data,
        }
    }

    pub fn has(&self, flag: Flags) -> bool {
        self.flags.contains(flag)
    }

    /// SEG.LEN: the data, and one each for SYN and FIN.
    pub fn len(&self) -> usize {
        self.data.len() + usize::from(self.has(Flags::SYN)) + usize::from(self.has(Flags::FIN))
    }

    pub fn end(&self) -> Seq {
        self.seq + self.len()
    }

    /// Removes a SYN that has been handled, so that the rest can be processed like any segment.
    pub fn strip_syn(&mut self) {
        self.flags.remove(Flags::SYN);
        self.seq += 1;
    }

    /// SEG.WND in bytes. `shift` is the peer's window scale, if scaling is in use. RFC 7323 §2.2:
    /// the window of a SYN is never scaled.
    pub fn window(&self, shift: Option<u8>) -> usize {
        let shift = shift.filter(|_| !self.header.flags.contains(Flags::SYN));
        usize::from(self.header.window) << shift.unwrap_or(0)
    }

    /// Returns the SACK blocks in sequence order, and separately the D-SACK block (a report of
    /// duplicate data), if any. Blocks that are empty or reach past `snd_nxt` are invalid, and are
    /// left out.
    pub fn sack_blocks(&self, snd_nxt: Seq) -> (SackBlocks, Option<Range<Seq>>) {
        let widen = |&(left, right)| self.ack.widen(left)..self.ack.widen(right);
        let mut blocks: SackBlocks = self.header.options.sack.iter().map(widen).collect();
        blocks.retain(|block| !block.is_empty() && block.end <= snd_nxt);
        // RFC 2883 §5: the first block reports a duplicate if the ACK or the second block covers
        // it.
        let is_duplicate = match &blocks[..] {
            [first, ..] if first.end <= self.ack => true,
            [first, second, ..] => second.start <= first.start && first.end <= second.end,
            _ => false,
        };
        let duplicate = is_duplicate.then(|| blocks.remove(0));
        blocks.sort_unstable_by_key(|block| block.start);
        (blocks, duplicate)
    }
}

/// A header with the ports of `flow`, the given flags, and every other field zero.
pub fn header_for(flow: Flow, flags: Flags) -> Header {
    Header {
        source_port: flow.local.port,
        destination_port: flow.remote.port,
        flags,
        ..Header::default()
    }
}

/// Writes one segment straight into the link's queue. `fill` supplies its `len` bytes of data.
pub fn send(
    now: Instant,
    network: &mut impl Network,
    flow: Flow,
    ip: IpOptions,
    header: &Header,
    len: usize,
    fill: impl FnOnce(&mut [u8]),
) -> Result<(), SendError> {
    let (path, header_len) = (flow.path(), header.wire_len());
    let pseudo = path.outbound(Protocol::Tcp);
    network.send(now, Protocol::Tcp, path, ip, header_len + len, |packet| {
        fill(&mut packet[header_len..]);
        header.emit(&pseudo, packet);
    })
}
