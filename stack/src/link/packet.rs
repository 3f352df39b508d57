//! A network-layer packet, as it passes between a link and the network layer.

use ipxaddress::Node;
use pnet_packet::ethernet::{EtherType, EtherTypes};

use crate::wire::framing::Framings;
use crate::wire::{ethernet, ipx};

/// The network-layer protocol of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Payload {
    /// IPX.
    Ipx,
    /// IPv4 that the stack itself sends or receives, as opposed to the Linux kernel's.
    Ipv4,
    /// ARP, on Ethernet.
    Arp,
}

/// A station on a link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Neighbour {
    /// The station's node address (on Ethernet, its MAC address), or zero on a link whose frames
    /// have no addresses.
    pub node: Node,
    /// In a received packet, the Ethernet framing (frame type) that the station used. When sending,
    /// the framings to use: if the set is empty, the link chooses.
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
    /// The network-layer protocol.
    pub payload: Payload,
    /// The previous hop of a received packet, or the next hop of a packet to send.
    pub neighbour: Neighbour,
    /// Whether the frame is a link-layer broadcast.
    pub broadcast: bool,
    /// The packet, from its network header on.
    pub bytes: &'a [u8],
}

impl<'a> Packet<'a> {
    /// A packet on a link whose frames have no addresses.
    pub fn unaddressed(payload: Payload, bytes: &'a [u8]) -> Self {
        Self {
            payload,
            neighbour: Neighbour::default(),
            broadcast: false,
            bytes,
        }
    }

    /// Wraps the packet in an Ethernet header. Captures need this for links that are not Ethernet,
    /// because a capture file has only one link type.
    pub fn as_ethernet(&self) -> Vec<u8> {
        let (destination, source) = match ipx::Header::parse(self.bytes) {
            Ok((header, _)) if self.payload == Payload::Ipx => {
                (header.destination.node, header.source.node)
            }
            _ => (Node::default(), Node::default()),
        };
        frame(destination, source, ether_type(self.payload), self.bytes)
    }
}

/// Like [`Packet::as_ethernet`], for an IPv4 or IPv6 packet.
pub(super) fn ip_as_ethernet(packet: &[u8]) -> Vec<u8> {
    let ether_type = match packet.first().map(|first| first >> 4) {
        Some(6) => EtherTypes::Ipv6,
        _ => EtherTypes::Ipv4,
    };
    frame(Node::default(), Node::default(), ether_type, packet)
}

fn frame(destination: Node, source: Node, ether_type: EtherType, packet: &[u8]) -> Vec<u8> {
    let header = ethernet::Header {
        destination,
        source,
        ether_type,
    };
    let mut frame = vec![0; ethernet::HEADER_LEN + packet.len()];
    header.emit(&mut frame).copy_from_slice(packet);
    frame
}

pub(super) fn ether_type(payload: Payload) -> EtherType {
    match payload {
        Payload::Ipx => EtherTypes::Ipx,
        Payload::Ipv4 => EtherTypes::Ipv4,
        Payload::Arp => EtherTypes::Arp,
    }
}
