//! Builders for the segments and datagrams that the scripts of `ipx check` send.
//!
//! A builder states only what is special about its packet. The [connection](super::tcp) or the
//! [socket](super::udp) that sends it fills in the other fields with correct values.

use ipxstack::wire::ipx;
use ipxstack::wire::tcp::Flags;

use super::packet::transport_checksum;
use super::segment::option;

/// Text of consecutive numbers, so that a misplaced part of it is noticed.
pub fn pattern(len: usize) -> Vec<u8> {
    let words = (0..).flat_map(|number| format!("{number:05} ").into_bytes());
    words.take(len).collect()
}

/// What to put in the checksum field.
#[derive(Clone, Copy, Default)]
pub enum Checksum {
    #[default]
    Right,
    Wrong,
    Zero,
}

/// The ways in which a packet can differ from a normal one, whether it is TCP or UDP.
#[derive(Clone, Copy, Default)]
pub struct Alterations {
    /// Changes the IPX header.
    ipx: Option<fn(&mut ipx::Header)>,
    /// Changes the bytes of the segment or datagram.
    transport: Option<fn(&mut Vec<u8>)>,
    checksum: Checksum,
    /// How many bytes to add after the IPX packet.
    padding: usize,
    /// How many bytes to cut from the end of the IPX packet.
    truncation: usize,
}

impl Alterations {
    pub(super) fn header(&self, mut header: ipx::Header) -> ipx::Header {
        if let Some(change) = self.ipx {
            change(&mut header);
        }
        header
    }

    /// Alters a segment or datagram, and then fills in the checksum field, which is at `offset`.
    pub(super) fn finish(&self, header: &ipx::Header, bytes: &mut Vec<u8>, offset: usize) {
        if let Some(change) = self.transport {
            change(bytes);
        }
        // A checksum of 0 is sent as 0xffff, which is also zero in one's complement. UDP requires
        // that form, and TCP accepts it.
        let right = match transport_checksum(header, bytes) {
            0 => 0xffff,
            sum => sum,
        };
        let checksum = match self.checksum {
            Checksum::Right => right,
            // A wrong checksum must not be 0, which in UDP means "no checksum".
            Checksum::Wrong if right == 1 => 2,
            Checksum::Wrong => 1,
            Checksum::Zero => 0,
        };
        bytes[offset..][..2].copy_from_slice(&checksum.to_be_bytes());
    }

    /// The bytes that go into the frame.
    pub(super) fn packet(&self, header: &ipx::Header, payload: &[u8]) -> Vec<u8> {
        let mut packet = vec![0; ipx::HEADER_LEN + payload.len()];
        header.emit(&mut packet).copy_from_slice(payload);
        // The padding is not zeros, because zeros would not change the sum in a peer that wrongly
        // includes the padding in its checksum.
        packet.resize(packet.len() + self.padding - self.truncation, b'#');
        packet
    }
}

/// The methods that all builders have.
pub trait Alter: Sized {
    fn alterations(&mut self) -> &mut Alterations;

    /// Changes the IPX header. The TCP or UDP checksum is computed from the changed header.
    fn ipx(mut self, change: fn(&mut ipx::Header)) -> Self {
        self.alterations().ipx = Some(change);
        self
    }

    /// Changes the bytes of the segment or datagram, before the checksum is computed.
    fn bytes(mut self, change: fn(&mut Vec<u8>)) -> Self {
        self.alterations().transport = Some(change);
        self
    }

    fn checksum(mut self, checksum: Checksum) -> Self {
        self.alterations().checksum = checksum;
        self
    }

    /// Adds `len` bytes to the frame, after the IPX packet.
    fn padding(mut self, len: usize) -> Self {
        self.alterations().padding = len;
        self
    }

    /// Leaves out the last `len` bytes of the IPX packet, without changing its length field.
    fn truncated(mut self, len: usize) -> Self {
        self.alterations().truncation = len;
        self
    }
}

/// A UDP datagram to send.
#[derive(Clone, Default)]
pub struct DatagramBuilder {
    pub(super) data: Vec<u8>,
    pub(super) destination_port: Option<u16>,
    pub(super) alterations: Alterations,
}

