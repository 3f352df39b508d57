//! Raw IPX sockets, like the `AF_IPX` datagram sockets that Linux had until 4.18.

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use crate::drops::{DropReason, SocketNumber};
pub use crate::endpoint::DYNAMIC_SOCKETS;
use crate::endpoint::{Holder, PortManager, PortSpace};
use crate::link::{Direction, Discarded, LOOPBACK, LinkId, Links, TrafficClass};
use crate::network::ipx::{Ipx, Route};
use crate::network::layers::Layers;
use crate::support::queue::PacketQueue;
use crate::support::reserve::QueueReserve;
use crate::wire::ipx::{HEADER_LEN, Header};
use crate::wire::{ipxf, rip, sap};
use crate::{Error, Instant, counters};

/// The most data in one packet, if IPXF (RFC 1791's fragmentation layer) may fragment it.
pub const MAX_DATA: usize = ipxf::MAX_PAYLOAD;

/// The size in bytes of the receive queue that [`Raw::next_packet`] reads. When it is full, packets
/// are dropped.
const INBOX_LIMIT: usize = 4 << 20;

counters! {
    /// The counters of raw IPX sockets.
    Counters {
        in_delivers => "ipxInDelivers",
    }
}

/// What a raw socket is bound to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Binding {
    /// One of the node's networks, or 0 for any. A socket that is bound to one network receives
    /// only the packets for that network, and takes precedence over a socket that is bound to 0. It
    /// sends from the node's address on that network.
    pub network: NetworkNumber,
    /// The socket number, which is IPX's equivalent of a port.
    pub socket: u16,
}

impl From<u16> for Binding {
    /// The socket number on any network.
    fn from(socket: u16) -> Self {
        let network = NetworkNumber::LOCAL;
        Self { network, socket }
    }
}

impl Binding {
    fn is_open(self, ports: &PortManager) -> bool {
        ports.holds_ipx_socket(Holder::RawSocket(self.network), self.socket)
    }
}

/// A packet to send.
#[derive(Debug, Clone, Copy)]
pub struct Outgoing<'a> {
    /// The source socket, which must be open.
    pub from: Binding,
    /// The destination address and socket.
    pub to: (IpxAddress, u16),
    /// The IPX header's packet type, which says what kind of data follows.
    pub packet_type: u8,
    /// Whether IPXF may fragment the packet if it exceeds the path MTU. If this is false, the
    /// packet may exceed the path MTU, up to the MTU of the outgoing link, because protocols such
    /// as NCP (NetWare's file protocol) negotiate a packet size themselves.
    pub may_fragment: bool,
    /// The payload.
    pub data: &'a [u8],
}

/// The receive queue and the counters of a node's raw IPX sockets. A socket has no state but its
/// [`Binding`], which is stored in the port manager, the node's table of ports and socket numbers
/// in use.
pub struct Raw {
    inbox: PacketQueue<Header>,
    /// Keeps one sender from filling `inbox`.
    inbox_reserve: QueueReserve<IpxAddress>,
    pub(crate) counters: Counters,
}

impl Raw {
    pub(crate) fn new() -> Self {
        Self {
            inbox: PacketQueue::new(INBOX_LIMIT),
            inbox_reserve: QueueReserve::new(),
            counters: Counters::default(),
        }
    }

    /// Dequeues the next packet for any socket. That socket may have been closed since the packet
    /// arrived. A network number of 0 in the header has been replaced by the network number of the
    /// link on which the packet arrived.
    pub fn next_packet(&mut self) -> Option<(Header, &[u8])> {
        self.inbox.pop()
    }

    /// Queues a received packet for the raw socket that is bound to its destination socket number.
    pub(crate) fn receive(
        &mut self,
        links: &Links,
        ports: &PortManager,
        link: LinkId,
        header: &Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        // Treat a loopback packet as having arrived on the link that owns its source address.
        let link = match link {
            LOOPBACK => links.owner_of(header.source).unwrap_or(link),
            _ => link,
        };
        let header = Header {
            source: header.source.or_on(links[link].config.network),
            destination: header.destination.or_on(links[link].config.network),
            ..*header
        };
        let socket = header.destination_socket;
        let is_open = [header.destination.network, NetworkNumber::LOCAL]
            .into_iter()
            .any(|network| Binding { network, socket }.is_open(ports));
        if !is_open {
            let socket = SocketNumber(socket);
            return Err(DropReason::IpxClosedSocket { socket });
        }
        let (used, len) = (self.inbox.bytes(), HEADER_LEN + data.len());
        if !(self.inbox_reserve).admit(INBOX_LIMIT, used, header.source, len) {
            return Err(DropReason::IpxReceiveBufferFull);
        }
        self.inbox.push(header, data.len()).copy_from_slice(data);
        self.counters.in_delivers += 1;
        Ok(())
    }

