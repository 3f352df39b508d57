//! The identifiers that name a network protocol: in the user data of an X.25 call, before each
//! packet of a multiplexed circuit (RFC 1356 §5), and in Frame Relay.

/// What an identifier names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Nlpid {
    /// IP.
    Ip,
    /// IP, by its SNAP header.
    SnapIp,
    /// IPX, by its SNAP header.
    SnapIpx,
    /// No one protocol: each packet of the circuit has its own identifier.
    Null,
}

impl Nlpid {
    /// Its octets.
    pub const fn octets(self) -> &'static [u8] {
        match self {
            Self::Ip => &[0xcc],
            Self::SnapIp => &[0x80, 0, 0, 0, 0x08, 0x00],
            Self::SnapIpx => &[0x80, 0, 0, 0, 0x81, 0x37],
            Self::Null => &[0x00],
        }
    }

    /// The identifier that `data` starts with and what follows it, unless it is one of another
    /// protocol.
    pub fn split(data: &[u8]) -> Option<(Self, &[u8])> {
        let mut all = [Self::Ip, Self::SnapIp, Self::SnapIpx, Self::Null].into_iter();
        all.find_map(|nlpid| Some((nlpid, data.strip_prefix(nlpid.octets())?)))
    }
}
