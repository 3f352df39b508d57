//! A TCP segment, parsed without regard to its checksum or to faults in its options.

use ipxstack::wire::tcp::{Flags, HEADER_LEN};
use pnet_packet::tcp::TcpPacket;

/// The kinds of TCP option.
pub mod option {
    pub const END: u8 = 0;
    pub const NOP: u8 = 1;
    pub const MSS: u8 = 2;
    pub const WINDOW_SCALE: u8 = 3;
    pub const SACK_PERMITTED: u8 = 4;
    pub const SACK: u8 = 5;
    pub const TIMESTAMPS: u8 = 8;
    /// Reserved for experiments (RFC 4727), so no ordinary stack knows it.
    pub const EXPERIMENT: u8 = 253;
}

/// The initial sequence numbers of a segment's sender and of its receiver.
#[derive(Debug, Clone, Copy, Default)]
pub struct InitialSeqs {
    pub sender: u32,
    pub receiver: u32,
}

#[derive(Debug, Clone, Default)]
pub struct Segment {
    pub source_port: u16,
    pub destination_port: u16,
    pub seq: u32,
    pub ack: u32,
    /// The four bits between the data offset and the flags.
    pub reserved: u8,
    pub flags: Flags,
    /// The window field, before scaling.
    pub window: u16,
    pub urgent: u16,
    pub options: Vec<u8>,
    pub data: Vec<u8>,
    /// The numbers that [`Segment::relative_to`] has subtracted from `seq` and `ack`.
    pub initial_seqs: InitialSeqs,
}

impl Segment {
    /// Returns `None` if the header is truncated, or its data offset is impossible.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let header = TcpPacket::new(bytes)?;
        let header_len = usize::from(header.get_data_offset()) * 4;
        Some(Self {
            source_port: header.get_source(),
            destination_port: header.get_destination(),
            seq: header.get_sequence(),
            ack: header.get_acknowledgement(),
            reserved: header.get_reserved(),
            flags: Flags::from_bits_retain(header.get_flags()),
            window: header.get_window(),
            urgent: header.get_urgent_ptr(),
            options: bytes.get(HEADER_LEN..header_len)?.to_vec(),
            data: bytes[header_len..].to_vec(),
            initial_seqs: InitialSeqs::default(),
        })
    }

    /// The segment's bytes, with a checksum of zero. The options are padded with zeros.
    pub fn emit(&self) -> Vec<u8> {
        let header_len = HEADER_LEN + self.options.len().next_multiple_of(4);
        let offset_and_reserved = (((header_len / 4) as u8) << 4) | self.reserved;
        let mut bytes = [
            &self.source_port.to_be_bytes()[..],
            &self.destination_port.to_be_bytes(),
            &self.seq.to_be_bytes(),
            &self.ack.to_be_bytes(),
            &[offset_and_reserved, self.flags.bits()],
            &self.window.to_be_bytes(),
            // The checksum.
            &[0, 0],
            &self.urgent.to_be_bytes(),
            &self.options,
        ]
        .concat();
        bytes.resize(header_len, 0);
        bytes.extend(&self.data);
        bytes
    }

    /// Counts the sequence numbers from each end's SYN, as tcpdump does.
    pub fn relative_to(self, initial_seqs: InitialSeqs) -> Self {
        Self {
            seq: self.seq.wrapping_sub(initial_seqs.sender),
            ack: self.ack.wrapping_sub(initial_seqs.receiver),
            initial_seqs,
            ..self
        }
    }

    pub fn has(&self, flags: Flags) -> bool {
        self.flags.contains(flags)
    }

    /// Whether the segment acknowledges exactly `ack`, and is not a reset.
    pub fn acks(&self, ack: u32) -> bool {
        self.has(Flags::ACK) && !self.has(Flags::RST) && self.ack == ack
    }

    /// The sequence number after the data. It does not count a FIN.
    pub fn data_end(&self) -> u32 {
        self.seq
            .wrapping_add(self.has(Flags::SYN).into())
            .wrapping_add(self.data.len() as u32)
    }

    /// Whether the data includes the byte with sequence number `seq`. Always false for a SYN.
    pub fn carries(&self, seq: u32) -> bool {
        (self.seq..self.data_end()).contains(&seq) && !self.has(Flags::SYN)
    }

    /// The kind and value of each option, and whether the whole list is well-formed: every length
    /// is at least 2 and fits the header, and only zeros follow the end-of-list option.
    pub fn parse_options(&self) -> (Vec<(u8, &[u8])>, bool) {
        let (mut options, mut rest) = (Vec::new(), &self.options[..]);
        loop {
            match *rest {
                [] | [option::END, ..] => return (options, rest.iter().all(|&byte| byte == 0)),
                [option::NOP, ..] => rest = &rest[1..],
                [kind, len, ..] if (2..=rest.len()).contains(&len.into()) => {
                    options.push((kind, &rest[2..len.into()]));
                    rest = &rest[len.into()..];
                }
                _ => return (options, false),
            }
        }
    }

    /// The value of the option of this kind.
    pub fn option(&self, kind: u8) -> Option<&[u8]> {
        let mut options = self.parse_options().0.into_iter();
        Some(options.find(|option| option.0 == kind)?.1)
    }

    pub fn mss(&self) -> Option<u16> {
        Some(u16::from_be_bytes(
            self.option(option::MSS)?.try_into().ok()?,
        ))
    }

    pub fn window_scale(&self) -> Option<u8> {
        self.option(option::WINDOW_SCALE)?.first().copied()
    }

    /// TSval and TSecr.
    pub fn timestamps(&self) -> Option<(u32, u32)> {
        pairs(self.option(option::TIMESTAMPS)?).next()
    }

    /// The left and right edge of each SACK block. Like `ack`, they count from the SYN of the
    /// segment's receiver.
    pub fn sack(&self) -> Vec<(u32, u32)> {
        let relative = |edge: u32| edge.wrapping_sub(self.initial_seqs.receiver);
        let blocks = pairs(self.option(option::SACK).unwrap_or_default());
        (blocks.map(|(left, right)| (relative(left), relative(right)))).collect()
    }
}

/// Reads `bytes` as pairs of 32-bit numbers.
fn pairs(bytes: &[u8]) -> impl Iterator<Item = (u32, u32)> {
    let words = bytes.as_chunks::<4>().0;
    (words.as_chunks().0.iter()).map(|&[a, b]| (u32::from_be_bytes(a), u32::from_be_bytes(b)))
}
