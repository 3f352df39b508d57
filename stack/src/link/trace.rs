//! Copies of a link's traffic for a capture, as Ethernet frames whatever the link is.

use ipxaddress::Node;

use super::ethernet::ether_type;
use super::{Packet, Payload};
use crate::support::queue::PacketQueue;
use crate::wire::{ethernet, ipx};

/// Far more than one turn of an event loop moves, after which its owner empties it.
const LIMIT: usize = 16 << 20;

/// Which way a packet went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Received.
    In,
    /// Sent.
    Out,
}

/// Holds nothing unless somebody is capturing.
#[derive(Default)]
pub(crate) struct Trace(Option<PacketQueue<Direction>>);

impl Trace {
    pub fn switch(&mut self, on: bool) {
        if on != self.0.is_some() {
            self.0 = on.then(|| PacketQueue::new(LIMIT));
        }
    }

    pub fn pop(&mut self) -> Option<(Direction, &[u8])> {
        self.0.as_mut()?.pop()
    }

    pub fn frame(&mut self, direction: Direction, frame: &[u8]) {
        if let Some(frames) = self.0.as_mut().filter(|frames| !frames.is_full()) {
            frames.push(direction, frame.len()).copy_from_slice(frame);
        }
    }

    pub fn packet(&mut self, direction: Direction, packet: Packet) {
        if self.0.is_some() {
            self.frame(direction, &packet.as_ethernet());
        }
    }
}

impl Packet<'_> {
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
