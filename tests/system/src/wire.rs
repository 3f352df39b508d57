//! Packet builders for the tests: Ethernet, IPX, IPXF, RIP, SAP, IPv4 and TCP.
//!
//! They share no code with the stack, so that a mistake in the stack's formats is not hidden by the
//! same mistake here. "Appendix" means an appendix of RFC 1791.

use std::net::Ipv4Addr;

/// An IPX address: a network number of four bytes, then a node number of six.
pub type Address = [u8; 10];

/// The IPX socket of SAP.
pub const SAP_SOCKET: u16 = 0x0452;
/// The IPX socket of RIP.
pub const RIP_SOCKET: u16 = 0x0453;
/// The IPX socket of TCP.
pub const TCP_SOCKET: u16 = 0x9091;
/// The IPX socket of UDP.
pub const UDP_SOCKET: u16 = 0x9092;
/// The IPX socket of IPXF, which is RFC 1791's fragmentation layer.
pub const IPXF_SOCKET: u16 = 0x9093;

/// The EtherType of IPX.
pub const ETHER_TYPE_IPX: u16 = 0x8137;
/// The EtherType of IPv4.
pub const ETHER_TYPE_IPV4: u16 = 0x0800;

/// The IP protocol number of TCP.
pub const TCP: u8 = 6;
/// The IP protocol number of UDP.
pub const UDP: u8 = 17;

/// The SYN flag in a TCP header.
pub const SYN: u8 = 0x02;

/// The length of an Ethernet header.
pub const ETHERNET_LEN: usize = 14;
/// The length of an IPX header.
pub const IPX_LEN: usize = 30;

/// The operation code of a response, in both RIP and SAP.
const RESPONSE: u16 = 2;

/// Parses an address such as `0000002a.020000000001`.
pub fn address(text: &str) -> Address {
    let octets = hex::decode(text.replace('.', "")).expect("an address is hex");
    octets.try_into().expect("an address has ten bytes")
}

/// An Ethernet II frame. The MAC addresses are the node numbers of `from` and `to`.
pub fn ethernet_frame(from: Address, to: Address, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&to[4..], &from[4..], &ether_type.to_be_bytes(), payload].concat()
}

/// An Ethernet II frame with an IPX packet between two stations of one network. `sockets` has the
/// source socket first.
pub fn ipx_frame(from: Address, to: Address, sockets: [u16; 2], data: &[u8]) -> Vec<u8> {
    const NO_CHECKSUM: [u8; 2] = [0xff; 2];
    const PACKET_EXCHANGE: u8 = 4;
    let [from_socket, to_socket] = sockets.map(u16::to_be_bytes);
    let (len, hops) = ((IPX_LEN + data.len()) as u16, 0);
    let packet = [
        &NO_CHECKSUM[..],
        &len.to_be_bytes(),
        &[hops, PACKET_EXCHANGE],
        &to,
        &to_socket,
        &from,
        &from_socket,
        data,
    ];
    ethernet_frame(from, to, ETHER_TYPE_IPX, &packet.concat())
}

/// The header of an IPXF fragment.
pub struct Fragment {
    /// The position of this fragment's data in the datagram.
    pub offset: u16,
    /// The same in all fragments of one datagram.
    pub identification: u32,
    /// The IPX socket that receives the reassembled datagram.
    pub destination_socket: u16,
    /// The length of the whole datagram, counting an IPX header.
    pub datagram_len: u16,
}

impl Fragment {
    /// This header followed by `data`.
    pub fn with_data(&self, data: &[u8]) -> Vec<u8> {
        [
            &self.offset.to_be_bytes()[..],
            &self.identification.to_be_bytes(),
            &self.destination_socket.to_be_bytes(),
            &self.datagram_len.to_be_bytes(),
            data,
        ]
        .concat()
    }
}

/// A RIP response that advertises each of `networks` at the same distance.
pub fn rip_response(networks: &[u32], hops: u16, ticks: u16) -> Vec<u8> {
    let mut packet = RESPONSE.to_be_bytes().to_vec();
    for network in networks {
        packet.extend(network.to_be_bytes());
        packet.extend(hops.to_be_bytes());
        packet.extend(ticks.to_be_bytes());
    }
    packet
}

