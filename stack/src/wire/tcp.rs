//! The TCP header (RFC 9293 §3.1) and its options.

use arrayvec::ArrayVec;
use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Malformed;
use super::checksum::PseudoHeader;

/// The length of a header without options.
pub const HEADER_LEN: usize = size_of::<Layout>();
/// The maximum length of the options.
pub const MAX_OPTIONS_LEN: usize = 40;
/// The length of the timestamps option, with its padding.
pub const TIMESTAMPS_LEN: usize = 12;
/// The offset of the checksum in the header.
pub const CHECKSUM_OFFSET: usize = std::mem::offset_of!(Layout, checksum);
/// The position in the header of the data offset field. The upper four bits of that byte are the
/// header's length in 32-bit words.
pub const DATA_OFFSET_OFFSET: usize = std::mem::offset_of!(Layout, data_offset);
/// The largest window scale shift. A larger one is treated as this (RFC 7323 §2.3).
pub const MAX_SHIFT: u8 = 14;

// The kinds of option.
const END: u8 = 0;
const NOP: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Layout {
    source_port: U16,
    destination_port: U16,
    seq: U32,
    ack: U32,
    data_offset: u8,
    flags: u8,
    window: U16,
    checksum: U16,
    urgent: U16,
}

bitflags::bitflags! {
    /// The control bits.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        /// No more data from the sender.
        const FIN = 0x01;
        /// Synchronize sequence numbers.
        const SYN = 0x02;
        /// Reset the connection.
        const RST = 0x04;
        /// Push.
        const PSH = 0x08;
        /// The acknowledgment field is significant.
        const ACK = 0x10;
        /// The urgent pointer is significant.
        const URG = 0x20;
        /// ECN echo.
        const ECE = 0x40;
        /// Congestion window reduced.
        const CWR = 0x80;
    }
}

/// A TCP header.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Header {
    /// The sender's port.
    pub source_port: u16,
    /// The receiver's port.
    pub destination_port: u16,
    /// The sequence number.
    pub seq: u32,
    /// The acknowledgment number.
    pub ack: u32,
    /// The control bits.
    pub flags: Flags,
    /// The window, before scaling.
    pub window: u16,
    /// The urgent pointer.
    pub urgent: u16,
    /// The options that the stack supports. Parsing skips all others.
    pub options: Options,
}

/// The options of one segment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The maximum segment size.
    pub mss: Option<u16>,
    /// The window scale's shift count (RFC 7323 §2).
    pub window_scale: Option<u8>,
    /// The sender understands SACK (RFC 2018 §2).
    pub sack_permitted: bool,
    /// The timestamps option (RFC 7323 §3).
    pub timestamps: Option<Timestamps>,
    /// The left and right edges of each SACK block (RFC 2018 §3). Those that do not fit beside the
    /// other options are not emitted.
    pub sack: ArrayVec<(u32, u32), 4>,
}

/// The timestamps option.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timestamps {
    /// TSval: the sender's clock.
    pub value: u32,
    /// TSecr: the echo of a TSval that the sender received.
    pub echo: u32,
}

/// Iterates over the kind and the value of each option in a header, and skips the padding.
pub struct RawOptions<'a>(&'a [u8]);

/// An option whose length is less than 2, or reaches past the header.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("option {kind} has length {len}, which must count its own 2 bytes and fit the {room} left")]
pub struct BadOption {
    kind: u8,
    /// Zero if the header ends before the length.
    len: u8,
    /// The bytes from the start of the option to the end of the header.
    room: u8,
}

impl<'a> RawOptions<'a> {
    /// The options of the segment `packet`. There are none if its data offset is invalid.
    pub fn of(packet: &'a [u8]) -> Self {
        let words = packet.get(DATA_OFFSET_OFFSET).map_or(0, |byte| byte >> 4);
        Self((packet.get(HEADER_LEN..usize::from(words) * 4)).unwrap_or_default())
    }
}

