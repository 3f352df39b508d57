//! How other equipment finds a node, as tshark sees it: the SAP advertisements that `[[service]]`
//! configures, and the answers to echo and diagnostic requests.

use super::*;

/// A configuration with this many NetWare file servers, which have SAP type 4 and socket 0x451.
fn config(services: usize) -> String {
    let service = |n| format!("[[service]]\nname = 'FILES {n:02}'\ntype = '4'\nsocket = '451'\n");
    let link = "link = 'tap:tap1,bridge=br0,network=2a,node=020000000001,frame=802.2'\n";
    (0..services)
        .map(service)
        .fold(link.into(), |all, one| all + &one)
}

#[test]
fn configured_services_are_advertised_reloaded_and_withdrawn_at_novells_pace() {
    let lan = Lan::default();
    let beta = lan.node(2);
    let (file, capture) = (lan.file("alpha.toml", config(1)), lan.path("alpha.pcap"));
    let flags = format!("--config {} --pcap {}", file.display(), capture.display());
    let alpha = start(&lan, 1, &flags);
    let wait_for_services = |count| {
        eventually("beta's table follows", || {
            list(&beta, "services").len() == count
        })
    };
    wait_for_services(1);
    lan.file("alpha.toml", config(20));
    alpha.ipx(&["reload"]).succeeds();
    wait_for_services(20);
    stop(alpha);
    wait_for_services(0);

    let fields = "ipxsap.server.name ipxsap.server.type ipxsap.server.node ipxsap.server.socket";
    // SAP's packet type 2 is a response.
    let first = &tshark(&lan, &capture, "ipxsap.packet_type == 2", fields)[0];
    assert_eq!(first, "FILES 00 0x0004 02:00:00:00:00:01 0x0451");
    // A service is withdrawn by advertising it at 16 hops. Twenty of them take three packets.
    let withdrawals = "ipxsap.server.intermediate_networks == 16";
    let times = tshark(&lan, &capture, withdrawals, "frame.time_relative");
    let times = Vec::from_iter(times.iter().map(|time| time.parse::<f64>().unwrap()));
    // A busy machine can delay any packet, which shortens a gap. So require only one of the two
    // gaps of 55 ms.
    assert!(times.len() == 3 && times[2] - times[0] > 0.05, "{times:?}");
}

#[test]
fn a_node_answers_on_sockets_2_and_456_unless_a_program_has_bound_them() {
    let lan = Lan::default();
    let capture = lan.path("beta.pcap");
    let alpha = lan.node_with(1, "frame=802.2", &[]);
    let beta = lan.node_with(2, "frame=802.2", &["--pcap", capture.to_str().unwrap()]);
    let ask = |socket, packet_type, request: &[u8], answer: &[u8]| {
        let mut cat = alpha.ipx(&["cat", "--ipx", "-w600", "--packet-type", packet_type]);
        let cat = cat
            .args(["2a.ffffffffffff", socket])
            .start_with_input(request);
        eventually("the answer arrives", || cat.stdout().ends_with(answer));
    };
    // A diagnostic request that excludes no station. The answer has version 1.0, no SPX socket, and
    // two components: IPX (0) and a LAN driver (2).
    ask("456", "4", &[0], &[1, 0, 0, 0, 2, 0, 2]);
    // The older echo, from XNS. Operation 1 is a request, and 2 is its reply.
    ask("2", "2", b"\0\x01hi", b"\0\x02hi");
    let mut program = beta.ipx(&["cat", "-lv", "--ipx", "456"]);
    let _program = program
        .start_with_input(b"own answer")
        .wait_for("listening");
    ask("456", "4", &[0], b"own answer");
    assert_eq!(beta.counter("ipxInDiagnosticRequests"), 1);
    stop(beta);

    let filter = "ipx.src.node == 02:00:00:00:00:02 && ipx.src.socket in {2, 0x456} && !_ws.expert";
    assert_eq!(
        tshark(
            &lan,
            &capture,
            filter,
            "ipx.len ipx.packet_type ipx.src.socket"
        ),
        ["37 0x04 0x0456", "34 0x02 0x0002", "40 0x04 0x0456"]
    );
}