/// A SAP response that advertises a NetWare file server under each of `names`, all one hop away.
pub fn sap_response(names: &[String], server: Address) -> Vec<u8> {
    const FILE_SERVER: u16 = 4;
    const NCP_SOCKET: u16 = 0x0451;
    const HOPS: u16 = 1;
    let mut packet = RESPONSE.to_be_bytes().to_vec();
    for name in names {
        packet.extend(FILE_SERVER.to_be_bytes());
        packet.extend(format!("{name:\0<48}").bytes());
        packet.extend(server);
        packet.extend(NCP_SOCKET.to_be_bytes());
        packet.extend(HOPS.to_be_bytes());
    }
    packet
}

/// The Internet checksum of the concatenated parts. Each part but the last must have an even length.
pub fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    let mut sum = 0;
    for pair in parts.iter().flat_map(|part| part.chunks(2)) {
        sum += u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    }
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    (!sum as u16).to_be_bytes()
}

/// A TCP SYN that offers `mss` and SACK, with a zero checksum. `ports` has the source port first.
pub fn tcp_syn(ports: [u16; 2], seq: u32, mss: u16) -> Vec<u8> {
    const MSS_OPTION: [u8; 2] = [2, 4];
    const PADDED_SACK_PERMITTED: [u8; 4] = [1, 1, 4, 2];
    let (ack, header_words, window, checksum_and_urgent) = (0u32, 7, u16::MAX, [0; 4]);
    [
        ports.map(u16::to_be_bytes).as_flattened(),
        &seq.to_be_bytes(),
        &ack.to_be_bytes(),
        &[header_words << 4, SYN],
        &window.to_be_bytes(),
        &checksum_and_urgent,
        &MSS_OPTION,
        &mss.to_be_bytes(),
        &PADDED_SACK_PERMITTED,
    ]
    .concat()
}

/// The checksum of a TCP segment, with the pseudo header of appendix A.2.
pub fn tcp_checksum(from: Address, to: Address, segment: &[u8]) -> [u8; 2] {
    let (socket, len) = (TCP_SOCKET.to_be_bytes(), segment.len() as u32);
    checksum(&[&from, &socket, &to, &socket, &len.to_be_bytes(), segment])
}

/// Fills in the checksum of a TCP segment, and returns the frame that carries it over IPX.
pub fn tcp_frame(from: Address, to: Address, segment: &mut [u8]) -> Vec<u8> {
    // Bytes 16 and 17 of a TCP header are the checksum.
    segment[16..18].fill(0);
    let sum = tcp_checksum(from, to, segment);
    segment[16..18].copy_from_slice(&sum);
    ipx_frame(from, to, [TCP_SOCKET; 2], segment)
}

/// An IPv4 packet. `fragment` is the header's second word: identification, flags and offset.
pub fn ipv4_packet(
    from: Ipv4Addr,
    to: Ipv4Addr,
    protocol: u8,
    fragment: u32,
    data: &[u8],
) -> Vec<u8> {
    const VERSION_AND_HEADER_LEN: u32 = 0x45 << 24;
    const TTL: u8 = 64;
    let first = VERSION_AND_HEADER_LEN + 20 + data.len() as u32;
    let third = u32::from_be_bytes([TTL, protocol, 0, 0]);
    let words = [first, fragment, third, from.into(), to.into()];
    let mut packet = words.map(u32::to_be_bytes).concat();
    let sum = checksum(&[&packet]);
    packet[10..12].copy_from_slice(&sum);
    packet.extend(data);
    packet
}

/// The IPv4 packet for a TCP segment, with the TCP checksum recomputed for IPv4.
pub fn tcp_over_ipv4(from: Ipv4Addr, to: Ipv4Addr, segment: &[u8]) -> Vec<u8> {
    // The parts before and after the checksum field.
    let (before, after) = (&segment[..16], &segment[18..]);
    let len = (segment.len() as u16).to_be_bytes();
    let sum = checksum(&[&from.octets(), &to.octets(), &[0, TCP], &len, before, after]);
    ipv4_packet(from, to, TCP, 0, &[before, &sum, after].concat())
}
