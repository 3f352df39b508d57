//! Segmentation and checksum offload on a gateway, the TUN device through which the kernel's own
//! TCP reaches IPX.

use std::io::{Read, Write};
use std::thread;

use ipxtests::{Lan, Node, Run, accept, test_data};
use nix::sys::signal::Signal;
use serde_json::Value;

/// Sends `len` bytes from a namespace on `from` to `to` and back, in each IP version. For each
/// version, returns the mean lengths of the packets that the kernel `sent` and `received`.
fn echo_in_both_ip_versions(from: &Node, to: &Node, len: usize) -> [Value; 2] {
    let (listener, data) = (to.listen(7), test_data(len));
    let script = include_str!("programs/send_then_receive.py");
    ["ahostsv4", "ahostsv6"].map(|database| {
        let found = from.run(&["getent", database, &to.name()]).succeeds();
        let host = found.split_whitespace().next().unwrap();
        assert_eq!(host.starts_with("fd49:"), database == "ahostsv6");
        thread::scope(|scope| {
            scope.spawn(|| {
                let (mut stream, mut received) = (accept(&listener), Vec::new());
                stream.read_to_end(&mut received).unwrap();
                stream.write_all(&received).unwrap();
            });
            let mut client = from.ipx(&["run", "--netns", "python3", "-c", script, host]);
            let finished = client.start_with_input(&data).finish();
            assert!(finished.stdout == data, "{host}: {}", finished.stderr);
            assert_eq!(from.counter("gatewayInErrors"), 0);
            assert_eq!(from.counter("gatewayOutErrors"), 0);
            serde_json::from_str(&finished.stderr).unwrap()
        })
    })
}

#[test]
fn the_kernels_packets_are_split_and_a_peers_segments_are_merged() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node_with(1, "mtu=576", &[]), lan.node(2));
    for means in echo_in_both_ip_versions(&alpha, &beta, 4 << 20) {
        // A single segment for this link makes an IP packet of at most 586 bytes.
        assert!(means["sent"].as_u64() > Some(600), "{means}");
        assert!(means["received"].as_u64() > Some(600), "{means}");
    }
    // The gateway cut the packets into TCP segments, and not into IPXF fragments.
    assert_eq!(alpha.counter("ipxfFragOKs"), 0);
}

#[test]
fn several_busy_gateways_do_not_overflow_the_links_transmit_queue() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let (listener, data, name) = (beta.listen(7), test_data(4 << 20), beta.name());
    // Each client waits for one byte, so that all of them send at the same time.
    let script = "import socket, sys; it = socket.create_connection((sys.argv[1], 7)); \
                  data = sys.stdin.buffer.read(); it.recv(1); it.sendall(data)";
    let client = || alpha.ipx(&["run", "--netns", "python3", "-c", script, &name]);
    let _clients = [(); 3].map(|()| client().start_with_input(&data));
    thread::scope(|scope| {
        for mut stream in [(); 3].map(|()| accept(&listener)) {
            let data = &data;
            scope.spawn(move || {
                let mut received = Vec::new();
                stream.write_all(b"!").unwrap();
                stream.read_to_end(&mut received).unwrap();
                assert!(received == *data);
            });
        }
    });
    assert_eq!(alpha.counter("gatewayOverflows"), 0);
}

#[test]
fn data_stays_intact_when_segments_are_lost_reordered_duplicated_and_corrupted() {
    let lan = Lan::default();
    let keys = "loss=0.5%,reorder=2%,duplicate=2%,corrupt=0.2%,seed=1";
    let (alpha, beta) = (lan.node_with(1, keys, &[]), lan.node(2));
    echo_in_both_ip_versions(&alpha, &beta, 2 << 20);
}

#[test]
fn a_persistent_device_works_whatever_offloads_its_last_user_had() {
    let lan = Lan::default();
    let mut make = lan.host.shell("ip tuntap add ipx0 mode tun");
    make.succeeds();
    let mut last_user = lan.host.command("python3");
    let script = include_str!("programs/set_vnet_header_length.py");
    last_user.args(["-c", script]).succeeds();
    let has_offloads = || {
        let features = lan.host.shell("ethtool -k ipx0").succeeds();
        features.contains("tx-checksumming: on")
    };

    let gateway = lan.node_with(1, "", &["--gateway", "ipx0"]);
    // 198.19.255.255 is the gateway's name server. It answers only if the device works.
    let look_up = format!("busybox nslookup {} 198.19.255.255", gateway.name());
    lan.host.shell(&look_up).succeeds();
    assert!(has_offloads());
    gateway.daemon.signal(Signal::SIGTERM);
    gateway.daemon.succeeds();
    assert!(!has_offloads());

    // A daemon that is killed cannot turn them off.
    let killed = lan.node_with(1, "", &["--gateway", "ipx0"]).daemon;
    killed.signal(Signal::SIGKILL);
    killed.finish();
    assert!(has_offloads());

    let link = ["--link", "tun:ipx0,ipv4=192.0.2.2/24"];
    let _node = lan.start(2, lan.daemon(2).args(link));
    assert!(!has_offloads());
}
