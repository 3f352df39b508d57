//! Dissects packets that our stack did not produce: the test vectors computed from RFC 1791, and
//! edits of them. In the expected rows, a checksum status of 0 is bad, 1 is good and 3 is absent.

use std::process::Command;

use ipxtests::{Lan, Run, wire};

use crate::{rows, tshark};

const VECTORS: &str = include_str!("../../../../stack/tests/rfc1791-vectors.json");

/// Offsets in an IPX packet. `SOURCE_NODE` is the last byte of the source node number.
const LENGTH: usize = 2;
const SOURCE_NODE: usize = 27;
const SOURCE_SOCKET: usize = 28;
const DATA: usize = 30;

/// Seven IPX packets: a SYN, a TCP segment with `GET /`, a UDP datagram with `hello`, another with
/// two bytes, and the three IPXF fragments of a third datagram.
fn vectors() -> [Vec<u8>; 7] {
    let vectors: serde_json::Value = serde_json::from_str(VECTORS).unwrap();
    let cases = vectors["cases"].as_array().unwrap().iter();
    let packets = cases.flat_map(|case| case["ipx_packets"].as_array().unwrap());
    let packets = packets.map(|packet| hex::decode(packet.as_str().unwrap()).unwrap());
    packets.collect::<Vec<_>>().try_into().unwrap()
}

/// A copy of `packet` with `bytes` written at offset `at`.
fn patched(packet: &[u8], at: usize, bytes: &[u8]) -> Vec<u8> {
    [&packet[..at], bytes, &packet[at + bytes.len()..]].concat()
}

/// The first `len` bytes of `packet`, with the IPX length field set to match.
fn truncated(packet: &[u8], len: usize) -> Vec<u8> {
    patched(&packet[..len], LENGTH, &(len as u16).to_be_bytes())
}

/// A tshark command that reads these packets. Each comes with its time in seconds.
fn tshark_on_timed<'a>(lan: &Lan, packets: impl Iterator<Item = (u8, &'a Vec<u8>)>) -> Command {
    let line = |(second, packet): (u8, &Vec<u8>)| {
        let octets: Vec<_> = packet.iter().map(|it| format!("{it:02x}")).collect();
        format!("00:00:{second:02} 000000 {}\n", octets.join(" "))
    };
    let text = lan.file("packets", packets.map(line).collect::<String>());
    let (capture, mut convert) = (lan.path("packets.pcap"), lan.host.command("text2pcap"));
    convert.args(["-t", "%H:%M:%S", "-e", "0x8137"]);
    convert.args([&text, &capture]).succeeds();
    tshark(lan, &capture)
}

fn tshark_on(lan: &Lan, packets: &[Vec<u8>]) -> Command {
    tshark_on_timed(lan, packets.iter().map(|packet| (0, packet)))
}

#[test]
fn tcp_is_decoded() {
    let fields = [
        "tcp.srcport",
        "tcp.dstport",
        "tcp.seq_raw",
        "tcp.options.mss_val",
        "tcp.payload",
        "rfc1791.checksum.status",
    ];
    assert_eq!(
        rows(tshark_on(&Lan::default(), &vectors()), "tcp", &fields),
        [
            "49152|80|16909060|526||1",
            "49152|80|16909061||474554202f|1"
        ]
    );
}

#[test]
fn udp_is_decoded_whole_or_from_fragments() {
    let long: Vec<_> = (0..1200).map(|n| (n % 251) as u8).collect();
    let fields = ["udp.dstport", "rfc1791.checksum.status", "udp.payload"];
    assert_eq!(
        rows(tshark_on(&Lan::default(), &vectors()), "udp", &fields),
        [
            "7|1|68656c6c6f",
            "7|1|d4e6",
            &format!("2049|1|{}", hex::encode(long))
        ]
    );
}

#[test]
fn fragments_may_come_in_any_order_twice_and_among_another_senders() {
    let [.., first, second, last] = vectors();
    // The first fragment with the same identification, but from another node and with other data.
    let other = patched(&patched(&first, SOURCE_NODE, &[9]), DATA + 20, &[0xee]);
    let packets = [last, other, second.clone(), second, first];
    let lan = Lan::default();
    let mut two_pass = tshark_on(&lan, &packets);
    // In a second pass, tshark can show that frame 5 completes each earlier fragment's datagram.
    two_pass.arg("-2");
    let fields = [
        "ipxf.id",
        "ipxf.offset",
        "ipxf.reassembled_in",
        "ipxf.fragment",
        "rfc1791.checksum.status",
    ];
    assert_eq!(
        rows(two_pass, "ipxf.dst.socket == 0x9092", &fields),
        [
            "0x0a0b0c0d|1072|5||",
            "0x0a0b0c0d|0|||",
            "0x0a0b0c0d|536|5||",
            "0x0a0b0c0d|536|5||",
            "0x0a0b0c0d|0||1,3,4,5|1",
        ]
    );
}

