//! The datagrams of DOSBox's IPX tunnel: its control packets, and the UDP addresses that accompany
//! each datagram between our server and the code that owns its UDP socket. This file also handles
//! what two other implementations do differently: DOSBox-X, a fork of DOSBox, and ipxbox, a
//! standalone tunnel server.

use std::net::{Ipv4Addr, SocketAddrV4};

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use crate::link::{Packet, Payload};
use crate::wire::ipx::{HEADER_LEN, Header};

/// The IPX socket number (IPX's equivalent of a port) of control packets.
const SOCKET: u16 = 2;

/// The source network of a registration reply, as DOSBox's own server sends it.
pub(super) const REGISTRATION_NETWORK: NetworkNumber = NetworkNumber(1);

/// DOSBox-X puts this in the hop count of a registration request in which the client asks to have a
/// given MAC address as its node address. The reply has the mark too, if the server grants that.
const MAC_MARK: u8 = b'M';

/// The position of the length field in an IPX header.
const LENGTH_FIELD: std::ops::Range<usize> = 2..4;

/// The node address that DOSBox gives a client: its IPv4 address and UDP port, as the server sees
/// them.
pub fn node_of(address: SocketAddrV4) -> Node {
    let ([a, b, c, d], [e, f]) = (address.ip().octets(), address.port().to_be_bytes());
    Node([a, b, c, d, e, f])
}

/// The addresses of a datagram's client and server. They precede the datagram in each frame that
/// the server's link exchanges with the code that owns the UDP socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct UdpAddresses {
    /// The client.
    pub remote: SocketAddrV4,
    /// The server's address to which the client sends. A client ignores replies from any other
    /// address.
    pub local: Ipv4Addr,
}

impl UdpAddresses {
    /// The length of [`Self::octets`].
    pub const LEN: usize = 10;

    /// Splits a frame into its addresses and its datagram.
    pub fn parse(frame: &[u8]) -> Option<(Self, &[u8])> {
        let (&[a, b, c, d, e, f, local @ ..], datagram) =
            frame.split_first_chunk::<{ Self::LEN }>()?;
        let addresses = Self {
            remote: SocketAddrV4::new([a, b, c, d].into(), u16::from_be_bytes([e, f])),
            local: local.into(),
        };
        Some((addresses, datagram))
    }

    /// The encoded form: the client's IPv4 address (4 bytes) and port (2), and then the server's
    /// IPv4 address (4).
    pub fn octets(self) -> [u8; Self::LEN] {
        let (Node([a, b, c, d, e, f]), [g, h, i, j]) = (node_of(self.remote), self.local.octets());
        [a, b, c, d, e, f, g, h, i, j]
    }
}

/// Builds a ping, its answer, a keepalive or a registration request.
pub(super) fn control_packet(source: IpxAddress, destination: IpxAddress) -> [u8; HEADER_LEN] {
    control_packet_with_hops(source, destination, 0)
}

/// Builds the reply that tells a client its address. `grants_mac` says that this is the MAC address
/// that a DOSBox-X client asked for.
pub(super) fn registration_reply(
    server: Node,
    client: IpxAddress,
    grants_mac: bool,
) -> [u8; HEADER_LEN] {
    let source = IpxAddress {
        network: REGISTRATION_NETWORK,
        node: server,
    };
    control_packet_with_hops(source, client, if grants_mac { MAC_MARK } else { 0 })
}

fn control_packet_with_hops(
    source: IpxAddress,
    destination: IpxAddress,
    hops: u8,
) -> [u8; HEADER_LEN] {
    let header = Header {
        hops,
        packet_type: 0,
        destination,
        destination_socket: SOCKET,
        source,
        source_socket: SOCKET,
    };
    let mut packet = [0; HEADER_LEN];
    header.emit(&mut packet);
    packet
}

/// Whether a packet belongs to the tunnel's own protocol: a ping, a keepalive or a registration, or
/// the reply to one of those.
pub(crate) fn is_control(header: &Header, data: &[u8]) -> bool {
    header.destination_socket == SOCKET && data.is_empty()
}

pub(super) fn is_registration(header: &Header) -> bool {
    header.destination_socket == SOCKET && header.destination.node == Node::default()
}

/// The MAC address that a registration request of DOSBox-X asks for. It follows the header, and the
/// length field does not count it.
pub(super) fn requested_mac(header: &Header, datagram: &[u8]) -> Option<Node> {
    let mac = datagram.get(HEADER_LEN..)?.first_chunk()?;
    (header.hops == MAC_MARK).then_some(Node(*mac))
}

/// Corrects an IPX length field of 0, which the ipxbox server puts in its own packets. Returns a
/// corrected copy in `scratch`, or `datagram` itself if it needs no correction.
pub(super) fn with_length<'a>(datagram: &'a [u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
    match (datagram.get(LENGTH_FIELD), u16::try_from(datagram.len())) {
        (Some([0, 0]), Ok(len)) => {
            datagram.clone_into(scratch);
            scratch[LENGTH_FIELD].copy_from_slice(&len.to_be_bytes());
            scratch
        }
        _ => datagram,
    }
}

/// Wraps `bytes`, whose IPX header is `header`, as a packet from its source node.
pub(super) fn as_packet<'a>(header: &Header, bytes: &'a [u8]) -> Packet<'a> {
    Packet {
        payload: Payload::Ipx,
        neighbour: header.source.node.into(),
        broadcast: header.destination.node == Node::BROADCAST,
        bytes,
    }
}
