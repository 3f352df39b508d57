//! Raw IPX sockets, like the `AF_IPX` datagram sockets that Linux had until 4.18.

use ipxaddress::{IpxAddress, Node};

use crate::Error;
use crate::counters;
pub use crate::endpoint::DYNAMIC_SOCKETS;
use crate::endpoint::{Holder, PortManager};
use crate::link::LOOPBACK;
use crate::network::ipx::Route;
use crate::network::layers::Layers;
use crate::support::queue::PacketQueue;
use crate::wire::ipx::Header;
use crate::wire::ipxf;

/// The most data in one packet, if IPXF may fragment it.
pub const MAX_DATA: usize = ipxf::MAX_PAYLOAD;

/// The size in bytes of the receive queue that [`Raw::next_packet`] reads. When it is full, packets
/// are dropped.
const INBOX_LIMIT: usize = 4 << 20;

counters! {
    /// The counters of raw IPX sockets.
    Counters {
        in_delivers => "ipxInDelivers",
        /// Dropped because the program was not reading.
        receive_buffer_errors => "ipxRcvbufErrors",
        /// Packets that were not sent because they exceeded the path MTU.
        too_long => "ipxOutTooLong",
    }
}

/// A packet to send. The route determines its source address.
#[derive(Debug, Clone, Copy)]
pub struct Outgoing<'a> {
    /// The source socket, which must be open.
    pub from: u16,
    /// The destination address and socket.
    pub to: (IpxAddress, u16),
    /// The packet type.
    pub packet_type: u8,
    /// Whether IPXF may fragment the packet if it exceeds the path MTU.
    pub may_fragment: bool,
    /// The payload.
    pub data: &'a [u8],
}

/// The receive queue and the counters of a node's raw IPX sockets. A socket has no state but its
/// number, which the port manager holds.
pub struct Raw {
    inbox: PacketQueue<Header>,
    pub(crate) counters: Counters,
}

impl Raw {
    pub(crate) fn new() -> Self {
        Self {
            inbox: PacketQueue::new(INBOX_LIMIT),
            counters: Counters::default(),
        }
    }

    /// Dequeues the next packet for any socket. That socket may have been closed since it arrived.
    pub fn next_packet(&mut self) -> Option<(Header, &[u8])> {
        self.inbox.pop()
    }

    /// Counts a packet that was dropped because its program's receive buffer was full.
    pub fn count_overflow(&mut self) {
        self.counters.receive_buffer_errors += 1;
    }

    /// Queues a received packet for its socket. Returns `false` if no raw socket has that number.
    pub(crate) fn receive(&mut self, ports: &PortManager, header: &Header, data: &[u8]) -> bool {
        let is_open = ports.holds_ipx_socket(Holder::RawSocket, header.destination_socket);
        if is_open && self.inbox.is_full() {
            self.count_overflow();
        } else if is_open {
            self.inbox.push(*header, data.len()).copy_from_slice(data);
            self.counters.in_delivers += 1;
        }
        is_open
    }

    pub(crate) fn send(
        &mut self,
        layers: &mut Layers,
        ports: &PortManager,
        packet: &Outgoing,
    ) -> Result<(), Error> {
        let Layers {
            links, ipx, ipxf, ..
        } = layers;
        let ((destination, destination_socket), data) = (packet.to, packet.data);
        if !ports.holds_ipx_socket(Holder::RawSocket, packet.from) {
            return Err(Error::Closed);
        }
        // Refuse the sockets of TCP, UDP and IPXF. A forged IPXF fragment could name any inner
        // socket, or be reassembled with the node's own fragments.
        if ports.holds_ipx_socket(Holder::Stack, destination_socket) {
            return Err(Error::AddressNotAvailable);
        }
        let route = ipx
            .routes
            .to(links, destination)
            .ok_or(Error::Unreachable)?;
        if data.len()
            > if packet.may_fragment {
                MAX_DATA
            } else {
                route.max_payload()
            }
        {
            self.counters.too_long += 1;
            return Err(Error::TooLong);
        }
        if links[route.link].is_full() {
            return Err(Error::WouldBlock);
        }
        let header = Header {
            hops: 0,
            packet_type: packet.packet_type,
            destination,
            destination_socket,
            source: route.source,
            source_socket: packet.from,
        };
        // Programs on this node also receive a broadcast on an attached network.
        let needs_local_copy = route.next_hop == Node::BROADCAST && !links[LOOPBACK].is_full();
        let loopback_route = needs_local_copy.then_some(Route {
            link: LOOPBACK,
            ..route
        });
        for route in std::iter::once(route).chain(loopback_route) {
            ipxf.send(ipx, links, &route, &header, data.len(), |payload| {
                payload.copy_from_slice(data)
            });
        }
        Ok(())
    }
}