#[test]
fn fragments_that_disagree_or_are_far_apart_make_no_datagram() {
    let [.., first, second, last] = vectors();
    let changed = patched(&first, DATA + 20, &[0xee]);
    let packets = [&first, &changed, &second, &last, &first];
    let lan = Lan::default();
    // Frame 2 conflicts with frame 1. Frame 5 would complete a new datagram, but is 31 s late.
    let tshark = tshark_on_timed(&lan, [0, 0, 0, 0, 31].into_iter().zip(packets));
    let found = rows(tshark, "udp || ipxf.conflict", &["frame.number"]);
    assert_eq!(found, ["2"]);
}

#[test]
fn a_datagram_for_another_socket_goes_to_that_sockets_decoder() {
    let [.., fragment] = vectors();
    let response = wire::rip_response(&[0xcafe], 1, 2);
    let only_fragment = wire::Fragment {
        offset: 0,
        identification: 7,
        destination_socket: wire::RIP_SOCKET,
        datagram_len: (wire::IPX_LEN + response.len()) as u16,
    };
    let rip = only_fragment.with_data(&response);
    let packet = truncated(&patched(&fragment, DATA, &rip), DATA + rip.len());
    let found = rows(
        tshark_on(&Lan::default(), &[packet]),
        "ipxrip",
        &["ipxrip.route_vector"],
    );
    assert_eq!(found, ["0x0000cafe"]);
}

#[test]
fn what_a_receiver_would_drop_is_marked() {
    let [syn, _, hello, _, first, ..] = vectors();
    let packets = [
        // Wrong checksums, from a changed pseudo header and from changed data.
        patched(&syn, SOURCE_NODE, &[9]),
        patched(&hello, DATA + 8, b"j"),
        // No UDP checksum.
        patched(&hello, DATA + 6, &[0, 0]),
        // A source socket that is not UDP's.
        patched(&hello, SOURCE_SOCKET, &0x9094u16.to_be_bytes()),
        // Fragments: IPXF inside IPXF, an empty datagram, an offset past the end, a cut header.
        patched(&first, DATA + 6, &wire::IPXF_SOCKET.to_be_bytes()),
        patched(&first, DATA + 8, &(wire::IPX_LEN as u16).to_be_bytes()),
        patched(&first, DATA, &u16::MAX.to_be_bytes()),
        truncated(&first, DATA + 9),
    ];
    let fields = [
        "rfc1791.checksum.status",
        "rfc1791.bad_socket",
        "ipxf.malformed",
    ];
    let found = rows(tshark_on(&Lan::default(), &packets), "ipx", &fields);
    // Each row becomes its checksum status, and whether it has each of the two marks.
    let marks = |row: &String| {
        let cells: Vec<_> = row.split('|').collect();
        format!(
            "{} {} {}",
            cells[0],
            !cells[1].is_empty(),
            !cells[2].is_empty()
        )
    };
    let mut expected = vec![
        "0 false false",
        "0 false false",
        "3 false false",
        "0 true false",
    ];
    expected.extend([" false true"; 4]);
    assert_eq!(found.iter().map(marks).collect::<Vec<_>>(), expected);
}

#[test]
fn a_wrong_source_socket_is_marked_even_if_another_dissector_knows_it() {
    let lan = Lan::default();
    let decodes = lan
        .host
        .command("tshark")
        .args(["-G", "decodes"])
        .succeeds();
    let known = decodes
        .lines()
        .filter_map(|line| line.strip_prefix("ipx.socket\t")?.split('\t').next());
    let sockets: Vec<u16> = known.map(|number| number.parse().unwrap()).collect();
    assert!(sockets.contains(&0x4003), "{sockets:x?}");

    let [syn, _, hello, _, first, second, last] = vectors();
    let from = |socket: &u16| {
        [&syn, &hello, &first, &second, &last]
            .map(|packet| patched(packet, SOURCE_SOCKET, &socket.to_be_bytes()))
    };
    let packets: Vec<_> = sockets.iter().flat_map(from).collect();
    let found = rows(
        tshark_on(&lan, &packets),
        "rfc1791.bad_socket",
        &["tcp.dstport", "udp.dstport"],
    );
    assert_eq!(found, ["80|", "|7", "|2049"].repeat(sockets.len()));
}

#[test]
fn no_cut_or_mangled_packet_breaks_the_script() {
    let mut packets = Vec::new();
    for packet in vectors() {
        for at in DATA..packet.len().min(DATA + 26) {
            packets.extend([truncated(&packet, at), packet[..at].into()]);
            packets.extend([0, 0xff].map(|octet| patched(&packet, at, &[octet])));
        }
    }
    let lan = Lan::default();
    let last = format!("frame.number == {}", packets.len());
    assert_eq!(
        rows(tshark_on(&lan, &packets), &last, &["eth.type"]),
        ["0x8137"]
    );

    // Also truncate the packets as a short snapshot length would.
    for len in ["44", "50", "56", "70"] {
        let (short, mut editcap) = (lan.path("short.pcap"), lan.host.command("editcap"));
        editcap.args(["-s", len]).arg(lan.path("packets.pcap"));
        editcap.arg(&short).succeeds();
        assert_eq!(rows(tshark(&lan, &short), &last, &["eth.type"]), ["0x8137"]);
    }
}
