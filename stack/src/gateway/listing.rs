//! Lists a gateway's flows (the entries of its NAT-like translation table), for status commands.

use std::net::SocketAddr;

use ipxaddress::{Endpoint, Host};

use super::tracker::Stage;
use super::{GatewayId, Gateways};
use crate::wire::Protocol;

/// One flow through a gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowInfo {
    /// The transport.
    pub protocol: Protocol,
    /// Whether the flow is a TCP connection that has not completed its handshake.
    pub is_opening: bool,
    /// This node's address and port, as the peer sees them.
    pub local: Endpoint,
    /// The peer.
    pub remote: Host,
    /// The port of the Linux socket behind the gateway.
    pub kernel_port: u16,
    /// The peer's stand-in (the IP address that represents it) and port. The port is 0 for UDP,
    /// where one flow covers all the peer's ports.
    pub stand_in: SocketAddr,
}

impl Gateways<'_> {
    /// A gateway's flows in no particular order, without the TCP connections that have closed.
    pub fn flows(&self, id: GatewayId) -> impl Iterator<Item = FlowInfo> {
        let flows = (self.state.gateways.get(&id).into_iter()).flat_map(|gateway| {
            Stage::ALL
                .into_iter()
                .filter(|&stage| stage != Stage::Closed)
                .flat_map(|stage| gateway.flows.in_stage(stage))
        });
        flows.map(|(key, flow)| FlowInfo {
            protocol: key.protocol,
            is_opening: matches!(flow.stage(), Stage::Opening | Stage::OfferedOverIpv6),
            local: flow.path.local.port(flow.ipx_key.port),
            remote: flow.path.remote,
            kernel_port: key.port,
            stand_in: (key.peer, key.peer_port).into(),
        })
    }
}
