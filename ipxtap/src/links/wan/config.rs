//! The validated configuration of a wide-area link, and the router identity that it needs from the
//! node.

use anyhow::Context;
use ipxstack_wan::{PortConfig, Protocol, Router};

use super::serial::SerialSettings;
use crate::links::{Io, NodeSettings};
use crate::parse::HostPort;

/// The router's name if the node has none.
const DEFAULT_NAME: &str = "IPXTAP";

#[derive(Debug)]
pub(super) struct WanConfig {
    pub port: PortConfig,
    /// The address at which to accept TCP connections, if any.
    pub listen: Option<HostPort>,
    /// Set if the port's target is a serial device. Otherwise the target is a TCP host and port.
    pub serial: Option<SerialSettings>,
}

impl WanConfig {
    /// The node's IPXWAN identity, or `None` if this link carries no IPX.
    pub fn router(&self, io: &mut Io, node: &NodeSettings) -> anyhow::Result<Option<Router>> {
        if let Protocol::Xot(xot) = &self.port.protocol {
            // A link that carries IP or switches calls works without IPX if the node is not a
            // router.
            let has_ip_or_switching = xot.ipv4.is_some() || !xot.switched.is_empty();
            let is_ipx_optional = has_ip_or_switching && xot.permanent.is_none();
            if !xot.ipx || (is_ipx_optional && node.internal_network.is_none()) {
                return Ok(None);
            }
        }
        let primary = node.internal_network.context(
            "a WAN link joins two routers: add --internal-network NET, with a number that no other network has",
        )?;
        let name = (node.name.as_deref().unwrap_or(DEFAULT_NAME)).to_ascii_uppercase();
        if !(name.chars()).all(|c| c.is_ascii_uppercase() || "_-@".contains(c)) {
            io.warn(format!(
                "RFC 1362 allows only A to Z, _, - and @ in the router name {name}: change --name if the peer refuses it"
            ));
        }
        Ok(Some(Router {
            primary,
            name,
            pool: node.wan_pool.clone(),
            allocator: node.wan_numbers.clone(),
        }))
    }
}
