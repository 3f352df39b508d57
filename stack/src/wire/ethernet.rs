//! The Ethernet II header.

use ipxaddress::Node;
use pnet_packet::ethernet::{EtherType, EthernetPacket, MutableEthernetPacket};

use super::Malformed;

/// The length of the header.
pub const HEADER_LEN: usize = EthernetPacket::minimum_packet_size();

/// The minimum frame length, without the frame check sequence. A network card pads shorter frames,
/// but a TAP device does not, and old drivers drop frames that are too short.
pub const MIN_FRAME_LEN: usize = 60;

/// An Ethernet II header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The destination MAC address.
    pub destination: Node,
    /// The source MAC address.
    pub source: Node,
    /// The protocol of the payload. In an IEEE 802.3 frame, this field is a length instead.
    pub ether_type: EtherType,
}

impl Header {
    /// Splits a frame into header and payload, with any padding still on the payload.
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let packet = EthernetPacket::new(frame).ok_or(Malformed::Truncated)?;
        let header = Self {
            destination: Node(packet.get_destination().octets()),
            source: Node(packet.get_source().octets()),
            ether_type: packet.get_ethertype(),
        };
        Ok((header, &frame[HEADER_LEN..]))
    }

    /// Writes the header at the start of `frame`, and returns the buffer for the payload.
    #[inline]
    pub fn emit<'a>(&self, frame: &'a mut [u8]) -> &'a mut [u8] {
        let (header, payload) = frame.split_at_mut(HEADER_LEN);
        let mut header = MutableEthernetPacket::new(header).expect("the buffer fits a header");
        header.set_destination(self.destination.0.into());
        header.set_source(self.source.0.into());
        header.set_ethertype(self.ether_type);
        payload
    }
}
