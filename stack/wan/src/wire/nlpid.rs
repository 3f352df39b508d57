//! Network layer protocol identifiers (NLPIDs). An NLPID appears in the user data of an X.25 call,
//! before each packet on a circuit that multiplexes several protocols (RFC 1356 §5), and in each
//! Frame Relay frame. A protocol without an NLPID of its own uses 0x80, followed by a SNAP header
//! that holds its EtherType.

/// A protocol identifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Nlpid {
    /// IP, by its own NLPID.
    Ip,
    /// IP, by its SNAP header.
    SnapIp,
    /// IPX, by its SNAP header.
    SnapIpx,
    /// The null encapsulation: the circuit is multiplexed, and each packet has its own identifier.
    Null,
}

impl Nlpid {
    /// The identifier as it appears on the wire.
    pub const fn octets(self) -> &'static [u8] {
        match self {
            Self::Ip => &[0xcc],
            Self::SnapIp => &[0x80, 0, 0, 0, 0x08, 0x00],
            Self::SnapIpx => &[0x80, 0, 0, 0, 0x81, 0x37],
            Self::Null => &[0x00],
        }
    }

    /// Splits `data` into its leading identifier and the rest. Returns `None` for an unknown
    /// protocol.
    pub fn split(data: &[u8]) -> Option<(Self, &[u8])> {
        let mut all = [Self::Ip, Self::SnapIp, Self::SnapIpx, Self::Null].into_iter();
        all.find_map(|nlpid| Some((nlpid, data.strip_prefix(nlpid.octets())?)))
    }
}
