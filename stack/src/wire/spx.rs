//! The SPX header.

use zerocopy::byteorder::network_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Malformed;

/// The IPX packet type that carries it.
pub const PACKET_TYPE: u8 = 5;

/// The length of the header.
pub const HEADER_LEN: usize = size_of::<Layout>();

/// The connection id of a peer that has not answered yet.
pub const UNKNOWN_ID: u16 = 0xffff;

/// The datastream type of the informed disconnect.
pub const END_OF_CONNECTION: u8 = 0xfe;

/// The datastream type of its answer.
pub const END_OF_CONNECTION_ACK: u8 = 0xff;

bitflags::bitflags! {
    /// The connection control field. The other bits are SPX II's, which falls back if they are ignored.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Control: u8 {
        /// It has no data, and takes no sequence number.
        const SYSTEM = 0x80;
        /// The sender wants an acknowledgement.
        const SEND_ACK = 0x40;
        /// It is the last packet of a message.
        const END_OF_MESSAGE = 0x10;
    }
}

/// An SPX header. Its numbers count packets, not bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    /// What kind of packet it is.
    pub control: Control,
    /// The program's own tag for the data, but for the last two values.
    pub datastream: u8,
    /// The sender's name for the connection.
    pub source_id: u16,
    /// The receiver's.
    pub destination_id: u16,
    /// This packet's number, or in a system packet the next one's.
    pub sequence: u16,
    /// The packet that the sender expects next.
    pub acknowledgement: u16,
    /// The last packet that it has room for.
    pub allocation: u16,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Layout {
    control: u8,
    datastream: u8,
    numbers: [U16; 5],
}

impl Header {
    /// Splits the data of an IPX packet into this header and what follows it.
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

    /// Writes it and `data` into `packet`, which is as long as both.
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
