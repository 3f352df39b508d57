//! Segmentation offload between a gateway and its kernel (the Linux IP stack behind its TUN
//! device).
//!
//! Much of a kernel's cost is per packet, not per byte. So the kernel hands over up to 64 KB of TCP
//! data as one packet, which [`split`] cuts into segments, as a network card does with TSO. In the
//! other direction, [`KernelQueue`] merges a peer's consecutive segments, as Linux does with GRO,
//! and keeps only the last of several consecutive ACKs that each acknowledge more and report no
//! loss.

use std::num::NonZeroU16;

use crate::support::queue::PacketQueue;
use crate::wire::tcp::{self, Flags};
use crate::wire::{Protocol, ip, ipv4};

/// An IP packet on its way to or from a kernel.
#[derive(Debug, Clone, Copy)]
pub struct KernelPacket<'a> {
    /// The packet, from its IP header on.
    pub bytes: &'a [u8],
    /// Set if the packet combines several TCP segments. It is the length of the data in each
    /// segment, except that the last may be shorter.
    ///
    /// Such a packet for the kernel has only a [partial checksum](tcp::Header::emit_for_offload).
    /// The checksum of every segment in it has already been verified.
    pub segment_size: Option<NonZeroU16>,
}

impl<'a> KernelPacket<'a> {
    /// An ordinary packet, which does not combine several segments.
    pub fn single(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            segment_size: None,
        }
    }
}

/// Splits a kernel's TCP packet into segments with at most `segment_size` bytes of data.
pub(super) fn split<'a>(
    header: &'a tcp::Header,
    data: &'a [u8],
    segment_size: Option<NonZeroU16>,
) -> impl Iterator<Item = (tcp::Header, &'a [u8])> {
    let size = segment_size.map_or(usize::MAX, |size| size.get().into());
    // A packet without data is still one segment.
    (0..data.len().max(1)).step_by(size).map(move |offset| {
        let (mut header, rest) = (header.clone(), &data[offset..]);
        if offset > 0 {
            header.seq = header.seq.wrapping_add(offset as u32);
            header.flags -= Flags::CWR;
            // The urgent pointer counts from the segment's own sequence number.
            header.urgent = header.urgent.saturating_sub(offset as u16);
            if header.urgent == 0 {
                header.flags -= Flags::URG;
            }
        }
        if rest.len() > size {
            header.flags -= Flags::PSH | Flags::FIN;
        }
        (header, &rest[..rest.len().min(size)])
    })
}

/// The packets that wait to be written to a kernel.
pub(super) struct KernelQueue {
    /// Each packet is stored with its [`KernelPacket::segment_size`].
    packets: PacketQueue<Option<NonZeroU16>>,
    /// Set if the last packet is TCP data that a further segment could extend, or a plain ACK that a
    /// later one could replace.
    mergeable: Option<Mergeable>,
}

/// The last packet of a [`KernelQueue`].
struct Mergeable {
    ip_header: ip::Header,
    tcp_header: tcp::Header,
    /// `None` for an ACK without data.
    segment_size: Option<NonZeroU16>,
    data_len: usize,
}

impl Mergeable {
    /// Whether a segment continues the packet's data, and has no other change in its headers that
    /// merging would lose.
    fn is_continued_by(&self, header: &tcp::Header, len: usize) -> bool {
        let expected = tcp::Header {
            seq: self.tcp_header.seq_after(self.data_len),
            flags: Flags::ACK | (header.flags & Flags::PSH),
            ..self.tcp_header.clone()
        };
        *header == expected
            && (self.segment_size).is_some_and(|size| (1..=size.get().into()).contains(&len))
            && header.wire_len() + self.data_len + len <= ipv4::MAX_PAYLOAD
    }

    /// Whether this queued packet is an ACK that a new segment makes redundant, by acknowledging
    /// more. A duplicate ACK or an ACK with SACK blocks reports a loss, so it replaces nothing. An
    /// ACK with SACK blocks is never replaced.
    fn is_superseded_by(&self, header: &tcp::Header, len: usize) -> bool {
        let old = &self.tcp_header;
        let mut expected = tcp::Header {
            ack: header.ack,
            window: header.window,
            ..old.clone()
        };
        expected.options.timestamps = header.options.timestamps;
        let acknowledges_more = header.ack.wrapping_sub(old.ack).cast_signed() > 0;
        (self.data_len, len) == (0, 0)
            && acknowledges_more
            && old.options.sack.is_empty()
            && header.wire_len() == old.wire_len()
            && *header == expected
    }
}

