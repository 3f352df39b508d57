//! The header of SPX (Sequenced Packet Exchange), Novell's reliable transport over IPX.

use zerocopy::byteorder::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Malformed;

/// The IPX packet type of SPX packets.
pub const PACKET_TYPE: u8 = 5;

/// The length of the header.
pub const HEADER_LEN: usize = size_of::<Layout>();

/// The destination connection id in a connection request, which cannot know the peer's id yet.
pub const UNKNOWN_ID: u16 = 0xffff;

/// The [datastream type](Header::datastream) of a disconnect request, which Novell calls the
/// informed disconnect.
pub const END_OF_CONNECTION: u8 = 0xfe;

/// The datastream type that acknowledges a disconnect request.
pub const END_OF_CONNECTION_ACK: u8 = 0xff;

bitflags::bitflags! {
    /// The connection control field. Its other bits belong to SPX II, a later version of the
    /// protocol. We ignore them, which makes an SPX II peer fall back to SPX.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Control: u8 {
        /// A system packet, which has no data and consumes no sequence number.
        const SYSTEM = 0x80;
        /// The sender wants an acknowledgement.
        const SEND_ACK = 0x40;
        /// The last packet of a message.
        const END_OF_MESSAGE = 0x10;
    }
}

/// An SPX header. Sequence numbers count packets, not bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    /// The connection control bits.
    pub control: Control,
    /// The datastream type: a tag that the application chooses for its data. SPX reserves 0xfe and
    /// 0xff.
    pub datastream: u8,
    /// The sender's id for the connection.
    pub source_id: u16,
    /// The receiver's id for the connection.
    pub destination_id: u16,
    /// This packet's sequence number. A system packet has that of the next data packet.
    pub sequence: u16,
    /// The sequence number that the sender expects next.
    pub acknowledgement: u16,
    /// The highest sequence number that the sender has room for: the edge of its receive window.
    pub allocation: u16,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    control: u8,
    datastream: u8,
    /// The five 16-bit fields, in the order in which `Header` declares them.
    numbers: [U16; 5],
}

impl Header {
    /// Splits the payload of an IPX packet into the SPX header and the data.
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let (layout, data) = Layout::ref_from_prefix(packet).map_err(|_| Malformed::Truncated)?;
        let [
            source_id,
            destination_id,
            sequence,
            acknowledgement,
            allocation,
        ] = layout.numbers.map(U16::get);
        let header = Self {
            control: Control::from_bits_truncate(layout.control),
            datastream: layout.datastream,
            source_id,
            destination_id,
            sequence,
            acknowledgement,
            allocation,
        };
        Ok((header, data))
    }

    /// Writes the header and `data` into `packet`, which must be exactly as long as both together.
    pub fn emit(&self, data: &[u8], packet: &mut [u8]) {
        let layout = Layout {
            control: self.control.bits(),
            datastream: self.datastream,
            numbers: [
                self.source_id,
                self.destination_id,
                self.sequence,
                self.acknowledgement,
                self.allocation,
            ]
            .map(U16::new),
        };
        let (header, rest) = packet.split_at_mut(HEADER_LEN);
        header.copy_from_slice(layout.as_bytes());
        rest.copy_from_slice(data);
    }
}
