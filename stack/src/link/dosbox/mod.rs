//! DOSBox's IPX tunnel. Each UDP datagram is one IPX packet, and a server relays them among its
//! clients. [`Client`] and [`Server`] implement the two ends.
//!
//! The tunnel's control packets are IPX packets without data, sent to socket number 2 (IPX's
//! equivalent of a port). One that is sent to node address 0 is a registration request, one that is
//! broadcast is a ping, and one that a client sends to itself is a keepalive. `datagram.rs` has
//! their formats, and `registry.rs` decides which client may have which node address.

mod client;
mod datagram;
mod registry;
mod server;

pub use self::client::Client;
pub(crate) use self::datagram::is_control;
pub use self::datagram::{UdpAddresses, node_of};
pub use self::registry::ServerLimits;
pub use self::server::Server;
use super::{LinkConfig, Medium};

/// The server's usual UDP port.
pub const PORT: u16 = 213;

/// The largest packet. DOSBox truncates longer ones.
pub const MTU: usize = 1424;

/// The settings of a link to a tunnel, before it has a network number or a node address.
pub fn config() -> LinkConfig {
    LinkConfig {
        medium: Medium::Tunnel,
        ..LinkConfig::point_to_point(MTU)
    }
}
