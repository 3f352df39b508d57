//! Checks with tshark's decoders what two daemons send each other, layer by layer.
//!
//! Each expected line is one packet. It has the values of the requested fields, in their order, and
//! omits the fields that the packet lacks. The routers WEST and EAST have the internal networks
//! 0x10 and 0x20, and their link gets the network 0x200.

use std::collections::BTreeSet;
use std::path::Path;

use ipxtests::{Lan, Run};

use crate::recording::{Recording, unescape};
use crate::relay::{Chunk, Relay};
use crate::sites::{LISTENER_PORT, RELAY_PORT, daemon};

impl Recording {
    /// Checks the IPXWAN, RIP and SAP packets in `pcap`, whatever their encapsulation.
    #[track_caller]
    fn check_ipx(&self, pcap: &Path, options: &str) {
        let fields = "ipx.len ipxwan.identifier ipxwan.packet_type ipxwan.node_id \
                      ipxwan.option_num ipxwan.accept_option ipxwan.option_data_len ipxwan.routing_type \
                      ipxwan.rip_sap_info_exchange.wan_link_delay ipxwan.rip_sap_info_exchange.common_network_number \
                      ipxwan.rip_sap_info_exchange.router_name";
        let delay = self.delay;
        // IPXWAN's packet types: 0 and 1 are the timer request and response, and 2 and 3 are the
        // information request and response. "WASM" is the identifier in every packet.
        let lines = self.decode(pcap, &format!("{options} -Yipxwan"), fields);
        assert_eq!(
            BTreeSet::from_iter(lines),
            BTreeSet::from([
                "576 WASM 0 0x00000010 0x00,0xff 1,1 1,526 0".into(),
                "576 WASM 0 0x00000020 0x00,0xff 1,1 1,526 0".into(),
                "576 WASM 1 0x00000010 0x00,0xff 1,1 1,526 0".into(),
                format!("99 WASM 2 0x00000020 0x01 1 54 {delay} 0x00000200 EAST"),
                format!("99 WASM 3 0x00000010 0x01 1 54 {delay} 0x00000200 WEST"),
            ])
        );
        let fields = "ipx.src ipxrip.route_vector ipxrip.hops ipxrip.ticks ipxsap.server.name";
        let lines = self.decode(pcap, &format!("{options} -Yipxrip||ipxsap"), fields);
        // The route costs one tick for the internal network, plus the link's delay in ticks of 55
        // ms.
        let route = format!("00000200.000000200000 0x00000020 1 {}", 1 + delay / 55);
        assert_has_lines(&lines, &[&route, "00000200.000000200000 east"]);
    }
}

#[track_caller]
fn assert_has_lines(lines: &[String], expected: &[&str]) {
    for line in expected {
        assert!(
            lines.iter().any(|it| it == line),
            "{line:?} is not in {lines:#?}"
        );
    }
}

/// Makes `text2pcap` add TCP headers with XOT's port, 1998.
const XOT: &str = "-T 40000,1998";
/// Keeps tshark from decoding a circuit's data as X.29, the protocol of terminal sessions.
const NO_X29: &str = "--disable-protocol x29";
/// `x25.type` is 0x0b for a call request, 0x0f for its acceptance, and 0x13 for a clear request,
/// which ends the call. A packet size is shown as a power of two, so 11 means 2,048.
const CALL_FIELDS: &str = "x25.mod x25.type x25.called_address x25.calling_address \
    x25.facility.packet_size.called_dte x25.facility.packet_size.calling_dte \
    x25.window_size.called_dte x25.window_size.calling_dte x25.reverse_charging \
    x25.clear_cause x25.diagnostic";

#[test]
fn tshark_reads_xot_and_the_daemons_own_capture() {
    let recording = Recording::of(
        "xot:127.0.0.1:1997,local=1111,remote=222,window=7/3,packet-size=2048/1024,reverse-charging=request",
        "xot-listen:127.0.0.1,window=5,reverse-charging=accept",
    );
    let pcap = recording.capture(&recording.xot_packets(), XOT);
    let lines = recording.decode(
        &pcap,
        NO_X29,
        &format!("xot.version {CALL_FIELDS} x25.x263_sec_protocol_id"),
    );
    assert_has_lines(
        &lines,
        &[
            "0 1 0x0b 222 1111 11 10 7 3 1 0x80",
            "0 1 0x0f 11 10 5 3",
            "0 1 0x13 0x00 0",
        ],
    );
    recording.check_ipx(&recording.user_data(&[], "-e 0x8137"), "");
    recording.check_ipx(&recording.lan.path("west.pcap"), "");
}

