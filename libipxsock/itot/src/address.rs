//! The address of a TCP endpoint, on IP or on IPX.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use ipxsock::{Client, Endpoint, Host};

/// A host and a TCP port.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Address {
    /// An address that is reached through the kernel's IPv4 or IPv6.
    Ip(SocketAddr),
    /// An address that is reached through the `ipxtap` daemon to which this [`Client`] is
    /// connected. It is an IPX address, or an IPv4 address that the daemon's own stack reaches.
    Ipx(Arc<Client>, Endpoint),
}

impl Address {
    /// Whether the two addresses name the same host, whatever their ports. An IPv4-mapped IPv6
    /// address equals its IPv4 address, and IPX network 0 ("this network") matches any network.
    pub(crate) fn has_same_host(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Ip(one), Self::Ip(other)) => {
                one.ip().to_canonical() == other.ip().to_canonical()
            }
            (Self::Ipx(_, one), Self::Ipx(_, other)) => match (one.host, other.host) {
                (Host::Ipx(one), Host::Ipx(other)) => one.may_be(other),
                (one, other) => one == other,
            },
            _ => false,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Ipx(_, endpoint) => match endpoint.host {
                Host::Ipx(address) => write!(f, "{address}.ipx:{}", endpoint.port),
                Host::Inet(_) => endpoint.fmt(f),
            },
        }
    }
}
