//! DOSBox's IPX tunnel. Each UDP datagram is one IPX packet, and a server relays them among its
//! clients. [`Client`] and [`Server`] implement the two ends.
//!
//! The tunnel's control packets are empty IPX packets on socket 2. One that is addressed to node 0
//! is a registration request, and one that is broadcast is a ping.

mod client;
mod server;

use ipxaddress::{IpxAddress, NetworkNumber, Node};

pub use self::client::Client;
pub use self::server::{Server, ServerLimits};
use super::{LinkConfig, Medium, Packet, Payload};
use crate::wire::ipx::{HEADER_LEN, Header};

/// The server's usual UDP port.
pub const PORT: u16 = 213;

/// The largest packet. DOSBox truncates longer ones.
pub const MTU: usize = 1424;

/// The IPX socket of control packets.
const SOCKET: u16 = 2;

/// The source network of a registration reply, as DOSBox's own server sends it.
const REGISTRATION_NETWORK: NetworkNumber = NetworkNumber(1);

/// The settings of a link to a tunnel, before it has a network number or a node address.
pub fn config() -> LinkConfig {
    LinkConfig {
        medium: Medium::Tunnel,
        ..LinkConfig::point_to_point(MTU)
    }
}

/// The node number of a client, which is its IPv4 address and UDP port as the server sees them.
pub fn node_of(address: std::net::SocketAddrV4) -> Node {
    let ([a, b, c, d], [e, f]) = (address.ip().octets(), address.port().to_be_bytes());
    Node([a, b, c, d, e, f])
}

/// The UDP address of the client with this node number.
pub fn address_of(Node([a, b, c, d, e, f]): Node) -> std::net::SocketAddrV4 {
    std::net::SocketAddrV4::new([a, b, c, d].into(), u16::from_be_bytes([e, f]))
}

/// Builds a control packet.
fn control_packet(source: IpxAddress, destination: IpxAddress) -> [u8; HEADER_LEN] {
    let header = Header {
        hops: 0,
        packet_type: 0,
        destination,
        destination_socket: SOCKET,
        source,
        source_socket: SOCKET,
    };
    let mut packet = [0; HEADER_LEN];
    header.emit(&mut packet);
    packet
}

fn is_control(header: &Header, data: &[u8]) -> bool {
    header.destination_socket == SOCKET && data.is_empty()
}

/// Wraps `bytes`, whose IPX header is `header`, as a packet from its source node.
fn as_packet<'a>(header: &Header, bytes: &'a [u8]) -> Packet<'a> {
    Packet {
        payload: Payload::Ipx,
        neighbour: header.source.node.into(),
        broadcast: header.destination.node == Node::BROADCAST,
        bytes,
    }
}
