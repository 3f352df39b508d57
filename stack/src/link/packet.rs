//! A network-layer packet, as it passes between a link and the network layer.

use ipxaddress::Node;
use pnet_packet::ethernet::{EtherType, EtherTypes};

use crate::wire::framing::Framings;
use crate::wire::{ethernet, ipx};

/// What a link carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Payload {
    /// IPX.
    Ipx,
    /// The stack's own IPv4.
    Ipv4,
    /// ARP, on Ethernet.
    Arp,
}

/// A station on a link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Neighbour {
    /// Its node, or zero on a link whose frames name no stations.
    pub node: Node,
    /// The framing that it used, or those to use. With none, the link chooses.
    pub framings: Framings,
}

impl From<Node> for Neighbour {
    fn from(node: Node) -> Self {
        Self {
            node,
            framings: Framings::empty(),
        }
    }
}

/// A packet without its frame.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    /// Its network layer.
    pub payload: Payload,
    /// The station that passed it to us, or the one to pass it to.
    pub neighbour: Neighbour,
    /// Its frame is for every station.
    pub broadcast: bool,
    /// The packet, from its network header on.
    pub bytes: &'a [u8],
}

impl<'a> Packet<'a> {
    /// A packet on a link whose frames name no stations.
    pub fn unaddressed(payload: Payload, bytes: &'a [u8]) -> Self {
        Self {
            payload,
            neighbour: Neighbour::default(),
            broadcast: false,
            bytes,
        }
    }

    /// A capture file has one link type, so a bare packet is given an Ethernet header.
    pub fn as_ethernet(&self) -> Vec<u8> {
        let (destination, source) = match ipx::Header::parse(self.bytes) {
            Ok((header, _)) if self.payload == Payload::Ipx => {
                (header.destination.node, header.source.node)
            }
            _ => (Node::default(), Node::default()),
        };
        let header = ethernet::Header {
            destination,
            source,
            ether_type: ether_type(self.payload),
        };
        let mut frame = vec![0; ethernet::HEADER_LEN + self.bytes.len()];
        header.emit(&mut frame).copy_from_slice(self.bytes);
        frame
    }
}

pub(super) fn ether_type(payload: Payload) -> EtherType {
    match payload {
        Payload::Ipx => EtherTypes::Ipx,
        Payload::Ipv4 => EtherTypes::Ipv4,
        Payload::Arp => EtherTypes::Arp,
    }
}
