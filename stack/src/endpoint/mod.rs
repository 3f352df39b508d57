//! Which socket holds each port, and which socket gets each packet (RFC 1791 §6).
//!
//! The node has one `PortManager`. It records everything that holds a port: listeners, unconnected
//! UDP sockets, raw IPX and SPX sockets, [gateways](crate::gateway) (TUN devices) and the [divert
//! sockets](crate::divert) of `ipx check`. A TCP connection or a connected UDP socket holds no
//! port: it uses its local port without reserving it. It has only an entry for its [`Flow`] (its
//! four-tuple) in its transport's `FlowTable`. So a server can restart while its old connections
//! linger, and can listen on the port of a live connection.
//!
//! A TCP or UDP packet is looked up in the flow table first, and then in the port manager.

mod flows;
mod ports;
#[cfg(test)]
mod tests;

use ipxaddress::{Endpoint, Host, IpxAddress, NetworkNumber, Scope};

pub(crate) use self::flows::FlowTable;
pub use self::ports::{DYNAMIC_SOCKETS, Port};
pub(crate) use self::ports::{Holder, PortManager, PortSpace};
use crate::Error;
use crate::network::{Network, Path};

/// Both ends of a connection, or of a connected UDP socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow {
    /// This node's end.
    pub local: Endpoint,
    /// The peer's end.
    pub remote: Endpoint,
}

impl Flow {
    pub(crate) fn path(self) -> Path {
        Path {
            local: self.local.host,
            remote: self.remote.host,
        }
    }
}

impl Path {
    /// Chooses the source address with which a socket reaches `remote`. `scope` is the set of local
    /// addresses that the socket is bound to.
    pub(crate) fn choose(
        network: &impl Network,
        scope: Scope,
        remote: Host,
    ) -> Result<Self, Error> {
        let source = network.source_for(remote).filter(|_| scope.reaches(remote));
        let local = match (source, scope) {
            (None, _) => return Err(Error::Unreachable),
            (_, Scope::Host(host)) if network.is_local(host) => host,
            (_, Scope::Host(_)) => return Err(Error::AddressNotAvailable),
            (Some(source), _) => source,
        };
        Ok(Self { local, remote })
    }

    pub(crate) fn flow(self, local_port: u16, remote_port: u16) -> Flow {
        Flow {
            local: self.local.port(local_port),
            remote: self.remote.port(remote_port),
        }
    }
}

/// Yields `host`, and then the other way to write the same address, if there is one. In IPX,
/// network 0 means "this network", so on a link it is an alias of that link's network number. The
/// argument `link` is that number.
pub(crate) fn aliases(host: Host, link: NetworkNumber) -> impl Iterator<Item = Host> {
    let renumbered = |address, network| Some(Host::Ipx(IpxAddress { network, ..address }));
    let alias = match host {
        _ if link == NetworkNumber::LOCAL => None,
        Host::Ipx(address) if address.network == link => renumbered(address, NetworkNumber::LOCAL),
        Host::Ipx(address) if address.network == NetworkNumber::LOCAL => renumbered(address, link),
        _ => None,
    };
    std::iter::once(host).chain(alias)
}