/// X.25 splits a long message into packets, and sets the M ("more") bit in all but the last. Here
/// the message is IPXWAN's timer request, of 576 bytes.
#[test]
fn tshark_reads_m_bit_sequences() {
    let recording = Recording::of(
        "xot:127.0.0.1:1997,packet-size=128,window=2",
        "xot-listen:127.0.0.1",
    );
    let pcap = recording.capture(&recording.xot_packets(), XOT);
    let from_caller = format!("{NO_X29} -Ytcp.dstport==1998&&x25.m");
    let lines = recording.decode(
        &pcap,
        &from_caller,
        "x25.p_s x25.m xot.length x25.reassembled.length",
    );
    assert_eq!(
        lines[..5],
        ["0 1 131", "1 1 131", "2 1 131", "3 1 131", "4 0 67 576"]
    );
}

#[test]
fn tshark_reads_a_multiplexed_circuit_of_modulo_128() {
    let recording = Recording::of(
        "xot:127.0.0.1:1997,remote=222,modulo=128,window=100,encapsulation=null",
        "xot-listen:127.0.0.1",
    );
    let pcap = recording.capture(&recording.xot_packets(), XOT);
    assert_has_lines(
        &recording.decode(&pcap, NO_X29, CALL_FIELDS),
        &["2 0x0b 222 10 10 100 100"],
    );
    // Frame Relay puts the same protocol identifier before each packet. So add its address (DLCI
    // 100) and control field, and decode the result as Frame Relay (link type 107).
    recording.check_ipx(&recording.user_data(&[0x18, 0x41, 3], "-l 107"), "");
}

#[test]
fn tshark_reads_ip_called_either_way() {
    for (encapsulation, nlpid) in [("cc", "0xcc"), ("snap", "0x80")] {
        let lan = Lan::default();
        let relay = Relay::start(&lan.host, RELAY_PORT, LISTENER_PORT);
        let _called = daemon(&lan, 2, "--link xot-listen:127.0.0.1,ipv4=192.0.2.2/24");
        let link =
            format!("xot:127.0.0.1:{RELAY_PORT},ipv4=192.0.2.1/24,encapsulation={encapsulation}");
        let caller = daemon(&lan, 1, &format!("--link {link}"));
        let connect = ["cat", "--family", "inet", "192.0.2.2", "9"];
        assert!(caller.ipx(&connect).start().fails(1).contains("refused"));
        drop(caller);
        let recording = Recording {
            chunks: relay.finish(),
            lan,
            delay: 0,
        };
        let pcap = recording.capture(&recording.xot_packets(), XOT);
        let fields = "x25.x263_sec_protocol_id ip.dst tcp.flags";
        let mut lines = recording.decode(&pcap, &format!("{NO_X29} -Eoccurrence=l"), fields);
        assert!(lines[0].starts_with(nlpid), "{lines:#?}");
        if encapsulation == "snap" {
            lines = recording.decode(&recording.user_data(&[], "-e 0x800"), "", fields);
        }
        // A SYN, and the RST ACK that answers it.
        assert_has_lines(&lines, &["192.0.2.2 0x0002", "192.0.2.1 0x0014"]);
    }
}

