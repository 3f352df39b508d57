//! `ipx capture`'s drop reasons, filters and hex dump, and its reading of files that other programs
//! wrote.

use std::path::PathBuf;
use std::process::Command;

use ipxtests::{built, wire};

use super::*;

const NODE: &str = "0000002a.020000000001";
const PEER: &str = "0000002a.020000000099";

/// Why a node drops each of [`frames`], in order. A capture file cannot show the reasons in
/// [`NEEDS_STATE`], because they depend on the node's sockets.
const REASONS: [&str; 6] = [
    "tcp_bad_source_socket",
    "tcp_bad_checksum",
    "tcp_closed_port",
    "udp_closed_port",
    "ipxf_past_end",
    "ipx_bad_length",
];
const NEEDS_STATE: [&str; 2] = ["tcp_closed_port", "udp_closed_port"];

/// Six frames with the faults in `REASONS`, and then a RIP response that is not dropped.
fn frames() -> Vec<Vec<u8>> {
    let [peer, node] = [PEER, NODE].map(wire::address);
    let syn = |port, pseudo_header: &[&[u8]]| {
        let mut syn = wire::tcp_syn([1025, port], 1000, 1450);
        let sum = wire::checksum(&[&pseudo_header.concat(), &[0, syn.len() as u8], &syn]);
        syn[16..18].copy_from_slice(&sum);
        syn
    };
    let (tcp, other) = (wire::TCP_SOCKET.to_be_bytes(), 0x4003u16.to_be_bytes());
    let frame = |sockets, data: &[u8]| wire::ipx_frame(peer, node, sockets, data);
    // A UDP header from port 1025 to port 53, with a length of 8 and no checksum.
    let unchecked_datagram = [4, 1, 0, 53, 0, 8, 0, 0];
    let fragment = wire::Fragment {
        offset: 536,
        identification: 7,
        destination_socket: wire::UDP_SOCKET,
        datagram_len: 600,
    };
    // This frame ends before the length that its IPX header states.
    let mut cut = frame([0x4000; 2], &[0; 100]);
    cut.truncate(100);
    vec![
        frame(
            [0x4003, wire::TCP_SOCKET],
            &syn(7, &[&peer, &other, &node, &tcp]),
        ),
        frame([wire::TCP_SOCKET; 2], &syn(8, &[&peer, &node])),
        frame([wire::TCP_SOCKET; 2], &syn(9, &[&peer, &tcp, &node, &tcp])),
        frame([wire::UDP_SOCKET; 2], &unchecked_datagram),
        frame(
            [wire::UDP_SOCKET, wire::IPXF_SOCKET],
            &fragment.with_data(&[0; 64]),
        ),
        cut,
        frame([wire::RIP_SOCKET; 2], &wire::rip_response(&[0xcafe], 1, 2)),
    ]
}

fn objects(lines: impl AsRef<[u8]>) -> Vec<Value> {
    let values = serde_json::Deserializer::from_slice(lines.as_ref()).into_iter();
    values.map(Result::unwrap).collect()
}

fn reasons(packets: &[Value]) -> Vec<&str> {
    (packets
        .iter()
        .filter_map(|packet| packet["drop"]["reason"].as_str()))
    .collect()
}

/// Converts a hex dump to a pcapng file.
fn text2pcap(lan: &Lan, name: &str, dump: &str, flags: &[&str]) -> PathBuf {
    let mut command = lan.host.command("text2pcap");
    command
        .args(flags)
        .args([lan.file("dump", dump), lan.path(name)])
        .succeeds();
    lan.path(name)
}

fn dump(frames: impl IntoIterator<Item = Vec<u8>>) -> String {
    let octets = |frame: Vec<u8>| String::from_iter(frame.iter().map(|it| format!(" {it:02x}")));
    frames
        .into_iter()
        .map(|frame| format!("0000{}\n", octets(frame)))
        .collect()
}

