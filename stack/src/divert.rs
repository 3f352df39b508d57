//! Divert sockets, through which a program exchanges whole IPX packets with one peer.
//!
//! `ipx check` uses one to send malformed packets, and to see exactly what the peer answers. Each
//! divert socket reserves a block of TCP and UDP ports. The peer's packets for those ports go to
//! the program and not to the node's own TCP and UDP. Otherwise the node's TCP, which does not know
//! the program's connections, would reset them. The node's other traffic with the peer is not
//! affected, but the program gets a copy of the peer's packets that are neither TCP nor UDP.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ipxaddress::{IpxAddress, Node};

use crate::Error;
use crate::drops::{DropReason, validate};
use crate::endpoint::{Holder, PortManager};
use crate::link::{Direction, Discarded, LOOPBACK, Medium, Packet, Payload, TrafficClass};
use crate::network::layers::Layers;
use crate::support::queue::PacketQueue;
use crate::wire::{Protocol, ipx};

/// The most divert sockets that can be open at once.
pub const MAX_SOCKETS: usize = 8;

/// The blocks of 256 ports that divert sockets use, each named by its ports' high byte. They lie
/// above the ephemeral ports.
const BLOCKS: RangeInclusive<u8> = 0xf0..=0xff;

/// The size in bytes of the receive queue that all divert sockets share, and the most bytes that
/// they may have in a link's queue. All the fragments of the largest datagram fit.
const QUEUE_LIMIT: usize = 256 << 10;

/// Identifies a divert socket. It is the high byte of the socket's 256 ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct DivertId(u8);

impl DivertId {
    /// The TCP and UDP ports that the socket has reserved.
    pub fn ports(self) -> RangeInclusive<u16> {
        u16::from_be_bytes([self.0, 0])..=u16::from_be_bytes([self.0, u8::MAX])
    }

    /// Each of the socket's ports, once for TCP and once for UDP.
    fn reservations(self) -> impl Iterator<Item = (Protocol, u16)> {
        self.ports()
            .flat_map(|port| Protocol::ALL.map(|protocol| (protocol, port)))
    }
}

/// What a program must know about the route to its peer, since it builds the packets itself.
#[derive(Debug, Clone, Copy)]
pub struct Route {
    /// The address to send from.
    pub source: IpxAddress,
    /// The largest packet to send.
    pub path_mtu: usize,
    /// The largest packet that the link carries.
    pub link_mtu: usize,
    /// Whether the peer is on the same Ethernet. If so, every packet that the program sends goes to
    /// the peer's MAC address, whatever addresses its IPX header has, and no other station gets it.
    pub is_on_ethernet: bool,
}

/// The open divert sockets, and the packets that they have received.
pub(crate) struct Diverts {
    peers: BTreeMap<DivertId, IpxAddress>,
    inbox: PacketQueue<DivertId>,
}

impl Diverts {
    pub fn new() -> Self {
        Self {
            peers: BTreeMap::new(),
            inbox: PacketQueue::new(QUEUE_LIMIT),
        }
    }

    /// Opens a socket for `peer`, on the first block whose ports are all free. `ports` knows which
    /// ports are bound, and `is_unused` must return `false` for a port that a connection uses.
    pub fn open(
        &mut self,
        layers: &Layers,
        ports: &mut PortManager,
        is_unused: impl Fn(u16) -> bool,
        peer: IpxAddress,
    ) -> Result<(DivertId, Route), Error> {
        let Layers { links, ipx, .. } = layers;
        let route = ipx.routes.to(links, peer).ok_or(Error::Unreachable)?;
        if route.link == LOOPBACK || peer.node == Node::BROADCAST {
            return Err(Error::AddressNotAvailable);
        }
        if self.peers.len() == MAX_SOCKETS {
            return Err(Error::Exhausted);
        }
        let is_free = |id: &DivertId| {
            id.reservations().all(|(protocol, port)| {
                ports.is_available(protocol, port, Holder::Divert) && is_unused(port)
            })
        };
        let id = (BLOCKS.map(DivertId).find(is_free)).ok_or(Error::AddressInUse)?;
        for (protocol, port) in id.reservations() {
            ports.add(protocol, port, Holder::Divert);
        }
        self.peers.insert(id, peer);
        let route = Route {
            source: route.source,
            path_mtu: route.mtu,
            link_mtu: links.mtu(route.link, route.next_hop),
            is_on_ethernet: links[route.link].config.medium == Medium::Ethernet
                && route.next_hop == peer.node,
        };
        Ok((id, route))
    }