impl<'a> Iterator for RawOptions<'a> {
    type Item = Result<(u8, &'a [u8]), BadOption>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while let [NOP, rest @ ..] = self.0 {
            self.0 = rest;
        }
        let bytes = std::mem::take(&mut self.0);
        match *bytes {
            [] | [END, ..] => None,
            [kind, len, ..] if (2..=bytes.len()).contains(&len.into()) => {
                self.0 = &bytes[len.into()..];
                Some(Ok((kind, &bytes[2..len.into()])))
            }
            [kind, ..] => Some(Err(BadOption {
                kind,
                len: bytes.get(1).copied().unwrap_or(0),
                room: bytes.len() as u8,
            })),
        }
    }
}

impl Header {
    /// Verifies a segment, and splits it into its header and its data.
    #[inline]
    pub fn parse<'a>(
        pseudo: &PseudoHeader,
        packet: &'a [u8],
    ) -> Result<(Self, &'a [u8]), Malformed> {
        let (layout, rest) = Layout::ref_from_prefix(packet).map_err(|_| Malformed::Truncated)?;
        let (options, data) = (usize::from(layout.data_offset >> 4) * 4)
            .checked_sub(HEADER_LEN)
            .and_then(|len| rest.split_at_checked(len))
            .ok_or(Malformed::Length)?;
        if pseudo.checksum(packet) != 0 {
            return Err(Malformed::Checksum);
        }
        let header = Self {
            source_port: layout.source_port.get(),
            destination_port: layout.destination_port.get(),
            seq: layout.seq.get(),
            ack: layout.ack.get(),
            flags: Flags::from_bits_retain(layout.flags),
            window: layout.window.get(),
            urgent: layout.urgent.get(),
            options: Options::parse(options)?,
        };
        Ok((header, data))
    }

    /// Parses the source port, destination port and sequence number from the segment that an ICMP
    /// error quotes. The quote need not include any more of the header.
    pub fn parse_quoted(quoted: &[u8]) -> Result<(u16, u16, u32), Malformed> {
        let (ports, rest) = <[U16; 2]>::read_from_prefix(quoted).or(Err(Malformed::Truncated))?;
        let (seq, _) = U32::read_from_prefix(rest).or(Err(Malformed::Truncated))?;
        Ok((ports[0].get(), ports[1].get(), seq.get()))
    }

    /// Only the SYN, ACK and RST flags, which determine a segment's role in the handshake.
    pub fn opening_flags(&self) -> Flags {
        self.flags & (Flags::SYN | Flags::ACK | Flags::RST)
    }

    /// The sequence number after this segment, if it has `data_len` bytes. SYN and FIN count one
    /// each.
    pub fn seq_after(&self, data_len: usize) -> u32 {
        let controls = (self.flags & (Flags::SYN | Flags::FIN)).bits().count_ones();
        self.seq.wrapping_add(data_len as u32 + controls)
    }

    /// The length that [`Header::emit`] writes, options included.
    pub fn wire_len(&self) -> usize {
        HEADER_LEN + self.options.wire_len()
    }

    /// Writes the header and checksum of `packet`, whose data already follows the first
    /// [`Header::wire_len`] bytes.
    ///
    /// # Panics
    ///
    /// If `packet` is shorter than the header.
    pub fn emit(&self, pseudo: &PseudoHeader, packet: &mut [u8]) {
        self.emit_with_checksum(0, packet);
        let checksum = pseudo.checksum(packet).to_be_bytes();
        packet[CHECKSUM_OFFSET..][..2].copy_from_slice(&checksum);
    }

    /// Like [`Header::emit`], but the checksum is partial: it covers only the pseudo header. That
    /// is how Linux represents a packet whose checksum it leaves to a device.
    pub fn emit_for_offload(&self, pseudo: &PseudoHeader, packet: &mut [u8]) {
        self.emit_with_checksum(pseudo.sum(packet.len()), packet);
    }

    fn emit_with_checksum(&self, checksum: u16, packet: &mut [u8]) {
        let len = self.wire_len();
        let layout = Layout {
            source_port: self.source_port.into(),
            destination_port: self.destination_port.into(),
            seq: self.seq.into(),
            ack: self.ack.into(),
            data_offset: ((len / 4) as u8) << 4,
            flags: self.flags.bits(),
            window: self.window.into(),
            checksum: checksum.into(),
            urgent: self.urgent.into(),
        };
        packet[..HEADER_LEN].copy_from_slice(layout.as_bytes());
        self.options.emit(&mut packet[HEADER_LEN..len]);
    }
}

