//! Links of the kinds `ether:` and `tap:`: their framings, and devices that disappear and return.
//!
//! A framing is one of the four ways to put IPX in an Ethernet frame. By default a link has
//! `frame=auto`, and answers each station in that station's framing.

use super::*;

/// Creates the interface `eth0`, whose veth peer `port0` is on the bridge.
pub const ADD_ETH0: &str = "ip link add port0 up master br0 type veth peer name eth0
                    ip link set eth0 address 02:00:00:00:00:e0 up";

#[test]
fn two_nodes_find_each_other_by_name_with_no_address_configured() {
    let lan = Lan::default();
    lan.host.shell(ADD_ETH0).succeeds();
    let beta = start(&lan, 2, "--link tap:tap2,bridge=br0 --name beta");
    let _server = web_server(&lan, &beta);
    let alpha = start(&lan, 1, "--link ether:eth0 --name alpha");
    assert_eq!(alpha.address, "00000000.0200000000e0");
    assert_fetches_page(&alpha, "BETA");
}

#[test]
fn auto_talks_to_a_node_of_each_framing_and_tshark_agrees() {
    let lan = Lan::default();
    let file = lan.path("auto.pcap");
    let auto = lan.node_with(1, "", &["--pcap", file.to_str().unwrap()]);
    // Other names for Ethernet II, raw 802.3, 802.2 and SNAP.
    for (number, frame) in (2..).zip(["arpa", "Ethernet_802.3", "sap", "SNAP"]) {
        let name = format!("n{number}");
        let fixed = lan.node_with(number, &format!("frame={frame}"), &["--name", &name]);
        assert_carries_data(&mut connection(&auto, &fixed, &name));
    }
    stop(auto);
    let filter = "ipx.src.node == 02:00:00:00:00:01 && ipx.len > 1480";
    let mut full = tshark(
        &lan,
        &file,
        filter,
        "ipx.dst.node ipx.len eth.type eth.len llc.dsap llc.type",
    );
    full.sort();
    full.dedup();
    // Each row has the last byte of the node, the IPX length, and then the EtherType or the 802.3
    // length and LLC fields. LLC takes 3 bytes of the MTU, and LLC with SNAP takes 8.
    let expected = [
        "02 1500 0x8137",
        "03 1500 1500",
        "04 1497 1500 0xe0",
        "05 1492 1500 0xaa 0x8137",
    ];
    assert_eq!(full, expected.map(|rest| format!("02:00:00:00:00:{rest}")));
}

#[test]
fn a_connection_outlasts_an_interface_that_goes_down_and_away() {
    let lan = Lan::default();
    lan.host.shell(ADD_ETH0).succeeds();
    let alpha = start(&lan, 1, "--link ether:eth0,network=2a,node=020000000001");
    let beta = lan.node_with(2, "", &["--name", "beta"]);
    let details = lan.host.shell("ip -d link show eth0").succeeds();
    // The node number differs from the interface's MAC address, so the link must be promiscuous.
    assert!(details.contains("promiscuity 1"), "{details}");
    let mut ends = connection(&alpha, &beta, "beta");
    for (fault, warning, repair) in [
        (
            "ip link set eth0 down",
            "eth0 is down",
            "ip link set eth0 up",
        ),
        (
            "ip link set port0 down",
            "eth0 has no carrier",
            "ip link set port0 up",
        ),
        ("ip link delete eth0", "eth0 is gone", ADD_ETH0),
    ] {
        lan.host.shell(fault).succeeds();
        wait_for_log(&alpha, warning);
        assert_eq!(link_state(&alpha, 0), "down");
        lan.host.shell(repair).succeeds();
        eventually("the link is up", || link_state(&alpha, 0) == "up");
        assert_carries_data(&mut ends);
    }
}

#[test]
fn a_tap_device_that_is_deleted_is_made_again_on_its_bridge() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node_with(2, "", &["--name", "beta"]));
    let mut ends = connection(&alpha, &beta, "beta");
    lan.host.shell("ip link delete tap1").succeeds();
    wait_for_log(&alpha, "the link is up");
    assert_carries_data(&mut ends);
}

