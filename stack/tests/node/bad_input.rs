//! Malformed and misaddressed packets are dropped without a reply, and counted.

use ipxstack::wire::{ipx, ipxf};

use crate::fixture::*;
use crate::udp::listening_beta;
use crate::vectors::vector;

#[track_caller]
fn assert_dropped_and_counted(mut station: Station, packet: &[u8], counter: &str) {
    station.receive_packet(packet);
    assert_eq!((station.datagram(), station.sent().len()), (None, 0));
    assert_eq!(
        (station.counter(counter), station.stack.reassembly_bytes()),
        (1, 0),
        "{counter}"
    );
}

/// A valid IPX packet of 43 bytes, with `bytes` written over it at offset `at`. It has the 30-byte
/// IPX header, the 8-byte UDP header and "hello".
fn hello_with(at: usize, bytes: &[u8]) -> Vec<u8> {
    let mut packet = udp_packet(ALPHA, BETA, b"hello");
    packet[at..][..bytes.len()].copy_from_slice(bytes);
    packet
}

/// Offset 28 is the IPX source socket, which RFC 1791 fixes at 0x9092 for UDP.
#[test]
fn udp_from_another_socket() {
    assert_dropped_and_counted(
        listening_beta(),
        &hello_with(28, &[0x40, 0x00]),
        "udpInErrors",
    );
}

#[test]
fn udp_with_a_wrong_checksum_or_length() {
    // A changed data byte, a UDP length too short and too long, and an IPX length that cuts the UDP
    // header.
    for (at, bytes) in [
        (38, &b"j"[..]),
        (34, &[0, 7]),
        (34, &[0, 14]),
        (2, &[0, 35]),
    ] {
        assert_dropped_and_counted(listening_beta(), &hello_with(at, bytes), "udpInErrors");
    }
}

#[test]
fn tcp_from_another_socket_or_with_a_wrong_checksum_or_length() {
    // The IPX source socket, the TCP checksum, the TCP data offset, and the IPX length.
    for (at, byte) in [(29, 0x92), (46, 0), (42, 0xf0), (3, 40)] {
        let mut syn = vector("TCP SYN").remove(0);
        syn[at] = byte;
        assert_dropped_and_counted(Station::new("c0ffee.0200000000fe"), &syn, "tcpInErrs");
    }
}

#[test]
fn ipx_with_a_wrong_length_or_source() {
    // A truncated header, a length too short and too long, and a broadcast source node.
    let short = hello_with(0, &[])[..29].to_vec();
    for packet in [
        short,
        hello_with(2, &[0, 29]),
        hello_with(2, &[0, 44]),
        hello_with(22, &[0xff; 6]),
    ] {
        assert_dropped_and_counted(listening_beta(), &packet, "ipxInHdrErrors");
    }
}

#[test]
fn ipx_for_another_node_or_network_or_from_our_own_address() {
    for (from, to) in [
        (ALPHA, "2a.020000000003"),
        (ALPHA, "2b.020000000002"),
        (BETA, BETA),
    ] {
        assert_dropped_and_counted(
            listening_beta(),
            &udp_packet(from, to, b""),
            "ipxInDiscards",
        );
    }
}

/// Offset 16 is the IPX destination socket.
#[test]
fn ipx_for_an_unknown_socket() {
    assert_dropped_and_counted(
        listening_beta(),
        &hello_with(16, &[0x04, 0x51]),
        "ipxInUnknownSockets",
    );
}

#[test]
fn a_frame_shorter_than_its_header() {
    let mut beta = listening_beta();
    beta.receive(&[0xff; 13]);
    assert_eq!(beta.counter("ifInErrors"), 1);
}

/// A fragment of IPXF, RFC 1791's fragmentation layer, that holds the whole "hello" datagram. The
/// valid values are 0x9092 (UDP) for both sockets, offset 0 and length 43.
fn fragment(
    source_socket: u16,
    offset: u16,
    destination_socket: u16,
    datagram_len: u16,
) -> Vec<u8> {
    let inner = ipxf::Header {
        offset,
        identification: 1,
        destination_socket,
        datagram_len,
    };
    let mut bytes = vec![0; ipxf::HEADER_LEN + 13];
    inner
        .emit(&mut bytes)
        .copy_from_slice(&udp_packet(ALPHA, BETA, b"hello")[ipx::HEADER_LEN..]);
    let outer = ipx::Header {
        source_socket,
        ..ipx_header(ALPHA, BETA, ipxf::SOCKET)
    };
    ipx_packet(&outer, &bytes)
}

#[test]
fn impossible_fragments() {
    let mut beta = listening_beta();
    beta.receive_packet(&fragment(0x9092, 0, 0x9092, 43));
    assert_eq!(beta.datagram().unwrap(), b"hello", "the valid fragment");

    // IPXF inside IPXF, two lengths that leave no room for data, two fragments that end beyond
    // their datagram, and a truncated IPXF header.
    for packet in [
        fragment(0x9092, 0, 0x9093, 43),
        fragment(0x9092, 0, 0x9092, 30),
        fragment(0x9092, 0, 0x9092, 0),
        fragment(0x9092, 1, 0x9092, 43),
        fragment(0x9092, 65_535, 0x9092, 65_535),
        ipx_packet(&ipx_header(ALPHA, BETA, ipxf::SOCKET), &[0; 9]),
    ] {
        assert_dropped_and_counted(listening_beta(), &packet, "ipxfReasmFails");
    }
}

#[test]
fn reassembled_udp_from_another_socket() {
    assert_dropped_and_counted(
        listening_beta(),
        &fragment(0x9093, 0, 0x9092, 43),
        "udpInErrors",
    );
}
