//! Each dropped packet is captured with its true reason, and is counted once.

use std::collections::BTreeSet;
use std::time::Duration;

use ipxstack::drops::CounterSet::{Link, Node, TunnelServer, Wan};
use ipxstack::drops::{DropCounts, DropReason};
use ipxstack::link::Direction;
use ipxstack::wire::checksum::checksum;
use ipxstack::wire::ipxf;

use crate::fixture::*;
use crate::vectors::vector;

/// The destination of the test vectors.
const OWN: &str = "c0ffee.0200000000fe";

// Offsets in an IPX packet.
const LENGTH: usize = 2;
const DESTINATION_NETWORK: usize = 6;
const DESTINATION_NODE: usize = 10;
const DESTINATION_SOCKET: usize = 16;
const SOURCE: usize = 18;
const SOURCE_NODE: usize = 22;
const SOURCE_SOCKET: usize = 28;
const DATA: usize = 30;

/// A station that captures its frames.
fn watched() -> Station {
    let mut station = Station::new(OWN);
    station.stack.capture(true);
    station
}

fn syn() -> Vec<u8> {
    vector("TCP SYN").remove(0)
}

fn hello() -> Vec<u8> {
    udp_packet(ALPHA, OWN, b"hello")
}

fn patched(mut packet: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    packet[at..][..bytes.len()].copy_from_slice(bytes);
    packet
}

fn to_socket(socket: u16, data: &[u8]) -> Vec<u8> {
    ipx_packet(&ipx_header(ALPHA, OWN, socket), data)
}

/// A fragment of IPXF, RFC 1791's fragmentation layer. `datagram_len` is the RFC's "DG Len": the
/// length of the whole datagram, with its 30-byte IPX header.
fn fragment(offset: u16, destination_socket: u16, datagram_len: u16, data: &[u8]) -> Vec<u8> {
    let header = ipxf::Header {
        offset,
        identification: 1,
        destination_socket,
        datagram_len,
    };
    let mut bytes = vec![0; ipxf::HEADER_LEN + data.len()];
    header.emit(&mut bytes).copy_from_slice(data);
    to_socket(ipxf::SOCKET, &bytes)
}

/// The drops among the frames that the link has captured, each as `name: explanation`.
fn captured_drops(station: &mut Station) -> Vec<String> {
    let mut drops = Vec::new();
    while let Some((record, _)) = station.stack.next_captured(station.link) {
        assert!(record.is_traffic, "a drop is noted in its frame's record");
        drops.extend(
            record
                .drop
                .map(|reason| format!("{}: {reason}", reason.name())),
        );
    }
    drops
}

/// Checks that exactly one packet was dropped, for the reason `name`, and with `words` in its
/// explanation.
#[track_caller]
fn assert_one_drop(mut station: Station, name: &str, words: &str) {
    let drops = captured_drops(&mut station);
    let is_expected =
        |drop: &String| drop.starts_with(&format!("{name}: ")) && drop.contains(words);
    assert!(
        drops.len() == 1 && is_expected(&drops[0]),
        "{name}, {words}: {drops:?}"
    );
    let own = DropReason::ALL.iter().find(|it| it.name == name).unwrap();
    for reason in DropReason::ALL
        .iter()
        .filter(|it| [Link, Node].contains(&it.set))
    {
        let expected = u64::from(reason.counter == own.counter);
        assert_eq!(
            station.counter(reason.counter),
            expected,
            "{name}: {}",
            reason.counter
        );
    }
}