/// `ipx capture -r`, where no daemon runs. `arguments` are split at spaces.
fn read(lan: &Lan, file: &Path, arguments: &str) -> Command {
    let mut command = lan.host.command(built("ipx"));
    command.env("IPX_CONTROL", lan.path("no-daemon"));
    command
        .args(["capture", "-r"])
        .arg(file)
        .args(arguments.split_whitespace());
    command
}

#[test]
fn a_node_shows_why_it_drops_each_packet() {
    let lan = Lan::default();
    let (node, tap) = (lan.node(1), lan.add_tap());
    let capture = |arguments: &str| {
        let mut command = node.ipx(&["capture"]);
        command
            .args(arguments.split(' '))
            .start()
            .wait_for("capturing")
    };
    let drops = capture(&format!("--drops --json -c6 host {PEER}"));
    let all = capture(&format!("--json -c7 src {PEER}"));
    let text = capture("--drops -c2 tcp");
    frames()
        .iter()
        .for_each(|frame| _ = tap.send(frame).unwrap());

    let (drops, all) = (objects(drops.succeeds()), objects(all.succeeds()));
    assert_eq!([reasons(&drops), reasons(&all)], [REASONS; 2]);
    assert_eq!(
        (&all[6]["protocol"], all[6].get("drop")),
        (&json!("rip"), None)
    );

    // The checksum that the second frame has, and the one that it should have.
    let [received, expected] = {
        let (frame, [peer, node]) = (&frames()[1], [PEER, NODE].map(wire::address));
        let right = wire::tcp_checksum(peer, node, &wire::tcp_syn([1025, 8], 1000, 1450));
        [
            &frame[wire::ETHERNET_LEN + wire::IPX_LEN + 16..][..2],
            &right,
        ]
        .map(hex::encode)
    };
    let text = String::from_utf8(text.succeeds()).unwrap();
    let lines = Vec::from_iter(text.lines());
    assert!(
        lines[0].contains("source socket is 0x4003") && !lines[0].contains("checksum"),
        "{text}"
    );
    assert!(
        lines[1].ends_with(&format!(
            "1025 > 8 SYN seq 1000 ack 0 win 65535, 0 bytes, options [mss 1450, sackOK] -- dropped (tcp_bad_checksum): \
             the checksum is 0x{received}, expected 0x{expected}; it fits a pseudo header without the sockets"
        )),
        "{text}"
    );
    assert_eq!(
        ["tcpInErrs", "udpNoPorts"].map(|name| node.counter(name)),
        [2, 1]
    );
}

#[test]
fn drops_that_belong_to_no_link_are_shown_too() {
    let lan = Lan::default();
    let node = lan.node(1);
    let capture = node
        .ipx(&["capture", "--drops", "--json", "-c2", "udp"])
        .start();
    let capture = capture.wait_for("capturing");
    let (client, any) = (node.client(), ipxsock::Scope::Unspec);
    let own = client.resolve(NODE).unwrap();
    let [sender, _never_read] = [0, 7].map(|port| client.bind(any.port(port)).unwrap());
    sender.send_to(b"", own.port(9)).unwrap();
    eventually("the receiver's buffer overflows", || {
        (0..20).for_each(|_| sender.send_to(&[0; 10_000], own.port(7)).unwrap());
        node.counter("udpRcvbufErrors") > 0
    });
    let drops = objects(capture.succeeds());
    assert_eq!(
        reasons(&drops),
        ["udp_closed_port", "udp_receive_buffer_full"]
    );
    assert!(drops.iter().all(|drop| drop["link"] == "node"), "{drops:?}");
    assert_eq!(drops[1]["destination"], NODE);

    let mut capture = node.ipx(&["capture", "--drops", "-c1", "dst", "port", "9"]);
    let capture = capture.start().wait_for("capturing");
    let unroutable = client.resolve("77.020000000009").unwrap();
    sender.send_to(b"", unroutable.port(9)).unwrap();
    let said = String::from_utf8(capture.succeeds()).unwrap();
    assert!(
        said.contains("(socket_send_failed)") && said.contains("unreachable"),
        "{said}"
    );
}