impl Options {
    /// How many SACK blocks fit in `room` bytes. Each takes 8, after 4 for the padding, kind and
    /// length.
    pub fn sack_blocks_within(room: usize) -> usize {
        room.saturating_sub(4) / 8
    }

    #[inline]
    fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut options = Self::default();
        for option in RawOptions(bytes) {
            let (kind, value) = option.or(Err(Malformed::Length))?;
            options.parse_option(kind, value);
        }
        Ok(options)
    }

    /// Stores one option. An option of a known kind but the wrong length is skipped like an unknown
    /// one.
    #[inline]
    pub fn parse_option(&mut self, kind: u8, value: &[u8]) {
        match (kind, value, <[[U32; 2]]>::ref_from_bytes(value)) {
            (MSS, &[high, low], _) => self.mss = Some(u16::from_be_bytes([high, low])),
            (WINDOW_SCALE, &[shift], _) => self.window_scale = Some(shift),
            (SACK_PERMITTED, [], _) => self.sack_permitted = true,
            (SACK, _, Ok(blocks)) => {
                self.sack = blocks.iter().map(|[l, r]| (l.get(), r.get())).collect();
            }
            (TIMESTAMPS, _, Ok([[value, echo]])) => {
                let (value, echo) = (value.get(), echo.get());
                self.timestamps = Some(Timestamps { value, echo });
            }
            _ => {}
        }
    }

    /// The length of all options but the SACK blocks. With its padding, each option takes 4 bytes,
    /// except for the timestamps.
    fn len_without_sack(&self) -> usize {
        4 * usize::from(self.mss.is_some())
            + 4 * usize::from(self.window_scale.is_some())
            + 4 * usize::from(self.sack_permitted)
            + TIMESTAMPS_LEN * usize::from(self.timestamps.is_some())
    }

    fn sack_that_fits(&self) -> &[(u32, u32)] {
        let max_blocks = Self::sack_blocks_within(MAX_OPTIONS_LEN - self.len_without_sack());
        &self.sack[..self.sack.len().min(max_blocks)]
    }

    fn wire_len(&self) -> usize {
        match self.sack_that_fits().len() {
            0 => self.len_without_sack(),
            blocks => self.len_without_sack() + 4 + 8 * blocks,
        }
    }

    /// Pads each option to a multiple of four bytes, which is the layout that other stacks' fast
    /// paths expect. The number after each kind is the option's length without the padding.
    fn emit(&self, bytes: &mut [u8]) {
        let mut words = bytes.as_chunks_mut().0.iter_mut();
        let mut put = |word: [u8; 4]| *words.next().expect("wire_len counted it") = word;
        if let Some([high, low]) = self.mss.map(u16::to_be_bytes) {
            put([MSS, 4, high, low]);
        }
        if let Some(shift) = self.window_scale {
            put([NOP, WINDOW_SCALE, 3, shift]);
        }
        if self.sack_permitted {
            put([NOP, NOP, SACK_PERMITTED, 2]);
        }
        if let Some(Timestamps { value, echo }) = self.timestamps {
            put([NOP, NOP, TIMESTAMPS, 10]);
            put(value.to_be_bytes());
            put(echo.to_be_bytes());
        }
        let blocks = self.sack_that_fits();
        if !blocks.is_empty() {
            put([NOP, NOP, SACK, 2 + 8 * blocks.len() as u8]);
        }
        for (left, right) in blocks {
            put(left.to_be_bytes());
            put(right.to_be_bytes());
        }
    }
}