#[test]
fn frames() {
    let frame = |to: [u8; 6], from: [u8; 6], rest: &[u8]| [&to[..], &from, rest, &hello()].concat();
    let (own, peer, ipx) = (address(OWN).node.0, ROUTER.0, &[0x81, 0x37][..]);
    // Each case is a frame, the drop reason, and words from its explanation. The bytes after the
    // MAC addresses are an EtherType, or a length and an 802.2 header.
    #[rustfmt::skip]
    let cases = [
        (vec![0xff; 13], "frame_too_short", "13 bytes"),
        (frame(own, peer, &[0, 2, 0xe0, 0xe0, 3]), "frame_bad_length", "is 2"),
        (frame(own, peer, &[0x37, 0x81]), "frame_other_protocol", "0x3781"),
        (frame(own, peer, &[0, 46, 0x42, 0x42, 3]), "frame_other_llc", "0x4242"),
        (frame(own, peer, &[0, 46, 0xe0, 0xe0, 3]), "frame_other_framing", "802.2"),
        (frame([2; 6], peer, ipx), "frame_other_station", "020202020202"),
        (frame(own, own, ipx), "frame_own_source", "0200000000fe"),
        (frame(own, [3; 6], ipx), "frame_bad_source", "030303030303"),
        (frame(own, peer, &[8, 0]), "link_other_protocol", ""),
    ];
    for (frame, name, words) in cases {
        let mut station = watched();
        station.receive(&frame);
        assert_one_drop(station, name, words);
    }
}

#[test]
fn packets() {
    // Lowers the IPX length field, and leaves the bytes as they are.
    let cut = |packet: Vec<u8>, len: u8| patched(packet, LENGTH, &[0, len]);
    let own = address(OWN).octets();
    // Each case is a packet, the drop reason, and words from its explanation. The IPX sockets are
    // 0x9086 (echo), 0x0453 (RIP), 0x0452 (SAP) and 0x9092 (UDP).
    #[rustfmt::skip]
    let cases = [
        (hello()[..29].to_vec(), "ipx_too_short", "29 bytes"),
        (cut(hello(), 13), "ipx_bad_length", "is 13, but it includes the 30-byte header, and 43"),
        (patched(hello(), LENGTH, &[43, 0]), "ipx_bad_length", "swapped it is 43"),
        (patched(hello(), SOURCE_NODE, &[0; 6]), "ipx_bad_source", "000000000000"),
        (patched(hello(), SOURCE, &own), "ipx_own_source", "00c0ffee.0200000000fe"),
        (patched(hello(), DESTINATION_NODE, &[4]), "ipx_other_node", "0400000000fe"),
        (patched(hello(), DESTINATION_NETWORK, &[1]), "ipx_other_network", "01c0ffee"),
        (patched(hello(), DESTINATION_SOCKET, &[0x92, 0x90]), "ipx_closed_socket", "0x9290 (0x9092 with"),
        (to_socket(0x9086, b"Pong\x01\0\0\0\0\0"), "echo_malformed", "Ping"),
        (to_socket(0x0453, &[0]), "rip_too_short", "1 bytes"),
        (to_socket(0x0453, &[1, 0]), "rip_bad_operation", "256"),
        (patched(to_socket(0x0453, &[0, 2]), 4, &[3]), "rip_forwarded", "3 routers"),
        (to_socket(0x0452, &[0, 1]), "sap_too_short", "2 bytes"),
        (to_socket(0x0452, &[0, 9]), "sap_bad_operation", "9"),
        (to_socket(ipxf::SOCKET, &[0; 9]), "ipxf_too_short", "9 bytes"),
        (fragment(0, 0x9092, 13, b"x"), "ipxf_bad_datagram_length", "offset 0 has DG Len 13"),
        (fragment(0, ipxf::SOCKET, 43, b"x"), "ipxf_nested", "DG Len 43"),
        (fragment(536, 0x9092, 600, &[0; 64]), "ipxf_past_end", "64 bytes at offset 536 do not fit DG Len 600"),
        (patched(hello(), SOURCE_SOCKET, &[0x40, 3]), "udp_bad_source_socket", "0x4003"),
        (cut(hello(), 37), "udp_too_short", "7 bytes"),
        (patched(hello(), DATA + 4, &[0, 43]), "udp_bad_length", "is 43"),
        (patched(hello(), DATA + 8, b"j"), "udp_bad_checksum", "expected 0x"),
        (hello(), "udp_closed_port", "port 7"),
        (patched(syn(), SOURCE_SOCKET, &[0x40, 3]), "tcp_bad_source_socket", "0x4003"),
        (patched(syn(), DESTINATION_NODE, &[0xff; 6]), "tcp_broadcast", ""),
        (cut(syn(), 49), "tcp_too_short", "19 bytes"),
        (patched(syn(), DATA + 12, &[0x40]), "tcp_bad_data_offset", "4 words"),
        (patched(syn(), DATA + 12, &[0xf0]), "tcp_bad_data_offset", "15 words"),
        // Swapping the MSS option's two words keeps the checksum.
        (patched(syn(), DATA + 20, &[2, 14, 2, 4]), "tcp_bad_option", "option 2 has length 14"),
        (syn(), "tcp_closed_port", "port 80"),
    ];
    for (packet, name, words) in cases {
        let mut station = watched();
        station.receive_packet(&packet);
        assert_one_drop(station, name, words);
    }
}