#[test]
fn dosbox_tunnels_ppp_links_and_gateways_name_their_reasons() {
    let lan = Lan::default();
    let node = start(
        &lan,
        1,
        "--internal-network 1 --wan-pool 100-1ff --gateway ipx0 --link ppp:listen:127.0.0.1:3000 \
         --link dosbox-server:127.0.0.1:2130,network=5",
    );
    let mut capture = node
        .ipx(&["capture", "--drops"])
        .start()
        .wait_for("capturing");
    let _line = lan.host.enter(|| {
        let udp = std::net::UdpSocket::bind("0.0.0.0:0").unwrap();
        udp.send_to(b"junk", "127.0.0.1:2130").unwrap();
        // This address is in the pool of stand-ins, but is leased to no node.
        udp.send_to(b"", "198.18.9.9:7").unwrap();
        let mut line = std::net::TcpStream::connect("127.0.0.1:3000").unwrap();
        // `~` is 0x7e, the flag that delimits an HDLC frame.
        line.write_all(b"~noise~").unwrap();
        line
    });
    for words in [
        "(tunnel_too_short): the datagram has 4 bytes",
        "(gateway_unknown_address): 198.18.9.9 is not",
        "(hdlc_bad_frame): an HDLC frame is damaged: the checksum is wrong",
    ] {
        capture = capture.wait_for(words);
    }
}

#[test]
fn a_frame_that_the_kernel_refuses_is_shown_with_the_error() {
    let lan = Lan::default();
    let node = start(&lan, 1, "--link dosbox-server:127.0.0.1:2130,network=5");
    let capture = node
        .ipx(&["capture", "--drops"])
        .start()
        .wait_for("capturing");
    lan.host
        .shell("ip address add 192.0.2.1/32 dev lo")
        .succeeds();
    lan.host.enter(|| {
        let client = std::net::UdpSocket::bind("192.0.2.1:0").unwrap();
        // A DOSBox client registers with an empty packet for socket 2.
        let registration = wire::ipx_frame([0; 10], [0; 10], [2; 2], &[]);
        client
            .send_to(&registration[wire::ETHERNET_LEN..], "127.0.0.1:2130")
            .unwrap();
        set_timeouts(&client);
        client.recv(&mut [0; 64]).unwrap();
    });
    lan.host
        .shell("ip address delete 192.0.2.1/32 dev lo")
        .succeeds();
    // The client's address is gone, so the kernel refuses the server's datagram for it.
    let _ping = node.ipx(&["ping", "5.ffffffffffff"]).start();
    capture.wait_for("(link_write_failed): the link's device or socket has refused the frame: ");
    assert_ne!(
        node.status()["links"][0]["counters"]["ifOutErrors"]
            .as_u64()
            .unwrap(),
        0
    );
}

