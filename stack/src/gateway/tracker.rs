//! A minimal TCP connection tracker. It follows just enough state to know when a flow has closed,
//! and which sequence numbers a reset needs.
//!
//! A *flow* is an entry of a gateway's translation table. Its ends are the *kernel*, which is the
//! Linux IP stack behind the gateway's TUN device, and the *peer* on IPX.

use crate::wire::tcp::{Flags, Header, MAX_SHIFT};

/// The state of a flow, which determines its idle timeout.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// An established TCP connection.
    Open,
    /// A UDP flow.
    Datagrams,
    /// A TCP connection that has not completed its handshake.
    Opening,
    /// A TCP connection that was reset, or whose FINs are both acknowledged.
    Closed,
    /// The kernel refused a peer's SYN over IPv4, so the gateway has offered it again over IPv6.
    /// The kernel has not answered that yet.
    OfferedOverIpv6,
}

impl Stage {
    pub const ALL: [Self; 5] = [
        Self::Open,
        Self::Datagrams,
        Self::Opening,
        Self::Closed,
        Self::OfferedOverIpv6,
    ];
}

/// One of a connection's two ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Kernel,
    Peer,
}

/// One direction of a connection: the sequence numbers and the window that one end has sent.
#[derive(Debug, Clone, Copy)]
struct Direction {
    /// The first sequence number seen from this end: that of its SYN, if the tracker has seen the
    /// SYN.
    initial: u32,
    /// The first sequence number that the other end has not acknowledged.
    unacknowledged: u32,
    /// The sequence number after the last one that this end has sent.
    next: u32,
    is_syn_acknowledged: bool,
    has_fin: bool,
    /// The window scale shift from this end's SYN.
    scale: u8,
    /// The largest window that this end has advertised, in bytes.
    window: u32,
}

/// The tracked state of one TCP connection.
#[derive(Debug, Clone, Default)]
pub(super) struct Tracker {
    /// What each end has sent, indexed by [`End`].
    sent: [Option<Direction>; 2],
    /// Whether either end has sent a plausible reset, and the kernel has sent nothing since.
    is_reset: bool,
}

impl Direction {
    fn new(initial: u32, next: u32) -> Self {
        Self {
            initial,
            unacknowledged: initial,
            next,
            is_syn_acknowledged: false,
            has_fin: false,
            scale: 0,
            window: 0,
        }
    }

    /// Records the window that a segment advertises, and a SYN's window scale.
    fn record_window(&mut self, header: &Header) {
        // The window in a SYN is not scaled (RFC 7323 §2.2).
        let mut window = u32::from(header.window);
        match header.flags.contains(Flags::SYN) {
            true => self.scale = header.options.window_scale.unwrap_or(0).min(MAX_SHIFT),
            false => window <<= self.scale,
        }
        self.window = self.window.max(window);
    }

    /// Whether the other end might accept a reset from this end with the sequence number `seq`. It
    /// accepts only the number that it expects next (RFC 5961 §3.2), which lies between
    /// `unacknowledged` and `next`. After a FIN, Linux also accepts the number of the FIN itself,
    /// which is one lower.
    fn may_reset_at(self, seq: u32) -> bool {
        let lowest = self.unacknowledged.wrapping_sub(self.has_fin.into());
        seq.wrapping_sub(lowest) <= self.next.wrapping_sub(lowest)
    }
}

impl End {
    fn other(self) -> Self {
        match self {
            Self::Kernel => Self::Peer,
            Self::Peer => Self::Kernel,
        }
    }
}

/// Whether a segment is a SYN that opens a new connection.
pub(super) fn is_initial_syn(header: &Header) -> bool {
    header.opening_flags() == Flags::SYN
}

/// The reset that answers a segment with `len` bytes of data (RFC 9293 §3.10.7.1).
pub(super) fn reset_for(header: &Header, len: usize) -> Header {
    Header {
        source_port: header.destination_port,
        destination_port: header.source_port,
        seq: if header.flags.contains(Flags::ACK) {
            header.ack
        } else {
            0
        },
        ack: header.seq_after(len),
        flags: Flags::RST | Flags::ACK,
        ..Header::default()
    }
}

