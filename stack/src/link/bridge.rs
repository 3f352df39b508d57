//! The Ethernet side of a bridge between an Ethernet link and a DOSBox server's clients.
//!
//! A DOSBox server relays IPX packets over UDP among its *clients*, which are DOSBox emulators.
//! When the server's link has the option `join=`, which names an Ethernet link, each client is a
//! station of the Ethernet, and its IPX node address is its MAC address. The bridge has three
//! ports, in the sense of a switch's ports. These functions pass a packet from one port to the
//! others:
//!
//! | From | Is handled by |
//! |---|---|
//! | The Ethernet | `Ethernet::receive`, which gives clients the packets to them, and broadcasts |
//! | This node | `Ethernet::transmit`, which does the same |
//! | A client | `Stack::bridge_from_client`, which chooses the packet's next hop |
//!
//! No packet goes back to the port that it came from, so the bridge cannot make a loop by itself.

use std::collections::BTreeMap;

use ipxaddress::Node;

use super::{Neighbour, Packet, Payload};
use crate::drops::DropReason;
use crate::support::queue::PacketQueue;
use crate::support::reserve::QueueReserve;

/// The size in bytes of the queue of clients' packets for the Ethernet.
const TO_ETHERNET_LIMIT: usize = 256 << 10;

/// The queue of packets for the clients compacts its buffer after this many bytes have been
/// dequeued. That queue needs no size limit, because it is emptied after each call into the
/// Ethernet link.
const COMPACT_AFTER: usize = 64 << 10;

/// Who chose a client's node address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum AddressOrigin {
    /// The server computed it from the client's UDP address.
    Assigned,
    /// The client asked for it, as the MAC address of its emulated card.
    Requested,
}

/// The state of one bridge, which its Ethernet link owns.
pub(super) struct Bridge {
    /// A copy of the server's list of clients.
    pub clients: BTreeMap<Node, AddressOrigin>,
    /// The version of the server's list that `clients` was copied from, or `None` before the first
    /// copy. The version increases with each change to the list.
    pub version: Option<u64>,
    /// The largest packet for a client.
    pub mtu: usize,
    /// A client whose address has turned out to belong to a station on the Ethernet. The server
    /// removes this client in its next `sync_with_bridge`.
    pub displaced: Option<Node>,
    /// The packets that the server is to send to its clients, each with its destination: a client
    /// or the broadcast address.
    pub to_clients: PacketQueue<Node>,
    /// The packets for the Ethernet, each with its source and destination MAC address.
    to_ethernet: PacketQueue<(Node, Node)>,
    /// Shares `to_ethernet` among the clients, so that one client cannot fill it.
    to_ethernet_reserve: QueueReserve<Node>,
    /// Whether the last frame sent was a client's.
    client_went_last: bool,
}

impl Bridge {
    pub fn new(mtu: usize) -> Self {
        Self {
            clients: BTreeMap::new(),
            version: None,
            mtu,
            displaced: None,
            to_ethernet_reserve: QueueReserve::new(),
            to_clients: PacketQueue::new(COMPACT_AFTER),
            to_ethernet: PacketQueue::new(TO_ETHERNET_LIMIT),
            client_went_last: false,
        }
    }

    pub fn has_client(&self, node: Node) -> bool {
        self.clients.contains_key(&node)
    }

    /// Checks whether a frame from the Ethernet has a client's address as its source.
    ///
    /// If the client requested that address, a real station evidently has it too, so the client is
    /// marked as `displaced`, for the server to remove. If the server assigned the address, no real
    /// station has it. The frame is then one that we sent for the client, and a loop in the network
    /// has brought it back, so the result is an error.
    pub fn check_source(&mut self, source: Node) -> Result<(), DropReason> {
        match self.clients.get(&source) {
            Some(AddressOrigin::Assigned) => return Err(DropReason::BridgeLoop { client: source }),
            Some(AddressOrigin::Requested) => self.displaced = Some(source),
            None => {}
        }
        Ok(())
    }

    /// Queues an IPX packet for the server to deliver, if `to` is a client or the broadcast
    /// address.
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
        let used = self.to_ethernet.bytes();
        if !(self.to_ethernet_reserve).admit(TO_ETHERNET_LIMIT, used, client, packet.len()) {
            return Err(DropReason::LinkQueueFull);
        }
        (self.to_ethernet.push((client, to), packet.len())).copy_from_slice(packet);
        Ok(())
    }

    /// Whether the next frame on the Ethernet should be a client's. Frames alternate between the
    /// clients and this node, so that neither can starve the other. The call records its answer, so
    /// make it once for each packet.
    pub fn is_client_next(&mut self, node_has_packets: bool) -> bool {
        self.client_went_last =
            !(self.to_ethernet.is_empty() || self.client_went_last && node_has_packets);
        self.client_went_last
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