#[test]
fn files_of_every_format_give_the_same_packets_and_stateless_reasons() {
    let lan = Lan::default();
    let original = text2pcap(&lan, "original", &dump(frames()), &[]);
    let packets = |file: &Path| {
        let key = |it: &Value| json!([it["number"], it["source"], it["summary"], it["drop"]]);
        Vec::from_iter(
            objects(read(&lan, file, "--json").succeeds())
                .iter()
                .map(key),
        )
    };
    let flagged = objects(read(&lan, &original, "--drops --json").succeeds());
    let stateless = REASONS.into_iter().filter(|it| !NEEDS_STATE.contains(it));
    assert_eq!(reasons(&flagged), Vec::from_iter(stateless));

    let editcap = |flags: &str| {
        let mut command = lan.host.command("editcap");
        command
            .args(flags.split(' '))
            .args([&original, &lan.path("copy")])
            .succeeds();
        lan.path("copy")
    };
    for flags in ["-Fpcap", "-Fnsecpcap", "-Fpcapng -a2:comment"] {
        let copy = editcap(flags);
        assert_eq!(packets(&copy), packets(&original), "{flags}");
        let time = objects(read(&lan, &copy, "--json").succeeds())[6]["time"]
            .as_f64()
            .unwrap();
        let tsharks: f64 = tshark(&lan, &copy, "ipxrip", "frame.time_epoch")[0]
            .parse()
            .unwrap();
        assert!((time - tsharks).abs() < 1e-6, "{flags}: {time} {tsharks}");
    }

    // Replace the Ethernet header by the "cooked" one that `tcpdump -i any` writes: link type 113.
    let cooked =
        |frame: Vec<u8>| [&[0, 0, 0, 1, 0, 6], &frame[6..12], &[0, 0], &frame[12..]].concat();
    let cooked = dump(frames().into_iter().map(cooked));
    assert_eq!(
        packets(&text2pcap(&lan, "cooked", &cooked, &["-l113"])),
        packets(&original)
    );

    // Our hex dump and our pcap files hold the same frames.
    let ours = read(&lan, &original, "-x").succeeds();
    let ours = String::from_iter(
        ours.split_inclusive('\n')
            .filter(|line| line.starts_with(' ')),
    );
    assert_eq!(
        packets(&text2pcap(&lan, "ours", &ours, &[])),
        packets(&original)
    );
    read(&lan, &original, "tcp -w")
        .arg(lan.path("tcp"))
        .succeeds();
    assert_eq!(packets(&lan.path("tcp")), packets(&original)[..3]);

    // Frames that a snapshot length has cut short must not be reported for their checksum or
    // length.
    let cut = objects(read(&lan, &editcap("-s66"), "--json").succeeds());
    assert_eq!(
        (cut.len(), reasons(&cut)),
        (7, vec!["tcp_bad_source_socket"])
    );
    assert!(
        cut[4]["summary"]
            .as_str()
            .unwrap()
            .contains("64 bytes at 536"),
        "{}",
        cut[4]
    );
}

#[test]
fn dosboxs_tunnel_is_decoded_in_a_capture_of_a_windows_loopback_interface() {
    let lan = Lan::default();
    let ipx = &frames()[6][wire::ETHERNET_LEN..];
    // A UDP header with both ports 2130 (0x0852), and no checksum.
    let udp = [&[8, 82, 8, 82, 0, 8 + ipx.len() as u8, 0, 0], ipx].concat();
    let host = std::net::Ipv4Addr::LOCALHOST;
    // Link type 0 puts the address family before each packet, and 2 is AF_INET.
    let packet = [
        &[2, 0, 0, 0],
        &wire::ipv4_packet(host, host, wire::UDP, 0, &udp)[..],
    ]
    .concat();
    let file = text2pcap(&lan, "loopback", &dump([packet]), &["-l0"]);
    let said = read(&lan, &file, "rip").succeeds();
    assert!(
        said.contains("0000cafe hops 1") && said.contains("2130 > 2130"),
        "{said}"
    );
}

