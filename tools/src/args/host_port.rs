//! Parses and resolves a `HOST:PORT` argument, which may name an IPX node or an IP host.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::Context;
use ipxsock::{Client, Endpoint};
use ipxstack::address::strip_ipx_suffix;

/// A `HOST:PORT` argument whose host has not been resolved yet.
#[derive(Clone)]
pub(crate) struct HostPort {
    host: String,
    port: u16,
}

impl FromStr for HostPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.rsplit_once(':').filter(|(host, _)| !host.is_empty());
        let (host, port) = parts.ok_or("give HOST:PORT, such as localhost:8080 or ipx:80")?;
        Ok(Self {
            host: host.trim_matches(['[', ']']).into(),
            port: port
                .parse()
                .ok()
                .filter(|&port| port != 0)
                .ok_or("give a port from 1 to 65535")?,
        })
    }
}

/// The result of resolving a [`HostPort`].
pub(crate) enum ResolvedAddress {
    /// An IPX endpoint, and the connection to the daemon through which to reach it.
    Ipx(Client, Endpoint),
    /// All IP addresses of the host. The list is never empty.
    Ip(Vec<SocketAddr>),
}

impl ResolvedAddress {
    /// A name that ends in `.ipx`, and `ipx` alone (which means the local node), are resolved by
    /// the daemon. Any other host goes to the system's resolver.
    pub fn resolve(HostPort { host, port }: &HostPort) -> anyhow::Result<Self> {
        if host.eq_ignore_ascii_case("ipx") || strip_ipx_suffix(host).is_some() {
            let client = Client::from_env()?;
            let endpoint = client.resolve(host)?.port(*port);
            return Ok(Self::Ipx(client, endpoint));
        }
        let unknown =
            || format!("cannot look up {host:?} (the name of an IPX node ends with .ipx)");
        let mut addresses: Vec<_> = (host.as_str(), *port)
            .to_socket_addrs()
            .with_context(unknown)?
            .collect();
        // Put IPv4 first: a listener binds only the first address, and users expect "localhost" to
        // include 127.0.0.1.
        addresses.sort_by_key(SocketAddr::is_ipv6);
        addresses.first().with_context(unknown)?;
        Ok(Self::Ip(addresses))
    }

    /// The error message of `ipx forward` for a failure to listen on this address, its FROM
    /// argument.
    pub fn cannot_listen(&self) -> String {
        format!("cannot listen on {self} (FROM must be a free port of this host or this node)")
    }
}

impl fmt::Display for ResolvedAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ipx(_, endpoint) => write!(f, "{}.ipx:{}", endpoint.host, endpoint.port),
            Self::Ip(addresses) => addresses[0].fmt(f),
        }
    }
}
