//! The few ICMP and ICMPv6 messages that a gateway exchanges with its kernel (the Linux IP stack
//! behind its TUN device).

use std::net::IpAddr;

use pnet_packet::ip::IpNextHeaderProtocol;
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::ipv6::Ipv6Packet;

use crate::wire::udp::Datagram;
use crate::wire::{Malformed, Protocol, checksum, icmp, ip};

/// ICMPv6's protocol number.
const ICMPV6: u8 = 58;

/// The length of the type, code and checksum.
const COMMON_LEN: usize = 4;

/// What a message says, in either IP version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    EchoRequest,
    EchoReply,
    HostUnreachable,
    PortUnreachable,
}

impl Kind {
    /// The type and code in the IP version of `address` (RFC 792, RFC 4443).
    fn type_and_code(self, address: IpAddr) -> [u8; 2] {
        let (ipv4, ipv6) = match self {
            Self::EchoRequest => ([8, 0], [128, 0]),
            Self::EchoReply => ([0, 0], [129, 0]),
            Self::HostUnreachable => ([3, 1], [1, 3]),
            Self::PortUnreachable => ([3, 3], [1, 4]),
        };
        if address.is_ipv4() { ipv4 } else { ipv6 }
    }

    /// Whether `packet` carries an ICMP message that starts with this kind's type and code.
    pub fn starts(self, packet: &ip::Packet) -> bool {
        packet.protocol == protocol_number(packet.destination)
            && (packet.data).starts_with(&self.type_and_code(packet.destination))
    }
}

/// The protocol number of ICMP in the IP version of `address`.
pub(super) fn protocol_number(address: IpAddr) -> u8 {
    match address {
        IpAddr::V4(_) => icmp::PROTOCOL,
        IpAddr::V6(_) => ICMPV6,
    }
}

/// What follows a message's type, code and checksum.
pub(super) struct Body<'a> {
    /// An echo's identifier and sequence number. It is zero in the ICMP errors that we send.
    pub parameters: [u8; 4],
    /// An echo's data, or the start of the packet that an error is about.
    pub data: &'a [u8],
}

impl<'a> Body<'a> {
    /// Parses a whole message, and verifies its checksum.
    pub fn parse(from: IpAddr, to: IpAddr, message: &'a [u8]) -> Result<Self, Malformed> {
        let rest = message
            .get(COMMON_LEN..)
            .and_then(<[u8]>::split_first_chunk);
        let (&parameters, data) = rest.ok_or(Malformed::Truncated)?;
        if sum(from, to, message) != 0 {
            return Err(Malformed::Checksum);
        }
        Ok(Self { parameters, data })
    }

    /// The length of the whole message.
    pub fn wire_len(&self) -> usize {
        icmp::HEADER_LEN + self.data.len()
    }

    /// Writes the whole message into `message`, which is [`Body::wire_len`] long.
    pub fn emit(&self, kind: Kind, from: IpAddr, to: IpAddr, message: &mut [u8]) {
        let [kind, code] = kind.type_and_code(from);
        message[..COMMON_LEN].copy_from_slice(&[kind, code, 0, 0]);
        message[COMMON_LEN..icmp::HEADER_LEN].copy_from_slice(&self.parameters);
        message[icmp::HEADER_LEN..].copy_from_slice(self.data);
        let sum = sum(from, to, message);
        message[2..COMMON_LEN].copy_from_slice(&sum.to_be_bytes());
    }

    /// The destination port of the UDP datagram that this error quotes. `to` is the error's
    /// destination, which gives the IP version.
    pub fn quoted_udp_port(&self, to: IpAddr) -> Option<u16> {
        let (IpNextHeaderProtocol(protocol), header_len) = match to {
            IpAddr::V4(_) => Ipv4Packet::new(self.data).map(|header| {
                let len = 4 * usize::from(header.get_header_length());
                (header.get_next_level_protocol(), len)
            }),
            IpAddr::V6(_) => Ipv6Packet::new(self.data)
                .map(|header| (header.get_next_header(), Ipv6Packet::minimum_packet_size())),
        }?;
        let (_, port) = Datagram::parse_quoted(self.data.get(header_len..)?).ok()?;
        (protocol == Protocol::Udp.ip_number()).then_some(port)
    }
}

/// Computes the checksum of a message. The result is zero if the message's checksum field is
/// already correct. ICMPv6's checksum also covers a pseudo header (RFC 4443 §2.3).
fn sum(from: IpAddr, to: IpAddr, message: &[u8]) -> u16 {
    let sum = checksum::checksum(message);
    let (IpAddr::V6(from), IpAddr::V6(to)) = (from, to) else {
        return sum;
    };
    let len = (message.len() as u32).to_be_bytes();
    let pseudo_header: [&[u8]; 4] = [&from.octets(), &to.octets(), &len, &[0, ICMPV6]];
    pseudo_header.into_iter().fold(sum, checksum::extend)
}