#[test]
fn filters_select_by_host_protocol_port_and_socket() {
    let lan = Lan::default();
    let file = text2pcap(&lan, "file", &dump(frames()), &[]);
    // Each digit is the number of a frame that the filter must select.
    for (filter, expected) in [
        ("host 2a.020000000099", "1234567"),
        ("src 0.020000000001 or host 2b.020000000099", ""),
        ("dst host 02:00:00:00:00:01 and rip", "7"),
        ("udp", "45"),
        ("tcp port 8 or port 53", "24"),
        ("src port 8", ""),
        ("socket 4003 or dst socket 0x9093", "15"),
        ("not tcp and not (udp or RIP)", "6"),
        ("tcp not port 7", "23"),
    ] {
        let found = objects(read(&lan, &file, &format!("--json {filter}")).succeeds());
        let numbers = String::from_iter(found.iter().map(|it| it["number"].to_string()));
        assert_eq!(numbers, expected, "{filter}");
    }
    for (filter, status, words) in [
        ("tpc", 2, "\"tpc\" is not a known protocol"),
        ("/etc/passwd", 2, "put -r before it"),
        ("port 65536", 2, "is no port"),
        ("socket xyz", 2, "in hex"),
        ("tcp and", 2, "ends too early"),
        ("(tcp", 2, "has no `)`"),
        ("host beta", 1, "an address needs no daemon"),
    ] {
        let error = read(&lan, &file, filter).start().fails(status);
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn tcp_options_are_shown_in_their_order() {
    let lan = Lan::default();
    // After the SYN's own two options: NOP, window scale, timestamps, SACK, and the unknown kind
    // 253.
    let options = hex::decode("01030307080a0000000b0000000c050a0000000100000002fd04abcd").unwrap();
    let mut segment = [wire::tcp_syn([1, 2], 0, 526), options].concat();
    // The header's length, in words.
    segment[12] = (segment.len() as u8 / 4) << 4;
    let frame = wire::tcp_frame(wire::address(PEER), wire::address(NODE), &mut segment);
    let said = read(&lan, &text2pcap(&lan, "file", &dump([frame]), &[]), "").succeeds();
    let expected =
        "options [mss 526, sackOK, wscale 7, TS val 11 ecr 12, sack 1-2, kind 253 abcd]\n";
    assert!(said.ends_with(expected), "{said}");
}

#[test]
fn a_truncated_or_foreign_file_gets_a_clear_error() {
    let lan = Lan::default();
    for format in ["pcap", "pcapng"] {
        let file = text2pcap(&lan, "whole", &dump(frames()), &["-F", format]);
        let whole = std::fs::read(&file).unwrap();
        for (len, words) in [(10, "in its header"), (whole.len() - 1, "after packet 6")] {
            let error = read(&lan, &lan.file("cut", &whole[..len]), "")
                .start()
                .fails(1);
            assert!(
                error.contains(&format!("cut is truncated {words}")),
                "{error}"
            );
        }
        let error = read(&lan, &file, "-w").arg(&file).start().fails(1);
        assert!(error.contains("is being read") && std::fs::read(&file).unwrap() == whole);
    }
    for (file, words) in [
        (lan.file("empty", ""), "is empty"),
        (
            lan.file("text", "no capture"),
            "is not a pcap or pcapng file",
        ),
        (lan.file("gzip", [0x1f, 0x8b, 8, 0]), "zcat"),
        (
            text2pcap(&lan, "wifi", &dump(frames()), &["-l105"]),
            "link type IEEE802_11",
        ),
        (lan.path("absent"), "No such file"),
    ] {
        let error = read(&lan, &file, "").start().fails(1);
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn no_cut_or_mangled_frame_breaks_the_decoder() {
    let lan = Lan::default();
    let [from, to] = [1, 2].map(|host| std::net::Ipv4Addr::new(10, 0, 0, host));
    let over_ip = wire::tcp_over_ipv4(from, to, &wire::tcp_syn([1, 2], 0, 536));
    let over_ip = wire::ethernet_frame([2; 10], [4; 10], wire::ETHER_TYPE_IPV4, &over_ip);
    let mut mangled = Vec::new();
    for frame in frames().into_iter().chain([over_ip]) {
        for at in 1..frame.len().min(72) {
            mangled.push(frame[..at].to_vec());
            mangled.extend(
                [0, 1, 0xff].map(|octet| [&frame[..at], &[octet], &frame[at + 1..]].concat()),
            );
        }
    }
    let count = mangled.len();
    let file = text2pcap(&lan, "file", &dump(mangled), &[]);
    assert_eq!(read(&lan, &file, "").succeeds().lines().count(), count);
}