#[test]
fn fragments_that_contradict_an_earlier_one() {
    #[rustfmt::skip]
    let cases = [
        (fragment(4, 0x9092, 41, b"e"), "ipxf_length_differs", "offset 4 has DG Len 41, but an earlier one had 40"),
        (fragment(4, 0x4000, 40, b"e"), "ipxf_socket_differs", "0x4000, but an earlier one was for 0x9092"),
        (fragment(1, 0x9092, 40, b"bX"), "ipxf_data_differs", "at byte 2"),
    ];
    for (second, name, words) in cases {
        let mut station = watched();
        station.receive_packet(&fragment(0, 0x9092, 40, b"abcd"));
        station.receive_packet(&second);
        assert_one_drop(station, name, words);
    }
}

#[test]
fn a_reassembly_timeout_names_the_sender_and_the_gap() {
    let mut station = watched();
    station.receive_packet(&fragment(0, 0x9092, 40, b"abcd"));
    station.receive_packet(&fragment(8, 0x9092, 40, b"ij"));
    station.now += Duration::from_secs(30);
    station.sent();
    let (record, _) = station.stack.next_dropped().unwrap();
    let reason = DropReason::IpxfTimeout {
        id: 1,
        dg_len: 40,
        arrived: 6,
        gap: 4,
    };
    let endpoints = (endpoint(ALPHA, 0), endpoint(OWN, 0));
    assert_eq!(
        (record.direction, record.drop, record.endpoints),
        (Direction::In, Some(reason), Some(endpoints))
    );
    assert_eq!(station.counter("ipxfReasmFails"), 1);
}

#[test]
fn only_the_dropped_one_of_two_equal_frames_is_marked() {
    let mut station = watched();
    let socket = station.bind(7);
    station.receive_packet(&hello());
    station.stack.udp_close(socket);
    station.receive_packet(&hello());
    let next = || Some(station.stack.next_captured(station.link)?.0.drop);
    assert_eq!(
        Vec::from_iter(std::iter::from_fn(next)),
        [None, Some(DropReason::UdpClosedPort { port: 7 })]
    );
}

