//! The Ethernet side of a bridge between an Ethernet link and a DOSBox server's clients.
//!
//! With `join=`, each client is a station of the Ethernet, and its node number is its MAC address.
//! The bridge has three ports, and this is where each passes packets to the others:
//!
//! | From | Is handled by |
//! |---|---|
//! | The Ethernet | `Ethernet::receive`, which queues broadcasts and clients' frames here |
//! | This node | `Ethernet::transmit`, which does the same |
//! | A client | `Stack::bridge_from_client`, which chooses the packet's next hop |
//!
//! No packet goes back to the port that it came from, so the bridge cannot make a loop by itself.

use std::collections::BTreeMap;

use ipxaddress::Node;

use super::{Neighbour, Packet, Payload};
use crate::drops::DropReason;
use crate::support::queue::PacketQueue;

/// The size in bytes of the queue of clients' packets for the Ethernet.
const TO_ETHERNET_LIMIT: usize = 256 << 10;

/// The other queue needs no limit, because it is emptied after each call into the Ethernet link.
const COMPACT_AFTER: usize = 64 << 10;

/// Who chose a client's node number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// The server computed it from the client's UDP address.
    Assigned,
    /// The client asked for it, as the MAC address of its emulated card.
    Requested,
}

pub(super) struct Bridge {
    /// A copy of the server's list of clients.
    pub clients: BTreeMap<Node, Origin>,
    /// The version of that list, or `None` before the first copy.
    pub version: Option<u64>,
    /// The largest packet for a client.
    pub mtu: usize,
    /// A client whose address has turned out to belong to a station on the Ethernet.
    pub displaced: Option<Node>,
    /// The packets for the server, each with its client or the broadcast address.
    pub to_clients: PacketQueue<Node>,
    /// The packets for the Ethernet, each with its source and destination MAC address.
    to_ethernet: PacketQueue<(Node, Node)>,
    /// Whether the last frame sent was a client's.
    went_last: bool,
}

impl Bridge {
    pub fn new(mtu: usize) -> Self {
        Self {
            clients: BTreeMap::new(),
            version: None,
            mtu,
            displaced: None,
            to_clients: PacketQueue::new(COMPACT_AFTER),
            to_ethernet: PacketQueue::new(TO_ETHERNET_LIMIT),
            went_last: false,
        }
    }

    pub fn has_client(&self, node: Node) -> bool {
        self.clients.contains_key(&node)
    }

    /// Checks the source of a frame from the Ethernet. If a client has asked for that address, it
    /// loses it. An assigned address is unique, so a frame with one has come round a loop.
    pub fn check_source(&mut self, source: Node) -> Result<(), DropReason> {
        match self.clients.get(&source) {
            Some(Origin::Assigned) => return Err(DropReason::BridgeLoop { client: source }),
            Some(Origin::Requested) => self.displaced = Some(source),
            None => {}
        }
        Ok(())
    }

    /// Queues an IPX packet for the server, if `to` is a client or the broadcast address.
    pub fn pass_to_clients(&mut self, to: Node, packet: &[u8]) {
        if self.has_client(to) || (to == Node::BROADCAST && !self.clients.is_empty()) {
            (self.to_clients.push(to, packet.len())).copy_from_slice(packet);
        }
    }

    /// Queues a client's IPX packet for the station `to`.
    pub fn pass_to_ethernet(
        &mut self,
        client: Node,
        to: Node,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        if !to.is_unicast() && to != Node::BROADCAST {
            return Err(DropReason::BridgeBadDestination { node: to });
        }
        if self.to_ethernet.is_full() {
            return Err(DropReason::LinkQueueFull);
        }
        (self.to_ethernet.push((client, to), packet.len())).copy_from_slice(packet);
        Ok(())
    }

    /// Whether the next frame on the Ethernet should be a client's. The clients and this node take
    /// turns, so that neither can starve the other.
    pub fn takes_turn(&mut self, node_has_packets: bool) -> bool {
        self.went_last = !(self.to_ethernet.is_empty() || self.went_last && node_has_packets);
        self.went_last
    }

    /// Dequeues a packet for the Ethernet, with the client that sent it.
    pub fn next_packet(&mut self) -> Option<(Node, Packet<'_>)> {
        let ((client, to), bytes) = self.to_ethernet.pop()?;
        let packet = Packet {
            payload: Payload::Ipx,
            neighbour: Neighbour::from(to),
            broadcast: to == Node::BROADCAST,
            bytes,
        };
        Some((client, packet))
    }
}
