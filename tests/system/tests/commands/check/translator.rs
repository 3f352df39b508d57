//! Gives an IPv4 stack the IPX and IPXF layers of RFC 1791.
//!
//! Unlike the translator in `ipxtests::relay`, this one carries UDP and expects malformed packets.
//! It adjusts a checksum without verifying it, so that a wrong one stays wrong and the stack itself
//! must notice.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use ipxtests::wire::{
    self, Address, ETHERNET_LEN, Fragment, IPX_LEN, IPXF_SOCKET, TCP, TCP_SOCKET, UDP, UDP_SOCKET,
};

/// The IPX address that the translator gives the IPv4 stack.
pub const PEER: &str = "0000002a.0200000000aa";
pub const PEER_IP: Ipv4Addr = Ipv4Addr::new(10, 91, 0, 1);
pub const NODE_IP: Ipv4Addr = Ipv4Addr::new(10, 91, 0, 2);

const MTU: usize = 1500;
/// IPv4's header is 10 bytes shorter than IPX's.
pub const IP_MTU: usize = MTU - 10;
const IP_LEN: usize = 20;
const IPXF_LEN: usize = 10;

pub struct Translator {
    peer: Address,
    node: Address,
    /// The IPXF datagrams that are being reassembled, by their identification.
    partial: HashMap<[u8; 4], Vec<Option<u8>>>,
    /// The IPv4 fragments of the stack's current datagram, which it sends in order.
    outgoing: Vec<u8>,
    identification: u32,
}

fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

impl Translator {
    pub fn new(node: &str) -> Self {
        Self {
            peer: wire::address(PEER),
            node: wire::address(node),
            partial: HashMap::new(),
            outgoing: Vec::new(),
            identification: 0,
        }
    }

    /// The IPv4 packet for a frame from the node, if it has or completes one.
    pub fn packet_for(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        // Offsets in an IPX header: the length is at 2, the destination address at 6 and its socket
        // at 16, and the source address at 18 and its socket at 28.
        let packet = frame.get(ETHERNET_LEN..).filter(|it| it.len() >= IPX_LEN)?;
        let mut payload = packet.get(IPX_LEN..u16_at(packet, 2).into())?.to_vec();
        let (mut socket, source_socket) = (u16_at(packet, 16), u16_at(packet, 28));
        if packet[6..16] != self.peer || packet[18..28] != self.node {
            return None;
        }
        if socket == IPXF_SOCKET {
            socket = u16_at(&payload, 6);
            payload = self.reassemble(&payload)?;
        }
        let protocol = match [source_socket, socket] {
            [TCP_SOCKET, TCP_SOCKET] => TCP,
            [UDP_SOCKET, UDP_SOCKET] => UDP,
            _ => return None,
        };
        let [ipx, ip] = self.pseudo_headers(protocol);
        replace_pseudo_header(protocol, &mut payload, &ipx, &ip);
        Some(wire::ipv4_packet(NODE_IP, PEER_IP, protocol, 0, &payload))
    }

    /// Returns the datagram if this fragment completes it. An IPXF header has the fragment's offset
    /// at byte 0, the identification at 2, the destination socket at 6, and the datagram's length
    /// at 8.
    fn reassemble(&mut self, fragment: &[u8]) -> Option<Vec<u8>> {
        let (offset, id) = (
            u16_at(fragment, 0).into(),
            fragment[2..6].try_into().unwrap(),
        );
        let len = usize::from(u16_at(fragment, 8)) - IPX_LEN;
        let bytes = self.partial.entry(id).or_insert_with(|| vec![None; len]);
        for (place, &byte) in bytes
            .get_mut(offset..)?
            .iter_mut()
            .zip(&fragment[IPXF_LEN..])
        {
            *place = Some(byte);
        }
        let whole = bytes.iter().copied().collect::<Option<_>>()?;
        self.partial.remove(&id);
        Some(whole)
    }

    /// The frames for an IPv4 packet from the stack.
    pub fn frames_for(&mut self, packet: &[u8]) -> Vec<Vec<u8>> {
        const MORE_FRAGMENTS: u16 = 0x2000;
        // The IP version and the protocol number.
        let (protocol, socket) = match (packet[0] >> 4, packet[9]) {
            (4, TCP) => (TCP, TCP_SOCKET),
            (4, UDP) => (UDP, UDP_SOCKET),
            _ => return Vec::new(),
        };
        self.outgoing.extend(&packet[IP_LEN..]);
        if u16_at(packet, 6) & MORE_FRAGMENTS != 0 {
            return Vec::new();
        }
        let (mut payload, [ipx, ip]) = (
            std::mem::take(&mut self.outgoing),
            self.pseudo_headers(protocol),
        );
        replace_pseudo_header(protocol, &mut payload, &ip, &ipx);
        if IPX_LEN + payload.len() <= MTU {
            return vec![wire::ipx_frame(self.peer, self.node, [socket; 2], &payload)];
        }
        self.identification += 1;
        let step = MTU - IPX_LEN - IPXF_LEN;
        let frame = |(index, data)| {
            let fragment = Fragment {
                offset: (index * step) as u16,
                identification: self.identification,
                destination_socket: socket,
                datagram_len: (IPX_LEN + payload.len()) as u16,
            };
            wire::ipx_frame(
                self.peer,
                self.node,
                [socket, IPXF_SOCKET],
                &fragment.with_data(data),
            )
        };
        payload.chunks(step).enumerate().map(frame).collect()
    }

    /// The pseudo headers for IPX and for IPv4, without the length that both have. The order of
    /// the addresses does not affect a checksum.
    fn pseudo_headers(&self, protocol: u8) -> [Vec<u8>; 2] {
        let socket = if protocol == TCP {
            TCP_SOCKET
        } else {
            UDP_SOCKET
        }
        .to_be_bytes();
        [
            [&self.peer[..], &socket, &self.node, &socket].concat(),
            [&PEER_IP.octets()[..], &NODE_IP.octets(), &[0, protocol]].concat(),
        ]
    }
}

/// Updates the checksum of a segment or datagram incrementally (RFC 1624).
fn replace_pseudo_header(protocol: u8, payload: &mut [u8], old: &[u8], new: &[u8]) {
    // The offset of the checksum. In UDP, a checksum of 0 means that there is none.
    let at = if protocol == TCP { 16 } else { 6 };
    let found = u16_at(payload, at);
    if protocol == TCP || found != 0 {
        let sum = wire::checksum(&[&(!found).to_be_bytes(), &wire::checksum(&[old]), new]);
        payload[at..][..2].copy_from_slice(&if sum == [0; 2] { [0xff; 2] } else { sum });
    }
}