impl KernelQueue {
    /// A queue that is full at `limit` bytes.
    pub fn new(limit: usize) -> Self {
        Self {
            packets: PacketQueue::new(limit),
            mergeable: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.packets.is_full()
    }

    /// Appends a packet, and returns the buffer for its payload of `len` bytes.
    pub fn push(&mut self, header: &ip::Header, len: usize) -> &mut [u8] {
        self.mergeable = None;
        header.emit(self.packets.push(None, header.wire_len() + len))
    }

    /// Appends a TCP segment, or merges it into the last packet.
    pub fn push_tcp(&mut self, ip_header: ip::Header, header: &tcp::Header, data: &[u8]) {
        let pseudo = ip::pseudo_header(Protocol::Tcp, ip_header.source, ip_header.destination);
        let mergeable = (self.mergeable.as_mut()).filter(|last| last.ip_header == ip_header);
        match mergeable {
            Some(last) if last.is_continued_by(header, data.len()) => {
                last.data_len += data.len();
                last.tcp_header.flags = header.flags;
                let packet = self.packets.extend_last(last.segment_size, data);
                (last.tcp_header).emit_for_offload(&pseudo, ip_header.emit(packet));
                // Only the last segment of a merged packet may be short or have PSH, so merge
                // nothing after such a segment.
                let size = NonZeroU16::new(data.len() as u16);
                if header.flags != Flags::ACK || size != last.segment_size {
                    self.mergeable = None;
                }
            }
            Some(last) if last.is_superseded_by(header, data.len()) => {
                last.tcp_header = header.clone();
                // The two ACKs have the same length, so the new one can overwrite the old.
                let packet = self.packets.extend_last(None, &[]);
                header.emit(&pseudo, ip_header.emit(packet));
            }
            _ => {
                let segment = self.push(&ip_header, header.wire_len() + data.len());
                segment[header.wire_len()..].copy_from_slice(data);
                header.emit(&pseudo, segment);
                self.mergeable = (header.flags == Flags::ACK).then(|| Mergeable {
                    ip_header,
                    tcp_header: header.clone(),
                    segment_size: NonZeroU16::new(data.len() as u16),
                    data_len: data.len(),
                });
            }
        }
    }

    pub fn pop(&mut self) -> Option<KernelPacket<'_>> {
        self.mergeable = None;
        let (segment_size, bytes) = self.packets.pop()?;
        Some(KernelPacket {
            bytes,
            segment_size,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const IP_HEADER: ip::Header = ip::Header {
        source: std::net::IpAddr::V4(Ipv4Addr::new(198, 18, 0, 1)),
        destination: std::net::IpAddr::V4(Ipv4Addr::new(198, 18, 0, 0)),
        protocol: 6,
    };

    fn header(seq: u32, flags: Flags) -> tcp::Header {
        tcp::Header {
            seq,
            flags: Flags::ACK | flags,
            ..tcp::Header::default()
        }
    }

    /// Queues segments with these headers and lengths. Returns each resulting packet's length of
    /// data and segment size. The segment size is 0 if nothing was merged.
    fn merge(segments: impl IntoIterator<Item = (tcp::Header, usize)>) -> Vec<(usize, u16)> {
        let mut queue = KernelQueue::new(1 << 20);
        for (header, len) in segments {
            queue.push_tcp(IP_HEADER, &header, &vec![0; len]);
        }
        let mut next = || {
            let packet = queue.pop()?;
            let len = ip::Packet::parse(packet.bytes).unwrap().data.len() - tcp::HEADER_LEN;
            Some((len, packet.segment_size.map_or(0, NonZeroU16::get)))
        };
        std::iter::from_fn(&mut next).collect()
    }

    #[test]
    fn splitting_puts_each_flag_on_the_segment_that_it_belongs_to() {
        let flags = Flags::CWR | Flags::URG | Flags::PSH | Flags::FIN;
        let whole = tcp::Header {
            urgent: 6,
            ..header(u32::MAX - 1, flags)
        };
        let segments: Vec<_> = split(&whole, b"0123456789", NonZeroU16::new(4))
            .map(|(it, data)| (it.seq, it.flags - Flags::ACK, it.urgent, data))
            .collect();
        // Each segment's sequence number (which wraps around), flags, urgent pointer and data.
        let expected = [
            (u32::MAX - 1, Flags::CWR | Flags::URG, 6, &b"0123"[..]),
            (2, Flags::URG, 2, b"4567"),
            (6, Flags::PSH | Flags::FIN, 0, b"89"),
        ];
        assert_eq!(segments, expected);
        assert!(split(&whole, b"", NonZeroU16::new(4)).eq([(whole.clone(), &b""[..])]));
    }

    #[test]
    fn a_merged_packet_ends_at_a_push_at_a_short_segment_or_at_64_kb() {
        let plain = |seq, len| (header(seq, Flags::empty()), len);
        let pushed = (header(100, Flags::PSH), 100);
        let after_push = merge([plain(0, 100), pushed, plain(200, 100)]);
        assert_eq!(after_push, [(200, 100), (100, 0)]);
        let after_short = merge([plain(0, 100), plain(100, 50), plain(150, 50)]);
        assert_eq!(after_short, [(150, 100), (50, 0)]);
        let long = merge((0..70).map(|number| plain(number * 1000, 1000)));
        assert_eq!(long, [(65_000, 1000), (5000, 1000)]);
    }

    /// Queues ACKs without data, and returns the headers that the kernel gets.
    fn delivered_acks(acks: &[tcp::Header]) -> Vec<tcp::Header> {
        let mut queue = KernelQueue::new(1 << 20);
        for ack in acks {
            queue.push_tcp(IP_HEADER, ack, &[]);
        }
        let pseudo = ip::pseudo_header(Protocol::Tcp, IP_HEADER.source, IP_HEADER.destination);
        let mut next = || {
            let packet = ip::Packet::parse(queue.pop()?.bytes).unwrap();
            Some(tcp::Header::parse(&pseudo, packet.data).unwrap().0)
        };
        std::iter::from_fn(&mut next).collect()
    }

    /// An ACK whose window and timestamps also depend on `ack`.
    fn ack(ack: u32) -> tcp::Header {
        let mut header = header(0, Flags::empty());
        (header.ack, header.window) = (ack, ack as u16);
        let (value, echo) = (ack, ack);
        header.options.timestamps = Some(tcp::Timestamps { value, echo });
        header
    }

    #[test]
    fn only_the_last_of_several_advancing_acks_reaches_the_kernel() {
        // The sequence numbers wrap around.
        assert_eq!(delivered_acks(&[u32::MAX, 5, 9].map(ack)), [ack(9)]);
    }

    #[test]
    fn an_ack_that_may_say_more_than_its_number_is_kept() {
        let changes: [fn(&mut [tcp::Header; 2]); 8] = [
            |[first, second]| second.ack = first.ack,
            |[first, second]| second.ack = first.ack - 1,
            |[_, second]| second.source_port += 1,
            |[_, second]| second.options.timestamps = None,
            |[first, _]| first.options.timestamps = None,
            |[first, _]| first.flags |= Flags::ECE,
            |[_, second]| second.flags |= Flags::FIN,
            |both| both.iter_mut().for_each(|it| it.options.sack.push((7, 8))),
        ];
        for change in changes {
            let mut acks = [ack(1), ack(2)];
            change(&mut acks);
            assert_eq!(delivered_acks(&acks), acks);
        }
    }

    #[test]
    fn a_segment_that_differs_in_more_than_its_data_is_not_merged() {
        let changes: [fn(&mut tcp::Header, &mut usize); 8] = [
            |header, _| header.seq += 1,
            |header, _| header.ack += 1,
            |header, _| header.window += 1,
            |header, _| header.source_port += 1,
            |header, _| header.flags |= Flags::FIN,
            |header, _| header.flags |= Flags::ECE,
            |_, len| *len = 101,
            |_, len| *len = 0,
        ];
        for change in changes {
            let (mut second, mut len) = (header(100, Flags::empty()), 100);
            change(&mut second, &mut len);
            let packets = merge([(header(0, Flags::empty()), 100), (second, len)]);
            assert_eq!(packets, [(100, 0), (len, 0)]);
        }
    }
}