#[test]
fn a_missing_or_unsuitable_interface_fails_at_start() {
    let lan = Lan::default();
    lan.host.shell(ADD_ETH0).succeeds();
    for (link, remedy) in [
        ("ether:eht0", "did you mean \"eth0\""),
        ("ether:wlp3s0", "use one of br0"),
        ("tap:new,mtu=65535", "takes up to 65521"),
        ("ether:lo", "not an Ethernet interface"),
        ("ether:eth0,mtu=9000", "has an MTU of 1500"),
    ] {
        let error = lan.daemon(1).args(["--link", link]).start().fails(1);
        assert!(error.contains(remedy), "{error}");
    }

    let bare = Lan::default();
    bare.host.shell("ip link delete br0").succeeds();
    let mut daemon = bare.daemon(1);
    let error = daemon.args(["--link", "ether:eth0"]).start().fails(1);
    assert!(
        error.contains("nor any other Ethernet interface"),
        "{error}"
    );
}

#[test]
fn a_duplicate_node_number_and_a_conflicting_network_number_are_reported() {
    let lan = Lan::default();
    let alpha = lan.node(1);
    let _duplicate = start(&lan, 2, "--link tap:tap2,bridge=br0,node=020000000001");
    wait_for_log(&alpha, "another station uses our node number 020000000001");
    let _router = start(
        &lan,
        3,
        "--link tap:tap3,bridge=br0,network=2b --internal-network a1",
    );
    wait_for_log(&alpha, "says that this is network 0000002b, not 0000002a");
}

#[test]
fn ether_follows_its_interfaces_mtu_and_address() {
    let lan = Lan::default();
    lan.host.shell(ADD_ETH0).succeeds();
    let alpha = start(&lan, 1, "--link ether:eth0");
    let beta = lan.node_with(2, "frame=snap", &["--name", "beta"]);
    let mut ends = connection(&alpha, &beta, "beta");
    lan.host
        .shell("ip link set eth0 mtu 1400 address 02:00:00:00:00:e1")
        .succeeds();
    wait_for_log(&alpha, "eth0 is promiscuous");
    // The LLC and SNAP headers take 8 of the interface's 1,400 bytes.
    eventually("the MTU has fallen", || {
        alpha.status()["links"][0]["mtu"] == 1392
    });
    assert_carries_data(&mut ends);
}

/// Sends `count` numbered datagrams through an `ether:` link whose interface is slow, and has a
/// queue of `limit` bytes, in the notation of `tc`. Returns the numbers that arrived, and how many
/// frames the sender failed to write.
fn send_through_slow_interface(count: u16, limit: &str) -> (Vec<u16>, u64) {
    let lan = Lan::default();
    lan.host.shell(ADD_ETH0).succeeds();
    let shape = format!("tc qdisc add dev eth0 root tbf rate 8mbit burst 4k limit {limit}");
    lan.host.shell(&shape).succeeds();
    let (alpha, beta) = (start(&lan, 1, "--link ether:eth0,network=2a"), lan.node(2));
    let bind = |node: &Node| node.client().bind(ipxsock::Scope::Unspec.port(7)).unwrap();
    let (sender, receiver) = (bind(&alpha), bind(&beta));
    let to = alpha.client().resolve(&beta.address).unwrap().port(7);
    for number in 0..count {
        sender
            .send_to(&[number.to_be_bytes(); 700].concat(), to)
            .unwrap();
    }
    receiver.set_nonblocking(true).unwrap();
    let (mut numbers, mut failed, mut buffer) = (Vec::new(), 0, [0; 1400]);
    eventually("every datagram has arrived or been counted", || {
        while receiver.recv_from(&mut buffer).is_ok() {
            numbers.push(u16::from_be_bytes([buffer[0], buffer[1]]));
        }
        // A request to the sender's daemon would wake it, and so hide a stall.
        if numbers.len() < count.into() && limit == SHORT_QUEUE {
            failed = alpha.status()["links"][0]["counters"]["ifOutErrors"]
                .as_u64()
                .unwrap();
        }
        numbers.len() as u64 + failed >= count.into()
    });
    (numbers, failed)
}

