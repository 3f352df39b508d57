//! The validated configuration of a wide-area link, and the router identity that it needs from the
//! node.
//!
//! Such a link gets its IPX network number in one of two ways: by IPXWAN (RFC 1362), a handshake
//! between two routers, or by IPXCP (RFC 1552), PPP's control protocol for IPX.

use anyhow::Context;
use ipxstack::address::{NetworkNumber, Node};
use ipxstack_wan::{Discipline, IpxcpConfig, PortConfig, Protocol, Router};

use super::serial::SerialSettings;
use crate::links::lookup::ListenAddress;
use crate::links::{Io, NodeSettings};

/// The router's name if the node has none.
const DEFAULT_NAME: &str = "IPXTAP";

#[derive(Debug)]
pub(super) struct WanConfig {
    /// The settings of the *port*: the serial line or X.25 attachment that this `--link`
    /// configures, in the sense of a router's port.
    pub port: PortConfig,
    /// The address at which to accept TCP connections, if any.
    pub listen: Option<ListenAddress>,
    /// Set if the link runs on a serial device. Otherwise it runs over TCP.
    pub serial: Option<SerialSettings>,
    /// Set on a PPP link with `network=`. [`WanConfig::port_on`] adds it to `port`.
    pub ipxcp: Option<IpxcpSettings>,
}

/// The `--link` settings of a PPP link that negotiates its network number and node addresses by
/// IPXCP.
#[derive(Debug, Clone, Copy)]
pub(super) struct IpxcpSettings {
    pub network: NetworkNumber,
    pub node: Option<Node>,
    pub peer_node: Option<Node>,
}

impl IpxcpSettings {
    /// The network number, or `None` for `network=0`, which lets the peer supply it.
    pub fn own_network(&self) -> Option<NetworkNumber> {
        Some(self.network).filter(|&network| network != NetworkNumber::LOCAL)
    }
}

impl WanConfig {
    /// The configuration in `port`, completed with the defaults that depend on the node.
    pub fn port_on(&self, node: &NodeSettings) -> PortConfig {
        let mut port = self.port.clone();
        if let Protocol::Line(line) = &mut port.protocol
            && let Discipline::Ppp(ppp) = &mut line.discipline
        {
            ppp.ipxcp = self.ipxcp.map(|ipxcp| IpxcpConfig {
                network: ipxcp.network,
                node: ipxcp.node.unwrap_or(node.node),
                peer_node: ipxcp.peer_node,
                name: router_name(node),
            });
        }
        port
    }

    /// The identity with which the node runs IPXWAN on this link, or `None` if it does not run
    /// IPXWAN there. That is so if the link has `ipx=no`, or if the node is not a router and the
    /// link can work without IPXWAN. Fails if the link needs IPXWAN and the node is not a router.
    /// The node is a router if it has an internal network.
    pub fn router(&self, io: &mut Io, node: &NodeSettings) -> anyhow::Result<Option<Router>> {
        if let Protocol::Xot(xot) = &self.port.protocol {
            // An X.25 link that carries IP or forwards calls is useful without IPX, so it does not
            // require the node to be a router. The exception is a link with a permanent circuit,
            // because such a circuit carries only IPX.
            let has_ip_or_switching = xot.ipv4.is_some() || !xot.switched.is_empty();
            let is_ipx_optional = has_ip_or_switching && xot.permanent.is_none();
            if !xot.ipx || (is_ipx_optional && node.internal_network.is_none()) {
                return Ok(None);
            }
        }
        if self.ipxcp.is_some() && node.internal_network.is_none() {
            return Ok(None);
        }
        // IPXWAN calls a router's internal network its *primary* network.
        let primary = node.internal_network.context(
            "a WAN link joins two routers: add --internal-network NET, with a number that no other network has",
        )?;
        let name = router_name(node);
        if !(name.chars()).all(|c| c.is_ascii_uppercase() || "_-@".contains(c)) {
            io.warn(format!(
                "RFC 1362 and RFC 1552 allow only A to Z, _, - and @ in the router name {name}: change --name if the peer refuses it"
            ));
        }
        // A link with `network=` keeps that number even if its peer starts IPXWAN, provided that we
        // become the master, the end that assigns the number.
        let network = self.ipxcp.and_then(|ipxcp| ipxcp.own_network());
        Ok(Some(Router {
            primary,
            name,
            pool: network.map(|it| it..=it).or(node.wan_pool.clone()),
            allocator: node.wan_numbers.clone(),
        }))
    }
}

fn router_name(node: &NodeSettings) -> String {
    (node.name.as_deref().unwrap_or(DEFAULT_NAME)).to_ascii_uppercase()
}
