//! Packet formats. Each file parses and emits one header, and keeps no state.
//!
//! By convention, `parse` validates bytes and returns a header or [`Malformed`], and `emit` writes
//! a header into a buffer of the right length. [`ipx`] is a short example to start with.

pub mod arp;
pub mod checksum;
pub mod diagnostic;
pub mod echo;
pub mod ethernet;
pub mod framing;
pub mod icmp;
pub mod ip;
pub mod ipv4;
pub mod ipx;
pub mod ipxf;
pub mod rip;
pub mod sap;
pub mod spx;
pub mod tcp;
pub mod udp;
pub mod xns_echo;

/// A transport that runs over both IPX and IP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// TCP.
    Tcp,
    /// UDP.
    Udp,
}

impl Protocol {
    pub(crate) const ALL: [Self; 2] = [Self::Tcp, Self::Udp];

    /// The IPX socket number that this transport uses as both source and destination (RFC 1791 §2
    /// and §3). It identifies the transport, as the protocol number does in IP.
    pub const fn ipx_socket(self) -> u16 {
        match self {
            Self::Tcp => 0x9091,
            Self::Udp => 0x9092,
        }
    }

    /// This transport's protocol number in an IP header.
    pub const fn ip_number(self) -> u8 {
        match self {
            Self::Tcp => 6,
            Self::Udp => 17,
        }
    }

    /// The transport that uses the IPX socket number `socket`, if any.
    pub fn from_ipx_socket(socket: u16) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|protocol| protocol.ipx_socket() == socket)
    }

    /// The transport with the IP protocol number `number`, if any.
    pub fn from_ip_number(number: u8) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|protocol| protocol.ip_number() == number)
    }
}

/// Why a packet cannot be parsed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// The packet is shorter than its header.
    #[error("the packet is shorter than its header")]
    Truncated,
    /// A length field disagrees with the packet.
    #[error("a length field is wrong")]
    Length,
    /// The checksum does not match.
    #[error("the checksum is wrong")]
    Checksum,
    /// Some other field has an invalid value.
    #[error("a field has an impossible value")]
    Field,
}
