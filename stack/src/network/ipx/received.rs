//! A received IPX packet, with the link and the neighbour that it came from.

use ipxaddress::Node;

use super::addresses::is_station;
use super::distance_vector::Recipient;
use crate::link::{LOOPBACK, LinkId, Neighbour};
use crate::wire::ipx::Header;

/// A received packet with a valid IPX header.
#[derive(Clone, Copy)]
pub(super) struct Received<'a> {
    pub link: LinkId,
    pub neighbour: Neighbour,
    pub header: &'a Header,
    pub data: &'a [u8],
}

impl Received<'_> {
    /// Whether the packet comes from a program on this node.
    pub fn is_from_program(&self) -> bool {
        self.link == LOOPBACK
    }

    /// Where to send the reply to a request. The reply uses the same Ethernet framing as the
    /// request.
    pub fn requester(&self) -> Recipient {
        Recipient {
            neighbour: self.neighbour,
            address: self.header.source,
            socket: self.header.source_socket,
            is_program: self.is_from_program(),
        }
    }

    /// The previous hop. On a link whose frames have no addresses, this is the packet's source node
    /// address.
    pub fn sender(&self) -> Node {
        Some(self.neighbour.node)
            .filter(|&node| is_station(node))
            .unwrap_or(self.header.source.node)
    }
}
