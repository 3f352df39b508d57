//! Raw IPX sockets, as Linux had them until 4.18.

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

/// The most data in a packet that IPXF may cut up.
pub const MAX_DATA: usize = ipxf::MAX_PAYLOAD;

/// How many received bytes wait for [`Raw::next_packet`] before more are dropped.
const INBOX_LIMIT: usize = 4 << 20;

counters! {
    /// What raw sockets have carried.
    Counters {
        in_delivers => "ipxInDelivers",
        /// Dropped because the program was not reading.
        receive_buffer_errors => "ipxRcvbufErrors",
        /// Not sent, for being longer than the path allows.
        too_long => "ipxOutTooLong",
    }
}

/// A packet to send. Its source address is the node's.
#[derive(Debug, Clone, Copy)]
pub struct Outgoing<'a> {
    /// The socket that sends it.
    pub from: u16,
    /// The receiver and its socket.
    pub to: (IpxAddress, u16),
    /// The packet type.
    pub packet_type: u8,
    /// Whether IPXF may carry it, if it is too long for the path.
    pub may_fragment: bool,
    /// Its data.
    pub data: &'a [u8],
}

/// A node's raw IPX sockets, each known by its number.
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

    /// The next packet for any socket, which may have been closed since.
    pub fn next_packet(&mut self) -> Option<(Header, &[u8])> {
        self.inbox.pop()
    }

    /// Counts a packet that its program had no room for.
    pub fn count_overflow(&mut self) {
        self.counters.receive_buffer_errors += 1;
    }

    /// Returns whether the packet's socket is open.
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
        // Fragments made by hand could name any socket, and mix with the node's own.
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
        // A broadcast on the node's own network is for its other programs too.
        let is_heard_here = route.next_hop == Node::BROADCAST && !links[LOOPBACK].is_full();
        let home = is_heard_here.then_some(Route {
            link: LOOPBACK,
            ..route
        });
        for route in std::iter::once(route).chain(home) {
            ipxf.send(ipx, links, &route, &header, data.len(), |room| {
                room.copy_from_slice(data)
            });
        }
        Ok(())
    }
}