pub fn datagram(data: impl AsRef<[u8]>) -> DatagramBuilder {
    DatagramBuilder {
        data: data.as_ref().to_vec(),
        ..DatagramBuilder::default()
    }
}

impl DatagramBuilder {
    /// Sends to `port`, and not to the echo service.
    pub fn port(mut self, port: u16) -> Self {
        self.destination_port = Some(port);
        self
    }
}

impl Alter for DatagramBuilder {
    fn alterations(&mut self) -> &mut Alterations {
        &mut self.alterations
    }
}

/// A TCP segment to send. Sequence numbers count from the SYN, so the first byte of data is 1.
#[derive(Clone, Default)]
pub struct SegmentBuilder {
    pub(super) flags: Flags,
    pub(super) seq: Option<u32>,
    pub(super) ack: Option<u32>,
    pub(super) window: Option<u16>,
    pub(super) timestamp: Option<u32>,
    pub(super) reserved: u8,
    pub(super) options: Vec<u8>,
    pub(super) data: Vec<u8>,
    pub(super) is_from_other_port: bool,
    pub(super) alterations: Alterations,
}

/// A segment with exactly these flags.
pub fn segment(flags: Flags) -> SegmentBuilder {
    SegmentBuilder {
        flags,
        ..SegmentBuilder::default()
    }
}

/// A SYN without options.
pub fn syn() -> SegmentBuilder {
    segment(Flags::SYN).seq(0)
}

pub fn ack() -> SegmentBuilder {
    segment(Flags::ACK)
}

pub fn data(data: impl AsRef<[u8]>) -> SegmentBuilder {
    segment(Flags::ACK | Flags::PSH).data(data)
}

pub fn fin() -> SegmentBuilder {
    segment(Flags::FIN | Flags::ACK)
}

pub fn rst() -> SegmentBuilder {
    segment(Flags::RST)
}

impl SegmentBuilder {
    /// Sets the sequence number. By default, the segment has the connection's next sequence number,
    /// and advances that number. With an explicit number, the connection's next number stays as it
    /// is until the peer acknowledges the segment.
    pub fn seq(mut self, seq: u32) -> Self {
        self.seq = Some(seq);
        self
    }

    /// Sets the acknowledgment number of this segment alone.
    pub fn ack(mut self, ack: u32) -> Self {
        self.ack = Some(ack);
        self
    }

    /// Sets the window field of this segment and of later ones.
    pub fn window(mut self, window: u16) -> Self {
        self.window = Some(window);
        self
    }

    /// Sets TSval for this segment and for later ones. In a SYN, this offers timestamps.
    pub fn timestamp(mut self, value: u32) -> Self {
        self.timestamp = Some(value);
        self
    }

    pub fn reserved_bits(mut self, bits: u8) -> Self {
        self.reserved = bits;
        self
    }

    pub fn data(mut self, data: impl AsRef<[u8]>) -> Self {
        self.data = data.as_ref().to_vec();
        self
    }

    /// Sends from another port than the connection's.
    pub fn other_port(mut self) -> Self {
        self.is_from_other_port = true;
        self
    }

    /// Appends bytes to the options, without aligning them. Only the end of the whole option list
    /// is padded, with zeros, when the segment is sent.
    pub fn options(mut self, bytes: &[u8]) -> Self {
        self.options.extend(bytes);
        self
    }

    pub fn mss(self, mss: u16) -> Self {
        self.options(&[option::MSS, 4]).options(&mss.to_be_bytes())
    }

    pub fn window_scale(self, shift: u8) -> Self {
        self.options(&[option::NOP, option::WINDOW_SCALE, 3, shift])
    }

    pub fn sack_permitted(self) -> Self {
        self.options(&[option::NOP, option::NOP, option::SACK_PERMITTED, 2])
    }
}

impl Alter for SegmentBuilder {
    fn alterations(&mut self) -> &mut Alterations {
        &mut self.alterations
    }
}
