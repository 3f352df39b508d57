//! Socket addresses for TCP and UDP: an address family, an address and a port (RFC 1791 §6).

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use crate::IpxAddress;

/// A network layer that TCP and UDP run over.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Family {
    /// `AF_IPX`.
    Ipx,
    /// `AF_INET`: the IPv4 that ipxtap's userspace stack implements, not the kernel's.
    Inet,
}

/// An address in either family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Host {
    /// An IPX address.
    Ipx(IpxAddress),
    /// An IPv4 address.
    Inet(Ipv4Addr),
}

impl Host {
    /// The network layer that this address belongs to.
    pub fn family(self) -> Family {
        match self {
            Self::Ipx(_) => Family::Ipx,
            Self::Inet(_) => Family::Inet,
        }
    }

    /// The endpoint at `port` of this host.
    pub fn port(self, port: u16) -> Endpoint {
        Endpoint { host: self, port }
    }
}

/// One end of a connection or a datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Endpoint {
    /// The address.
    pub host: Host,
    /// The TCP or UDP port.
    pub port: u16,
}

/// The local addresses on which a socket receives. The variants go from most to least specific. If
/// several sockets on one port match a packet, the socket with the most specific scope gets it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Scope {
    /// One address.
    Host(Host),
    /// Every address in one family.
    Family(Family),
    /// `AF_UNSPEC`: every address in every family.
    Unspec,
    /// Like [`Scope::Unspec`], but it receives only while the port has no `Unspec` socket. The
    /// daemon binds a program's wildcard socket (`0.0.0.0` or `[::]`) in `Unspec`. But it binds an
    /// IPv6-only wildcard socket in `Spare`, so that this socket can share a port with the same
    /// server's IPv4 wildcard socket.
    Spare,
}

impl Scope {
    /// Whether this scope includes the address family of `remote`.
    pub fn reaches(self, remote: Host) -> bool {
        match self {
            Self::Host(host) => host.family() == remote.family(),
            Self::Family(family) => family == remote.family(),
            Self::Unspec | Self::Spare => true,
        }
    }

    /// The binding at `port` in this scope.
    pub fn port(self, port: u16) -> Binding {
        Binding { scope: self, port }
    }
}

/// The local addresses and port that a socket is bound to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Binding {
    /// The local addresses.
    pub scope: Scope,
    /// The port. When binding, 0 asks for an ephemeral port.
    pub port: u16,
}

impl From<IpxAddress> for Host {
    fn from(address: IpxAddress) -> Self {
        Self::Ipx(address)
    }
}

impl From<Ipv4Addr> for Host {
    fn from(address: Ipv4Addr) -> Self {
        Self::Inet(address)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ipx(address) => address.fmt(f),
            Self::Inet(address) => address.fmt(f),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
