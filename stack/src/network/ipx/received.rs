//! A received IPX packet, with the link and the neighbour that it came from.

use ipxaddress::Node;

use super::addresses::is_station;
use crate::link::{LinkId, Neighbour};
use crate::wire::ipx::Header;

/// A sound packet from a link.
#[derive(Clone, Copy)]
pub(super) struct Received<'a> {
    pub link: LinkId,
    pub neighbour: Neighbour,
    pub header: &'a Header,
    pub data: &'a [u8],
}

impl Received<'_> {
    /// The station that passed it to us, or its source where frames name no stations.
    pub fn sender(&self) -> Node {
        Some(self.neighbour.node)
            .filter(|&node| is_station(node))
            .unwrap_or(self.header.source.node)
    }
}
