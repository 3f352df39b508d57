//! The stack against the packets in `rfc1791-vectors.json`, which separate code computed from RFC
//! 1791.

use ipxstack::address::Scope;
use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::{Protocol, ipx, ipxf, udp};

use crate::fixture::*;

const SOURCE: &str = "0000002a.020000000001";
const DESTINATION: &str = "00c0ffee.0200000000fe";

/// The IPX packets of the case whose description contains `words`.
pub fn vector(words: &str) -> Vec<Vec<u8>> {
    let file: serde_json::Value =
        serde_json::from_str(include_str!("../rfc1791-vectors.json")).unwrap();
    assert_eq!(
        (&file["source"], &file["destination"]),
        (&SOURCE.into(), &DESTINATION.into())
    );
    let mut cases = file["cases"].as_array().unwrap().iter();
    let case = cases.find(|case| case["what"].as_str().unwrap().contains(words));
    let packets = case.expect(words)["ipx_packets"].as_array().unwrap().iter();
    packets
        .map(|packet| hex::decode(packet.as_str().unwrap()).unwrap())
        .collect()
}

/// A station with the vectors' source address, which has learned a route to their destination.
fn source() -> Station {
    let mut station = Station::new(SOURCE);
    station.receive_packet(&udp_packet(DESTINATION, SOURCE, b""));
    station
}

/// The IPX packets that the stack sends for a UDP datagram to `port`.
fn stack_sends(port: u16, data: &[u8]) -> Vec<Vec<u8>> {
    let mut station = source();
    let socket = station.bind(1025);
    station
        .stack
        .udp_send(NOW, socket, endpoint(DESTINATION, port), data)
        .unwrap();
    station
        .sent()
        .iter()
        .map(|frame| packet_in(frame).to_vec())
        .collect()
}

#[test]
fn a_small_datagram_is_reproduced() {
    assert_eq!(stack_sends(7, b"hello"), vector("'hello'"));
}

#[test]
fn a_computed_checksum_of_zero_goes_out_as_ffff() {
    // These two bytes of data make the checksum zero.
    assert_eq!(stack_sends(7, &[0xd4, 0xe6]), vector("sent as ffff"));
}

#[test]
fn the_wire_layer_reproduces_the_fragments() {
    let data = pattern(1200);
    let datagram = udp::Datagram {
        source_port: 1025,
        destination_port: 2049,
        data: &data,
    };
    let pseudo_header = PseudoHeader {
        protocol: Protocol::Udp,
        source: address(SOURCE).into(),
        destination: address(DESTINATION).into(),
    };
    let mut whole = vec![0; datagram.wire_len()];
    datagram.emit(&mut whole, &pseudo_header);

    let outer = ipx::Header {
        destination_socket: ipxf::SOCKET,
        ..ipx_header(SOURCE, DESTINATION, 0x9092)
    };
    // A 576-byte packet has room for 536 bytes after the headers of IPX and of IPXF, the
    // fragmentation layer.
    let fragments = whole
        .chunks(536)
        .zip([0, 536, 1072])
        .map(|(chunk, offset)| {
            let inner = ipxf::Header {
                offset,
                identification: 0x0a0b0c0d,
                destination_socket: 0x9092,
                datagram_len: 1238,
            };
            let mut packet = vec![0; ipx::HEADER_LEN + ipxf::HEADER_LEN + chunk.len()];
            inner.emit(outer.emit(&mut packet)).copy_from_slice(chunk);
            packet
        });
    assert_eq!(fragments.collect::<Vec<_>>(), vector("1,200 bytes"));
}

#[test]
fn the_stack_sends_the_same_fragments_except_for_the_identification() {
    let mut sent = stack_sends(2049, &pattern(1200));
    // Bytes 32 to 35 are the identification, which all fragments of one datagram share.
    let identification = sent[0][32..36].to_vec();
    for packet in &mut sent {
        assert_eq!(packet[32..36], identification);
        packet[32..36].copy_from_slice(&[0x0a, 0x0b, 0x0c, 0x0d]);
    }
    assert_eq!(sent, vector("1,200 bytes"));
}

#[test]
fn the_stack_accepts_every_datagram() {
    let mut station = Station::new(DESTINATION);
    station.bind(7);
    station.bind(2049);
    for (words, data) in [
        ("'hello'", b"hello".to_vec()),
        ("sent as ffff", vec![0xd4, 0xe6]),
        ("1,200 bytes", pattern(1200)),
    ] {
        vector(words)
            .iter()
            .for_each(|packet| station.receive_packet(packet));
        assert_eq!(station.datagram(), Some(data));
    }
}

/// The SYN comes from another network, for which the path MTU is a setting, 576 by default.
#[test]
fn the_stack_answers_the_syn_with_the_mss_of_the_fixed_path() {
    let mut station = Station::new(DESTINATION);
    station
        .stack
        .tcp_listen(Scope::Unspec.port(80), 1, Default::default())
        .unwrap();
    station.receive_packet(&vector("TCP SYN")[0]);
    let sent = station.sent();
    let (header, segment) = ipx::Header::parse(packet_in(&sent[0])).unwrap();
    assert_eq!(header, ipx_header(DESTINATION, SOURCE, 0x9091));
    assert_eq!(segment[8..12], [1, 2, 3, 5], "the acknowledgment");
    assert_eq!(segment[13], 0x12, "SYN and ACK");
    assert_eq!(
        segment[20..],
        [2, 4, 0x02, 0x0e],
        "an MSS of 526, and nothing else"
    );
}

#[test]
fn the_data_segment_passes_validation_and_gets_a_reset() {
    let mut station = Station::new(DESTINATION);
    station.receive_packet(&vector("TCP PSH+ACK")[0]);
    let sent = station.sent();
    let segment = &packet_in(&sent[0])[ipx::HEADER_LEN..];
    assert_eq!(
        // No connection exists, so the answer is a RST (0x04) whose sequence number is the vector's
        // acknowledgment number. A segment with a bad checksum would get no answer.
        (&segment[4..8], segment[13]),
        (&[0xff, 0xff, 0xff, 0xf0][..], 0x04)
    );
    assert_eq!(station.counter("tcpInErrs"), 0);
}
