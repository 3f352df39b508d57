//! What differs between RIP (which advertises IPX routes) and SAP (which advertises services), and
//! how a packet of either is addressed.

use std::hash::Hash;

use ipxaddress::{IpxAddress, Node};

use super::table::Distance;
use crate::link::{Interface, Neighbour};
use crate::wire::ipx::Header;

/// A distance-vector protocol, implemented on the key type of its table: a network number for RIP,
/// and a service for SAP.
pub trait RoutingProtocol: Ord + Hash + Copy {
    /// The protocol's well-known IPX socket number.
    const SOCKET: u16;
    /// The packet type in the IPX header of its packets.
    const PACKET_TYPE: u8;
    /// The most entries in one response.
    const PER_PACKET: usize;

    /// Whether this entry may be advertised on links other than the one that it was learned from.
    fn may_relay(&self) -> bool;

    /// Whether a query for `service_type` includes this entry. RIP has no types, and matches all.
    fn matches_type(&self, service_type: u16) -> bool;

    /// Builds the payload of a response.
    fn emit(entries: &[(Self, Distance)]) -> Vec<u8>;
}

/// The destination of a RIP or SAP packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Recipient {
    /// The link-layer destination.
    pub neighbour: Neighbour,
    /// The destination in the IPX header. Network 0 is replaced by the link's number.
    pub address: IpxAddress,
    pub socket: u16,
    /// The recipient is a program on this node, which is reached through the loopback link.
    pub is_program: bool,
}

impl Recipient {
    /// Every station on a link.
    pub fn broadcast(socket: u16) -> Self {
        Self {
            neighbour: Node::BROADCAST.into(),
            address: IpxAddress {
                node: Node::BROADCAST,
                ..IpxAddress::default()
            },
            socket,
            is_program: false,
        }
    }

    /// Queues a packet of the protocol `K` for this recipient, with `data` as its payload.
    pub fn send<K: RoutingProtocol>(&self, interface: &mut Interface, data: &[u8]) {
        let header = Header {
            hops: 0,
            packet_type: K::PACKET_TYPE,
            destination: self.address.or_on(interface.config.network),
            destination_socket: self.socket,
            // A node that is not a router has no address on the loopback link. So for a program,
            // use the program's own address as the source, since it is also one of ours.
            source: match self.is_program {
                true => self.address,
                false => interface.config.address(),
            },
            source_socket: K::SOCKET,
        };
        interface.send_control(self.neighbour, &header, data);
    }
}