impl Tracker {
    /// Updates the state for a segment with `len` bytes of data.
    pub fn observe(&mut self, from: End, header: &Header, len: usize) {
        if header.flags.contains(Flags::RST) {
            // Ignore a peer's reset with an implausible sequence number. The kernel may drop such a
            // reset silently and keep the connection. If we marked the flow as closed and the
            // connection then stayed idle, the flow would expire while the connection was still
            // open.
            let is_blind = |sent: Direction| from == End::Peer && !sent.may_reset_at(header.seq);
            self.is_reset |= !self.sent[from as usize].is_some_and(is_blind);
            return;
        }
        // The kernel validates resets more exactly than we can. If it sends a segment after a
        // reset, it has rejected that reset.
        if from == End::Kernel {
            self.is_reset = false;
            let is_new = |sent: Direction| sent.initial != header.seq;
            if header.flags.contains(Flags::SYN) && self.sent[from as usize].is_some_and(is_new) {
                // The ports are being reused for a new connection, so forget both directions. If
                // this is a SYN-ACK, the peer's direction restarts from the SYN that it
                // acknowledges.
                let syn = Direction::new(header.ack.wrapping_sub(1), header.ack);
                self.sent = [None, header.flags.contains(Flags::ACK).then_some(syn)];
            }
        }
        if from == End::Peer && self.is_beyond_kernels_window(header.seq) {
            return;
        }
        let end = header.seq_after(len);
        let sent = self.sent[from as usize].get_or_insert(Direction::new(header.seq, end));
        sent.record_window(header);
        // A retransmission must not move `next` back.
        if end.wrapping_sub(sent.next) as i32 >= 0 {
            sent.next = end;
            sent.has_fin |= header.flags.contains(Flags::FIN);
        }
        // Count only an ACK of outstanding data. Otherwise a forged ACK could mark the flow as
        // open, and keep it in the table for days.
        if let Some(other) = &mut self.sent[from.other() as usize]
            && header.flags.contains(Flags::ACK)
            && (1..=other.next.wrapping_sub(other.unacknowledged))
                .contains(&header.ack.wrapping_sub(other.unacknowledged))
        {
            other.unacknowledged = header.ack;
            other.is_syn_acknowledged = true;
        }
    }

    /// Whether a peer's segment starts beyond the kernel's receive window. Such a segment may be
    /// forged, and must not widen the range in which we accept a reset.
    fn is_beyond_kernels_window(&self, seq: u32) -> bool {
        matches!(self.sent, [Some(kernel), Some(peer)]
            if peer.is_syn_acknowledged
                && seq.wrapping_sub(peer.unacknowledged) as i32 > kernel.window as i32)
    }

    pub fn stage(&self) -> Stage {
        let both =
            |holds: fn(Direction) -> bool| self.sent.iter().all(|sent| sent.is_some_and(holds));
        if self.is_reset || both(|sent| sent.has_fin && sent.unacknowledged == sent.next) {
            Stage::Closed
        } else if both(|sent| sent.is_syn_acknowledged) {
            Stage::Open
        } else {
            Stage::Opening
        }
    }

    pub fn has_seen(&self, from: End) -> bool {
        self.sent[from as usize].is_some()
    }

    /// The resets to send to one end. The caller fills in the ports.
    ///
    /// RFC 5961 §3.2 requires exactly the sequence number that the receiver expects. That is the
    /// end of the data sent to it or, if a segment was lost, the last number it acknowledged. We
    /// cannot tell which, so there is one reset for each of those two numbers.
    pub fn resets(&self, to: End) -> impl Iterator<Item = Header> + use<> {
        let ack = self.sent[to as usize].map_or(0, |own| own.next);
        let (unacknowledged, next) = self.sent[to.other() as usize]
            .map_or((0, 0), |other| (other.unacknowledged, other.next));
        let numbers =
            std::iter::once(next).chain((unacknowledged != next).then_some(unacknowledged));
        numbers.map(move |seq| Header {
            seq,
            ack,
            flags: Flags::RST | Flags::ACK,
            ..Header::default()
        })
    }
}