/// Each wrong checksum is computed here the way that its mistaken sender would.
#[test]
fn a_wrong_checksum_names_the_mistake_that_produces_it() {
    // `at` is the offset of the checksum, and `protocol` is the IP protocol number.
    for (packet, at, protocol, name) in [
        (vector("GET").remove(0), DATA + 16, 6, "tcp_bad_checksum"),
        (hello(), DATA + 6, 17, "udp_bad_checksum"),
    ] {
        let right = u16::from_be_bytes([packet[at], packet[at + 1]]);
        let body = &patched(packet.clone(), at, &[0, 0])[DATA..];
        let (to, from) = (
            &packet[DESTINATION_NETWORK..][..10],
            &packet[SOURCE..][..10],
        );
        let (socket, len) = (&packet[SOURCE_SOCKET..][..2], body.len() as u8);
        let swapped = &[socket[1], socket[0]];
        let (even, odd) = body.split_at(body.len() - 1);
        let sum = |parts: &[&[u8]]| checksum(&parts.concat());
        assert_eq!(sum(&[from, socket, to, socket, &[0, len], body]), right);

        #[rustfmt::skip]
        let mistakes = [
            (sum(&[from, to, &[0, len], body]), "without the sockets"),
            (sum(&[from, socket, to, socket, &[0, len + 30], body]), "includes the IPX header"),
            (right.swap_bytes(), "the right value with its bytes swapped"),
            (!right, "without its final complement"),
            (sum(&[body]), "without the pseudo header"),
            (sum(&[from, socket, to, socket, &[0, protocol, 0, len], body]), "protocol number added"),
            (sum(&[from, to, &[0, protocol, 0, len], body]), "in place of the sockets"),
            (sum(&[from, swapped, to, swapped, &[0, len], body]), "sockets with their bytes swapped"),
            (sum(&[from, socket, to, &[0x90, 0x93, 0, len], body]), "IPXF's socket"),
            (sum(&[&from[4..], socket, &to[4..], socket, &[0, len], body]), "network 0"),
            (sum(&[from, socket, to, socket, body]), "without the length"),
            (sum(&[from, socket, to, socket, &[len, 0], body]), "a length with its bytes swapped"),
            (sum(&[from, socket, to, socket, &[0, len], even]), "without the odd last byte"),
            (sum(&[from, socket, to, socket, &[0, len], even, &[0], odd]), "padded on the left"),
            (!sum(&[from, socket, to, socket, &[0, len]]), "offload"),
        ];
        let explanation = |wrong: u16| {
            let mut station = watched();
            station.receive_packet(&patched(packet.clone(), at, &wrong.to_be_bytes()));
            captured_drops(&mut station).remove(0)
        };
        let values = |wrong| format!("{name}: the checksum is {wrong:#06x}, expected {right:#06x}");
        for (wrong, words) in mistakes {
            let said = explanation(wrong);
            assert!(
                said.starts_with(&values(wrong)) && said.contains(words),
                "{words}: {said}"
            );
        }
        assert_eq!(
            explanation(right ^ 0x1234),
            values(right ^ 0x1234),
            "no mistake fits"
        );
    }
}

#[test]
fn drop_counters_of_earlier_releases_still_exist() {
    #[rustfmt::skip]
    let released = [
        (Link, "ifInErrors ifInDiscards ifOutDiscards"),
        (TunnelServer, "dosboxForgedPkts dosboxRefusedGuests"),
        (Wan, "wanInErrors wanInDiscards wanOutDiscards"),
        (Node, "ipxInHdrErrors ipxInDiscards ipxInUnknownSockets ipxNoRoutes ipxInTooManyHops \
                ipxForwTooLong ipxRcvbufErrors ipxOutTooLong ripIncorrectPackets \
                sapIncorrectPackets ipxfReasmFails ipInHdrErrors ipInAddrErrors ipInUnknownProtos \
                ipOutNoRoutes ipReasmFails arpInErrors arpUnresolvedDiscards icmpInErrors \
                udpNoPorts udpInErrors udpRcvbufErrors tcpInErrs tcpInBroadcasts tcpUnacceptable \
                tcpPawsDrops tcpMemoryDrops tcpListenDrops tcpCookiesFailed spxInErrors \
                spxInDiscards gatewayInErrors gatewayInDiscards gatewayNoRoutes gatewayOverflows"),
    ];
    for (set, names) in released {
        let derived = Vec::from_iter(DropCounts::default().counters(set).map(|(name, _)| name));
        for name in names.split_whitespace() {
            assert!(derived.contains(&name), "{name}");
        }
    }
}

#[test]
fn the_manual_lists_every_reason_with_its_counter() {
    let page = include_str!("../../../docs/reference/drops.md");
    let (_, tables) = page.split_once("\n## Reasons\n").unwrap();
    let rows = tables.lines().filter(|line| line.starts_with("| `"));
    let listed: BTreeSet<_> = rows
        .map(|row| Vec::from_iter(row.split('`')))
        .map(|cells| (cells[1], cells[3]))
        .collect();
    let declared: BTreeSet<_> = DropReason::ALL
        .iter()
        .map(|it| (it.name, it.counter))
        .collect();
    let differences = Vec::from_iter(listed.symmetric_difference(&declared));
    assert!(
        differences.is_empty(),
        "docs/reference/drops.md differs in {differences:?}"
    );

    let names: BTreeSet<_> = DropReason::ALL.iter().map(|it| it.name).collect();
    assert_eq!(
        names.len(),
        DropReason::ALL.len(),
        "two reasons have one name"
    );
}