/// Shorter than a socket's send buffer, so the interface drops frames before the socket is full.
const SHORT_QUEUE: &str = "10k";

#[test]
fn frames_wait_in_order_while_the_socket_of_an_ether_link_is_full() {
    // 560 KB is more than the socket's send buffer and the link's transmit queue hold together.
    let (numbers, _) = send_through_slow_interface(400, "10m");
    assert_eq!(numbers, Vec::from_iter(0..400));
}

#[test]
fn frames_that_the_interface_of_an_ether_link_drops_are_counted() {
    let (numbers, failed) = send_through_slow_interface(400, SHORT_QUEUE);
    assert!(failed > 0);
    assert!(numbers.is_sorted_by(|a, b| a < b), "{numbers:?}");
}

#[test]
fn a_bridge_that_is_made_again_is_joined_again() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node_with(2, "", &["--name", "beta"]));
    let mut ends = connection(&alpha, &beta, "beta");
    lan.host.shell("ip link delete br0").succeeds();
    wait_for_log(&alpha, "the bridge of tap1 is gone");
    lan.host.shell("ip link add br0 up type bridge").succeeds();
    assert_carries_data(&mut ends);
}

#[test]
fn a_tap_device_that_the_daemon_creates_takes_jumbo_frames() {
    let lan = Lan::default();
    let keys = "bridge = 'br0'\nnetwork = '2a'\n";
    let config = lan.file("alpha.toml", reload::tap_config("one", keys));
    let alpha = start(&lan, 1, &format!("--config {}", config.display()));
    let jumbo = reload::tap_config("one", &format!("{keys}mtu = 9000"));
    assert!(reload::reload(&lan, &alpha, &jumbo).contains("reloaded"));
    let beta = lan.node_with(2, "mtu=9000", &[]);
    let ping = || alpha.ipx(&["ping", "-c1", "-s9000", &beta.address]);
    ping().succeeds();

    // The device has the same MTU when the daemon creates it again.
    lan.host.shell("ip link delete tap2").succeeds();
    wait_for_log(&beta, "the link is up");
    let device = lan.host.shell("ip link show tap2").succeeds();
    assert!(device.contains("mtu 9000"), "{device}");
    ping().succeeds();

    // A device that somebody else has made is left as it is.
    let mut make = lan.host.shell("ip tuntap add theirs mode tap");
    make.succeeds();
    let mut daemon = lan.daemon(3);
    let error = daemon
        .args(["--link", "tap:theirs,mtu=9000"])
        .start()
        .fails(1);
    assert!(error.contains("ip link set theirs mtu 9000"), "{error}");
}

#[test]
fn stations_lists_who_has_spoken_even_in_a_framing_that_the_link_drops() {
    let lan = Lan::default();
    let alpha = lan.node_with(1, "frame=802.2", &[]);
    assert_eq!(list(&alpha, "stations"), [] as [Value; 0]);
    let _others = [(2, "frame=802.2"), (3, "frame=snap")].map(|(n, it)| lan.node_with(n, it, &[]));
    eventually("both are heard", || list(&alpha, "stations").len() == 2);
    for (row, (number, framing)) in list(&alpha, "stations")
        .iter()
        .zip([(2, "802.2"), (3, "snap")])
    {
        assert_eq!(row["address"], format!("0000002a.02000000000{number}"));
        assert_eq!([&row["link"], &row["framing"]], ["tap:tap1", framing]);
        assert!(row["age"].is_u64() && row["packets"].as_u64() > Some(0));
    }
    let table = alpha.ipx(&["stations"]).succeeds();
    assert!(
        table.contains("020000000003  0000002a  snap     tap:tap1"),
        "{table}"
    );
}