    pub fn close(&mut self, ports: &mut PortManager, id: DivertId) {
        if self.peers.remove(&id).is_some() {
            for (protocol, port) in id.reservations() {
                ports.release(protocol, port, Holder::Divert);
            }
        }
    }

    /// Queues `packet`, unchanged, for the next hop towards the socket's peer. Does nothing if the
    /// socket has been closed.
    pub fn send(&self, layers: &mut Layers, id: DivertId, packet: &[u8]) -> Result<(), DropReason> {
        let Layers { links, ipx, .. } = layers;
        let Some(&peer) = self.peers.get(&id) else {
            return Ok(());
        };
        if packet.len() < ipx::HEADER_LEN {
            // Validation always fails here, and supplies the drop reason.
            return validate::ipx(packet).map(drop);
        }
        let route = (ipx.routes.to(links, peer))
            .filter(|route| route.link != LOOPBACK)
            .ok_or(DropReason::IpxNoRoute {
                network: peer.network,
            })?;
        let (len, max) = (packet.len() - ipx::HEADER_LEN, route.max_payload());
        if len > max {
            return Err(DropReason::IpxTooLong { len, max });
        }
        let (interface, what) = (
            &mut links[route.link],
            Packet::unaddressed(Payload::Ipx, packet),
        );
        if interface.queued_bytes(TrafficClass::Divert) >= QUEUE_LIMIT {
            // `LinkQueueFull` is counted for each link, so record it here. A returned reason would
            // be counted for the node as a whole.
            interface.discard(
                Direction::Out,
                DropReason::LinkQueueFull,
                Discarded::Packet(what),
            );
        } else {
            ipx.counters.out_packets += 1;
            (interface.send(
                TrafficClass::Divert,
                Payload::Ipx,
                route.next_hop,
                packet.len(),
            ))
            .copy_from_slice(packet);
        }
        Ok(())
    }

    /// Copies a received IPX packet to each socket whose peer sent it, unless it is TCP or UDP for
    /// a port outside that socket's block. This runs before the packet is validated, so that the
    /// program also sees malformed packets.
    pub fn copy(&mut self, packet: &Packet) -> Result<(), DropReason> {
        for (&id, peer) in &self.peers {
            let (Payload::Ipx, Ok((header, data))) =
                (packet.payload, ipx::Header::parse_unchecked(packet.bytes))
            else {
                break;
            };
            // The peer may have put a wrong source in the IPX header, so also recognise it by the
            // frame's source address. In that case require a hop count of 0: with a higher one, the
            // peer may merely have forwarded the packet.
            let is_from_peer = header.source.may_be(*peer)
                || (packet.neighbour.node == peer.node && header.hops == 0);
            if is_from_peer && destination_block(&header, data).is_none_or(|block| block == id) {
                if self.inbox.is_full() {
                    return Err(DropReason::IpxReceiveBufferFull);
                }
                (self.inbox.push(id, packet.bytes.len())).copy_from_slice(packet.bytes);
            }
        }
        Ok(())
    }

    /// Whether a packet is TCP or UDP from a divert socket's peer to one of that socket's ports,
    /// so that the node must ignore it. For any other sender, the node treats those ports as
    /// closed.
    pub fn claims(&self, header: &ipx::Header, data: &[u8]) -> bool {
        !self.peers.is_empty()
            && destination_block(header, data)
                .and_then(|id| self.peers.get(&id))
                .is_some_and(|&peer| header.source.may_be(peer))
    }

    /// Dequeues a received packet, with the socket that it is for.
    pub fn next_packet(&mut self) -> Option<(DivertId, &[u8])> {
        self.inbox.pop()
    }
}

/// The block that holds the destination port of a TCP or UDP packet, or `None` for any other
/// packet.
fn destination_block(header: &ipx::Header, data: &[u8]) -> Option<DivertId> {
    Protocol::from_ipx_socket(header.destination_socket)?;
    // Both protocols' headers start with the source port and the destination port.
    let &[_, _, high, _] = data.first_chunk()?;
    Some(DivertId(high))
}
