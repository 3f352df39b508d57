//! The parts of an IPX address. They print in hex, as in Wireshark.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The number of one IPX network.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NetworkNumber(pub u32);

impl NetworkNumber {
    /// Network 0, which means "this network". A LAN without a router often has no other number.
    pub const LOCAL: Self = Self(0);
}

/// A node address: the number of a station within its IPX network. On Ethernet it is the MAC
/// address.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Node(pub [u8; 6]);

impl Node {
    /// Every station on the network.
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Whether this is the address of a single station: it is not zero, and its Ethernet multicast
    /// bit is clear.
    #[inline]
    pub fn is_unicast(self) -> bool {
        self != Self::default() && self.0[0] & 1 == 0
    }
}

/// A network number and a node address, such as `0000002a.020000000001`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct IpxAddress {
    /// The network.
    pub network: NetworkNumber,
    /// The node address of the station on that network.
    pub node: Node,
}

impl IpxAddress {
    /// This address, with `network` substituted if its own network is 0.
    pub fn or_on(self, network: NetworkNumber) -> Self {
        match self.network {
            NetworkNumber::LOCAL => Self { network, ..self },
            _ => self,
        }
    }

    /// Whether the two addresses are equal when network 0 matches any network. One station can
    /// appear both with network 0 and with its real network number: a router may have filled in the
    /// station's network number, or the station may have learned the number between two packets.
    pub fn may_be(self, other: Self) -> bool {
        self.or_on(other.network) == other.or_on(self.network)
    }

    /// The network number and then the node address, as on the wire.
    #[inline]
    pub fn octets(self) -> [u8; 10] {
        let mut octets = [0; 10];
        octets[..4].copy_from_slice(&self.network.0.to_be_bytes());
        octets[4..].copy_from_slice(&self.node.0);
        octets
    }
}

impl From<[u8; 10]> for IpxAddress {
    fn from([a, b, c, d, node @ ..]: [u8; 10]) -> Self {
        Self {
            network: NetworkNumber(u32::from_be_bytes([a, b, c, d])),
            node: Node(node),
        }
    }
}

impl fmt::Display for NetworkNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|octet| write!(f, "{octet:02x}"))
    }
}

impl fmt::Display for IpxAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.network, self.node)
    }
}

macro_rules! debug_as_display {
    ($($name:ty),*) => {$(
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    )*};
}
debug_as_display!(NetworkNumber, Node, IpxAddress);
