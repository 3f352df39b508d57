//! Addresses as a program sees them.
//!
//! A *stand-in* is an IP address that represents an IPX address, for a program that knows only IP.
//! The *node* is the `ipxtap` daemon. SPX is Novell's reliable transport protocol, and an IPX
//! *socket number* is IPX's equivalent of a port.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use arrayvec::ArrayVec;
use ipnet::Ipv4Net;
use ipxaddress::{Binding, Endpoint, IpxAddress, NetworkNumber, Scope};
use serde::{Deserialize, Serialize};

/// The default pool of IPv4 stand-ins. RFC 2544 reserves this range for benchmarks, so it is not
/// used on the Internet.
pub const DEFAULT_POOL: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 15);

/// `fd49:5058:1791::/48`: a unique local prefix that spells "IPX" in ASCII, followed by the number
/// of RFC 1791.
const STAND_IN_PREFIX: [u8; 6] = [0xfd, 0x49, 0x50, 0x58, 0x17, 0x91];

/// The length of the IPv6 stand-ins' prefix.
pub const IPV6_PREFIX_LEN: u8 = 8 * STAND_IN_PREFIX.len() as u8;

/// The IPv4 ranges that are reached through the node and not through the kernel: the pool of
/// stand-ins, and the subnets of the links on which the node itself runs IPv4.
pub type Ranges = ArrayVec<Ipv4Net, 256>;

/// One end of a connection or a datagram, in the form that its program uses. The *stack's own form*
/// is an IPX or IPv4 address with a port, and never a stand-in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Address {
    /// In the stack's own form, for the `ipxsock` crate.
    Native(Endpoint),
    /// As an IP address, for an unmodified program: either a stand-in or a real address.
    Ip(SocketAddr),
    /// In the stack's own form, for a C program's `AF_IPX` or `AF_UNSPEC` socket. (The preload
    /// library accepts `AF_UNSPEC` as the family of a socket that serves both IPX and IPv4 peers.)
    AfIpx(Endpoint),
    /// One end of an SPX connection. Its port is an IPX socket number.
    Spx(Endpoint),
}

/// What a program has bound its socket to. The variant also decides which variant of [`Address`]
/// the socket reports. For example, a socket that is bound as `Ip` sees its peers as IP addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Local {
    /// In the stack's own form, for the `ipxsock` crate.
    Native(Binding),
    /// A wildcard address, one of this node's stand-ins, or the node's own IPv4 address on a link.
    Ip {
        /// The address and port.
        address: SocketAddr,
        /// `IPV6_V6ONLY`.
        v6_only: bool,
    },
    /// In the stack's own form, for a C program's `AF_IPX` or `AF_UNSPEC` socket.
    AfIpx(Binding),
    /// The socket number of a raw IPX socket, which carries IPX packets without a transport
    /// protocol.
    Raw(u16),
    /// The IPX socket number of an SPX listener or connection.
    Spx(u16),
    /// The network and the socket number of a raw IPX socket that is bound to one of the node's
    /// networks.
    RawOn(NetworkNumber, u16),
}

impl Local {
    /// The port or IPX socket number, which is 0 if the daemon is to choose.
    pub fn port(self) -> u16 {
        match self {
            Self::Native(binding) | Self::AfIpx(binding) => binding.port,
            Self::Raw(socket) | Self::RawOn(_, socket) | Self::Spx(socket) => socket,
            Self::Ip { address, .. } => address.port(),
        }
    }

    /// Returns the same address with another port.
    pub fn with_port(mut self, port: u16) -> Self {
        match &mut self {
            Self::Native(binding) | Self::AfIpx(binding) => binding.port = port,
            Self::Raw(socket) | Self::RawOn(_, socket) | Self::Spx(socket) => *socket = port,
            Self::Ip { address, .. } => address.set_port(port),
        }
        self
    }
}

impl From<Address> for Local {
    fn from(address: Address) -> Self {
        let binding = |endpoint: Endpoint| Scope::Host(endpoint.host).port(endpoint.port);
        match address {
            Address::Native(endpoint) => Self::Native(binding(endpoint)),
            Address::AfIpx(endpoint) => Self::AfIpx(binding(endpoint)),
            Address::Spx(endpoint) => Self::Spx(endpoint.port),
            Address::Ip(address) => Self::Ip {
                address,
                v6_only: false,
            },
        }
    }
}

/// The IPv6 stand-in for `address`: the 6-byte prefix, the 4-byte network number and the 6-byte
/// node address.
pub fn ipv6_stand_in(address: IpxAddress) -> Ipv6Addr {
    let mut octets = [0; 16];
    octets[..6].copy_from_slice(&STAND_IN_PREFIX);
    octets[6..].copy_from_slice(&address.octets());
    octets.into()
}

/// The IPX address that `address` stands for, if it is a stand-in.
pub fn ipx_address_of(address: Ipv6Addr) -> Option<IpxAddress> {
    let octets: [u8; 10] = address
        .octets()
        .strip_prefix(&STAND_IN_PREFIX)?
        .try_into()
        .ok()?;
    Some(octets.into())
}

/// Whether traffic to `address` goes through a node with these IPv4 `ranges`, and not through the
/// kernel.
pub fn is_routed_through_node(address: IpAddr, ranges: &[Ipv4Net]) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => ranges.iter().any(|range| range.contains(&address)),
        IpAddr::V6(address) => ipx_address_of(address).is_some(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv6_stand_in_holds_the_network_and_the_node() {
        let address = "c0ffee.020000000001".parse().unwrap();
        let stand_in = "fd49:5058:1791:c0:ffee:200:0:1".parse().unwrap();
        assert_eq!(ipv6_stand_in(address), stand_in);
        assert_eq!(ipx_address_of(stand_in), Some(address));
        assert_eq!(ipx_address_of("fd49:5058:1792::1".parse().unwrap()), None);
    }
}
