//! An IPX packet, parsed even if it breaks the rules.

use ipxstack::drops::{DropReason, validate};
use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::{Protocol, checksum, ipx, ipxf, tcp, udp};
use pnet_packet::udp::UdpPacket;

use super::segment::Segment;

#[derive(Debug, Clone)]
pub struct Packet {
    pub header: ipx::Header,
    /// The header's length field.
    pub stated_len: usize,
    /// What follows the header. The frame's padding is excluded, unless the length field is shorter
    /// than the header or longer than the frame.
    pub payload: Vec<u8>,
    /// The number of bytes between the end of the packet and the end of its frame.
    pub padding: usize,
    /// Whether the packet arrived as fragments of IPXF, RFC 1791's fragmentation layer.
    pub is_reassembled: bool,
}

/// A UDP datagram.
#[derive(Debug, Clone)]
pub struct Datagram {
    pub source_port: u16,
    pub destination_port: u16,
    /// The header's length field.
    pub stated_len: usize,
    pub checksum: u16,
    pub data: Vec<u8>,
}

impl Packet {
    /// Returns `None` if `bytes` is shorter than an IPX header.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, rest) = ipx::Header::parse_unchecked(bytes).ok()?;
        let stated_len = usize::from(u16::from_be_bytes([bytes[2], bytes[3]]));
        let payload = bytes.get(ipx::HEADER_LEN..stated_len).unwrap_or(rest);
        Some(Self {
            header,
            stated_len,
            payload: payload.to_vec(),
            padding: rest.len() - payload.len(),
            is_reassembled: false,
        })
    }

    /// The length of the header and the payload.
    pub fn wire_len(&self) -> usize {
        ipx::HEADER_LEN + self.payload.len()
    }

    /// The transport that the IPX socket numbers select, if any. A fragment has none. Only one of
    /// the source and destination numbers needs to be TCP's or UDP's, so that a check can report
    /// that the other is wrong.
    pub fn protocol(&self) -> Option<Protocol> {
        let sockets = [self.header.destination_socket, self.header.source_socket];
        (sockets.into_iter().find_map(Protocol::from_ipx_socket))
            .filter(|_| self.header.destination_socket != ipxf::SOCKET)
    }

    pub fn is_tcp(&self) -> bool {
        self.protocol() == Some(Protocol::Tcp)
    }

    pub fn is_udp(&self) -> bool {
        self.protocol() == Some(Protocol::Udp)
    }

    pub fn tcp(&self) -> Option<Segment> {
        Segment::parse(&self.payload).filter(|_| self.is_tcp())
    }

    pub fn udp(&self) -> Option<Datagram> {
        let header = UdpPacket::new(&self.payload).filter(|_| self.is_udp())?;
        let (stated_len, all) = (header.get_length().into(), &self.payload[udp::HEADER_LEN..]);
        let data = self.payload.get(udp::HEADER_LEN..stated_len).unwrap_or(all);
        Some(Datagram {
            source_port: header.get_source(),
            destination_port: header.get_destination(),
            stated_len,
            checksum: header.get_checksum(),
            data: data.to_vec(),
        })
    }

    /// The IPXF header and the data, if this is a fragment.
    pub fn fragment(&self) -> Option<(ipxf::Header, &[u8])> {
        (ipxf::Header::parse(&self.payload).ok())
            .filter(|_| self.header.destination_socket == ipxf::SOCKET)
    }

    /// If the TCP or UDP checksum is wrong, returns the checksum that the packet has, and the right
    /// one.
    pub fn wrong_checksum(&self) -> Option<(u16, u16)> {
        let (offset, len) = match self.udp() {
            // In UDP, 0 means that the sender computed no checksum.
            Some(Datagram { checksum: 0, .. }) => return None,
            Some(datagram) => (udp::CHECKSUM_OFFSET, udp::HEADER_LEN + datagram.data.len()),
            None => (
                self.tcp().map(|_| tcp::CHECKSUM_OFFSET)?,
                self.payload.len(),
            ),
        };
        let mut bytes = self.payload[..len].to_vec();
        // The checksum of bytes that already include the right checksum is 0.
        let is_wrong = transport_checksum(&self.header, &bytes) != 0;
        let found = u16::from_be_bytes([bytes[offset], bytes[offset + 1]]);
        bytes[offset..][..2].fill(0);
        is_wrong.then(|| (found, transport_checksum(&self.header, &bytes)))
    }

    /// Names the common programming mistake that would produce this packet's wrong checksum, if
    /// there is one.
    pub fn checksum_mistake(&self) -> Option<&'static str> {
        let pseudo = PseudoHeader {
            protocol: self.protocol()?,
            source: self.header.source.into(),
            destination: self.header.destination.into(),
        };
        match pseudo.protocol {
            Protocol::Tcp => validate::tcp(&pseudo, &self.payload).err(),
            Protocol::Udp => validate::udp(&pseudo, &self.payload).err(),
        }
        .and_then(|reason| match reason {
            DropReason::TcpBadChecksum { checksum } | DropReason::UdpBadChecksum { checksum } => {
                checksum.mistake
            }
            _ => None,
        })
    }
}

/// The checksum of a segment or datagram, with the pseudo header of RFC 1791 appendix A.2 and B.3.
/// It takes the IPX socket numbers from `header`, even if they are wrong.
pub fn transport_checksum(header: &ipx::Header, bytes: &[u8]) -> u16 {
    let covered = [
        &header.source.octets()[..],
        &header.source_socket.to_be_bytes(),
        &header.destination.octets(),
        &header.destination_socket.to_be_bytes(),
        &(bytes.len() as u32).to_be_bytes(),
        bytes,
    ];
    checksum::checksum(&covered.concat())
}
