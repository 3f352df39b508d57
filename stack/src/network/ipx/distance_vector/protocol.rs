//! What differs between RIP and SAP, and how a packet of either is addressed.

use std::hash::Hash;

use ipxaddress::{IpxAddress, Node};

use super::table::Distance;
use crate::link::{Interface, Neighbour};
use crate::wire::ipx::Header;

/// What a table's entries are about, and how its protocol tells of them.
pub trait RoutingProtocol: Ord + Hash + Copy {
    const SOCKET: u16;
    const PACKET_TYPE: u8;
    const PER_PACKET: usize;

    /// Whether it means anything on another network.
    fn may_relay(&self) -> bool;

    /// Whether a request for this kind of thing includes it.
    fn matches_type(&self, service_type: u16) -> bool;

    /// The data of a response.
    fn emit(entries: &[(Self, Distance)]) -> Vec<u8>;
}

/// Who a packet of RIP or SAP is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Recipient {
    pub neighbour: Neighbour,
    pub address: IpxAddress,
    pub socket: u16,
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
        }
    }

    /// The sender of a packet, in the framing that it asked in.
    pub fn sender_of(header: &Header, neighbour: Neighbour) -> Self {
        Self {
            neighbour,
            address: header.source,
            socket: header.source_socket,
        }
    }

    pub fn send<K: RoutingProtocol>(&self, interface: &mut Interface, data: &[u8]) {
        let header = Header {
            hops: 0,
            packet_type: K::PACKET_TYPE,
            destination: self.address.or_on(interface.config.network),
            destination_socket: self.socket,
            source: interface.config.address(),
            source_socket: K::SOCKET,
        };
        interface.send_control(self.neighbour, &header, data);
    }
}