    pub(crate) fn send(
        &mut self,
        now: Instant,
        layers: &mut Layers,
        ports: &PortManager,
        packet: &Outgoing,
    ) -> Result<(), Error> {
        let Layers {
            links, ipx, ipxf, ..
        } = layers;
        let ((destination, destination_socket), data) = (packet.to, packet.data);
        if !packet.from.is_open(ports) {
            return Err(Error::Closed);
        }
        // Refuse to send to the socket numbers of TCP, UDP and IPXF. A forged IPXF fragment could
        // carry a packet for any other socket, or be reassembled with the node's own fragments.
        if ports.holds_ipx_socket(Holder::Stack, destination_socket) {
            return Err(Error::AddressNotAvailable);
        }
        // A destination on network 0 ("this network") is on the network that the socket is bound
        // to.
        let destination = destination.or_on(packet.from.network);
        let route = route(ipx, links, packet, destination)?;
        let max = match packet.may_fragment {
            true => MAX_DATA,
            false => route.max_payload(),
        };
        if data.len() > max {
            let reason = DropReason::IpxTooLong {
                len: data.len(),
                max,
            };
            links.discard(
                Direction::Out,
                reason,
                Discarded::between_hosts(route.source, destination),
            );
            return Err(Error::TooLong);
        }
        if links[route.link].is_full(TrafficClass::Raw) {
            return Err(Error::WouldBlock);
        }
        let header = Header {
            hops: 0,
            packet_type: packet.packet_type,
            destination,
            destination_socket,
            source: route.source,
            source_socket: packet.from.socket,
        };
        // A broadcast on an attached network must also reach the programs on this node, so send a
        // copy through the loopback link.
        let needs_local_copy =
            route.next_hop == Node::BROADCAST && !links[LOOPBACK].is_full(TrafficClass::Raw);
        let loopback_route = needs_local_copy.then_some(Route {
            link: LOOPBACK,
            ..route
        });
        for route in std::iter::once(route).chain(loopback_route) {
            ipxf.send(
                ipx,
                links,
                (TrafficClass::Raw, &route),
                &header,
                data.len(),
                |payload| payload.copy_from_slice(data),
            );
        }
        // If the program has broadcast this packet or sent it to this node, give it to the node's
        // own routing (RIP) and service advertising (SAP) too.
        if route.link == LOOPBACK || route.next_hop == Node::BROADCAST {
            ipx.receive_from_program(now, links, &header, data);
        }
        Ok(())
    }
}

/// Reserves the socket number in `binding`, or a free one if that is 0, and returns the number.
pub(crate) fn bind(links: &Links, ports: &mut PortManager, binding: Binding) -> Result<u16, Error> {
    let Binding { network, socket } = binding;
    // In this stack, a socket that is bound to network 0 receives from any network. In Linux, 0
    // meant the network of the primary (default) interface. Binding one socket number both on
    // network 0 and on the primary network therefore failed, and we keep that conflict.
    let primary = links.primary_address().map(|address| address.network);
    let alias = match network {
        NetworkNumber::LOCAL => primary,
        _ => (Some(network) == primary).then_some(NetworkNumber::LOCAL),
    };
    if alias.is_some_and(|network| Binding { network, socket }.is_open(ports)) {
        return Err(Error::AddressInUse);
    }
    ports.reserve(PortSpace::Ipx, socket, Holder::RawSocket(network))
}

/// The route for a packet, with the source address and the MTU that apply to a raw socket.
fn route(
    ipx: &Ipx,
    links: &Links,
    packet: &Outgoing,
    destination: IpxAddress,
) -> Result<Route, Error> {
    // A router's internal network is virtual, and the router is its only station. So a broadcast to
    // that network goes to this node alone.
    let internal = (links.internal_address())
        .filter(|own| own.network == destination.network && destination.node == Node::BROADCAST);
    let route = ipx.routes.to(links, internal.unwrap_or(destination));
    let mut route = route.ok_or(Error::Unreachable)?;
    let Binding { network, socket } = packet.from;
    if [rip::SOCKET, sap::SOCKET].contains(&socket) && route.link != LOOPBACK {
        // Neighbours use the source of a routing (RIP) or service advertising (SAP) packet as their
        // next hop, so it must be our address on their link.
        route.source = links[route.link].config.address();
    } else if network != NetworkNumber::LOCAL {
        route.source = (links.address_on(network)).ok_or(Error::AddressNotAvailable)?;
    }
    if !packet.may_fragment {
        route.mtu = links.mtu(route.link, route.next_hop);
    }
    Ok(route)
}