/// XOT starts a permanent virtual circuit (PVC) with a set-up packet (0xf5) from each end, and then
/// a reset request (0x1b).
#[test]
fn tshark_reads_a_pvc_setup() {
    let recording = Recording::of(
        "xot:127.0.0.1:1997,pvc=5,remote-pvc=6,remote-interface=Se1,window=3/4,packet-size=1024/2048",
        "xot-listen:127.0.0.1,pvc=6,interface=Se1,remote-pvc=5,remote-interface=Serial0,window=4/3,packet-size=2048/1024",
    );
    let fields = "xot.pvc.version xot.pvc.status xot.pvc.init_itf_name xot.pvc.init_lcn \
                  xot.pvc.resp_itf_name xot.pvc.resp_lcn xot.pvc.send_inc_window xot.pvc.send_out_window \
                  xot.pvc.send_inc_pkt_size xot.pvc.send_out_pkt_size x25.type x25.reset_cause";
    let lines = recording.decode(
        &recording.capture(&recording.xot_packets(), XOT),
        NO_X29,
        fields,
    );
    let (request, answer) = (
        "0x81 0x00 Serial0 5 Se1 6 3 4 10 11 0xf5",
        "0x81 0x00 Serial0 5 Se1 6 4 3 11 10 0xf5",
    );
    assert_eq!(lines[..3], [request, answer, "0x1b 0x00"]);
}

#[test]
fn tshark_reads_ppp_as_it_is_on_the_line() {
    let recording = Recording::of(
        "ppp:tcp:127.0.0.1:1997,mtu=1600,accm=a0000",
        "ppp:listen:127.0.0.1:1998",
    );
    let pcap = recording.capture(&recording.hdlc_frames(), "-P ppp_raw_hdlc");
    // An FCS status of 1 is good. The protocols are LCP (0xc021), IPXCP (0x802b) and IPX (0x002b).
    // Code 1 is a Configure-Request, 2 a Configure-Ack, and 5 a Terminate-Request.
    let options = "-o ppp.fcs_type:16-Bit";
    let fields = "ppp.fcs.status ppp.protocol ppp.code lcp.opt.type lcp.opt.mru lcp.opt.asyncmap";
    let lines = recording.decode(&pcap, options, fields);
    assert!(
        lines.iter().all(|line| line.starts_with("1 ")),
        "{lines:#?}"
    );
    let (request, ack) = (
        "1 0xc021 1 1,2,5 1600 0x000a0000",
        "1 0xc021 2 2,5 0x00000000",
    );
    assert_has_lines(
        &lines,
        &[request, ack, "1 0x802b", "1 0x002b", "1 0xc021 5"],
    );
    recording.check_ipx(&pcap, options);

    // tshark has no decoder for IPXCP, so relabel its packets as IPCP, which has the same layout.
    let frames = recording
        .hdlc_frames()
        .into_iter()
        .map(|(is_caller, it)| (is_caller, unescape(&it)));
    let ipxcp = frames.filter(|(_, frame)| frame[2..4] == [0x80, 0x2b]);
    let relabel =
        |(is_caller, frame): Chunk| (is_caller, [&[0xff, 3, 0x80, 0x21], &frame[4..]].concat());
    let pcap = recording.capture(&ipxcp.map(relabel).collect::<Vec<_>>(), "-l 9");
    // IPXCP's request and its acknowledgement have only their 4-byte header, and no options.
    let lines = recording.decode(&pcap, "", "ppp.code ppp.length");
    assert_eq!(
        BTreeSet::from_iter(lines),
        ["1 4", "2 4"].map(String::from).into()
    );
}

#[test]
fn tshark_reads_frame_relay() {
    let recording = Recording::of(
        "frame-relay:tcp:127.0.0.1:1997,dlci=1000",
        "frame-relay:listen:127.0.0.1:1998,dlci=1000",
    );
    // Frame Relay has the same framing and checksum as PPP here, so PPP's decoder checks those.
    let frames = recording.hdlc_frames();
    let pcap = recording.capture(&frames, "-P ppp_raw_hdlc");
    let checks = recording.decode(&pcap, "-o ppp.fcs_type:16-Bit", "ppp.fcs.status");
    assert_eq!(checks, vec!["1"; frames.len()]);
    let bare: Vec<_> = frames
        .iter()
        .map(|(is_caller, it)| (*is_caller, unescape(it)))
        .collect();
    let pcap = recording.capture(&bare, "-l 107");
    let headers = recording.decode(
        &pcap,
        "",
        "fr.dlci fr.control fr.nlpid fr.snap.oui fr.snaptype",
    );
    assert_eq!(headers, vec!["1000 0x03 0x00,0x80 0 0x8137"; frames.len()]);
    recording.check_ipx(&pcap, "");
}
