//! IPX and IPv4 on one node (RFC 1791 §6), with an ordinary Linux host as the IP peer.

use std::io::{ErrorKind, Write};
use std::net::{TcpStream, UdpSocket};

use ipxsock::Host;
use ipxtests::{Lan, Namespace, Node, Process, Run, TIMEOUT, eventually, test_data};

/// The IPv4 addresses of the node and of the Linux host.
const OURS: &str = "10.91.0.2";
const LINUX: &str = "10.91.0.1";

/// A node and a Linux host on a bridge.
fn on_a_bridge() -> (Lan, Node, Namespace) {
    let lan = Lan::default();
    let node = lan.node_with(2, &format!("ipv4={OURS}/24"), &[]);
    let linux = lan.linux_host(1, &format!("{LINUX}/24"));
    (lan, node, linux)
}

/// A node whose only link is a TUN device, and the Linux host that has the device.
fn on_a_tun_device() -> (Lan, Node, Namespace) {
    let lan = Lan::default();
    let link = format!("tun:tun0,ipv4={OURS}/24");
    let node = lan.start(2, lan.daemon(2).args(["--link", &link]));
    let linux = lan.host.clone();
    (linux.shell(&format!("ip address add {LINUX}/24 dev tun0"))).succeeds();
    (lan, node, linux)
}

fn on_each_link(test: impl Fn(&Node, &Namespace)) {
    for (_lan, node, linux) in [on_a_bridge(), on_a_tun_device()] {
        test(&node, &linux);
    }
}

fn udp_socket(linux: &Namespace, port: u16) -> UdpSocket {
    let socket = linux.enter(|| UdpSocket::bind((LINUX, port)).unwrap());
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

#[track_caller]
fn assert_prints(process: &Process, expected: &[u8]) {
    eventually("the process has printed enough", || {
        process.stdout().len() >= expected.len()
    });
    assert!(process.stdout() == expected, "the output differs");
}

#[test]
fn linux_pings_the_node() {
    on_each_link(|_, linux| {
        // The default size, the smallest that needs fragments, and the largest.
        for size in [56, 1473, 65_507] {
            let ping = format!("ping -c 1 -W 60 -s {size} {OURS}");
            // ping reports the size with ICMP's header of 8 bytes.
            let report = linux.shell(&ping).succeeds();
            assert!(
                report.contains(&format!("{} bytes from", size + 8)),
                "{report}"
            );
            assert!(
                !report.contains("wrong data") && !report.contains("BAD"),
                "{report}"
            );
        }
    });
}

#[test]
fn ip_tos_and_ip_ttl_reach_the_header_as_they_do_in_linux() {
    let script = include_str!("programs/ip_header_fields.py");
    let (lan, node, linux) = on_a_bridge();
    let other_linux = lan.linux_host(3, "10.91.0.3/24");
    let senders = [other_linux.command("python3"), node.run(&["python3"])];
    let [from_linux, from_node] = senders.map(|mut sender| {
        let mut receiver = linux.command("python3");
        let receiver = receiver
            .args(["-c", script, "receive"])
            .start()
            .wait_for("ready");
        let daemon = node.daemon.id().to_string();
        let reply = sender
            .args(["-c", script, "send", LINUX, &daemon])
            .succeeds();
        assert_eq!(reply, "udp 72 7\n");
        String::from_utf8(receiver.succeeds()).unwrap()
    });
    assert!(
        from_linux.contains("tcp 16 9\nudp 184 200\n"),
        "{from_linux}"
    );
    assert_eq!(from_node, from_linux);
}

#[test]
fn ip_mtu_discover_sets_dont_fragment_as_it_does_in_linux() {
    let script = include_str!("programs/dont_fragment.py");
    let (lan, node, linux) = on_a_bridge();
    let other_linux = lan.linux_host(3, "10.91.0.3/24");
    for (mut sender, family) in [
        (other_linux.command("python3"), "AF_INET"),
        (node.run(&["python3"]), "AF_INET"),
        (node.run(&["python3"]), "AF_UNSPEC"),
    ] {
        let mut receiver = linux.command("python3");
        let receiver = receiver.args(["-c", script, "receive"]).start();
        let receiver = receiver.wait_for("ready");
        let said = sender
            .args(["-c", script, "send", LINUX, family])
            .succeeds();
        assert_eq!(said, "EMSGSIZE\n");
        assert_eq!(
            String::from_utf8(receiver.succeeds()).unwrap(),
            "ready\n0 64 False\n4 1 True\n8 2 False\n12 3 True\n"
        );
    }
}

/// Three listeners share a port: one for IPX, one for IPv4, and one for both. The first two each
/// get the client of their own family. After they close, the third gets both clients.
///
/// `transport` holds the flags for `ipx cat`, which select TCP or UDP.
fn three_listeners_share_a_port(transport: &str, send_over_ip: impl Fn(&Namespace, &[u8])) {
    let (lan, node, linux) = on_a_bridge();
    let neighbour = lan.node(3);
    let [ipx, inet, any] = ["ipx", "inet", "any"].map(|family| {
        let mut listen = node.ipx(&["cat", "-lk", transport, "--family", family, "9000"]);
        listen.start().wait_for("listening")
    });
    let send_over_ipx = |data| {
        let mut send = neighbour.ipx(&["cat", transport, &node.address, "9000"]);
        send.start_with_input(data).succeeds();
    };
    send_over_ipx(b"first over IPX");
    send_over_ip(&linux, b"first over IP");
    assert_prints(&ipx, b"first over IPX");
    assert_prints(&inet, b"first over IP");

    drop((ipx, inet));
    // Once the daemon has answered this request, it has also seen the two listeners close.
    node.status();
    send_over_ipx(b"then over IPX");
    assert_prints(&any, b"then over IPX");
    send_over_ip(&linux, b" and IP");
    assert_prints(&any, b"then over IPX and IP");
}

#[test]
fn three_tcp_listeners_share_a_port() {
    three_listeners_share_a_port("-v", |linux, data| {
        let mut stream = linux.enter(|| TcpStream::connect((OURS, 9000)).unwrap());
        stream.write_all(data).unwrap();
    });
}

#[test]
fn three_udp_listeners_share_a_port() {
    three_listeners_share_a_port("-vu", |linux, data| {
        udp_socket(linux, 0).send_to(data, (OURS, 9000)).unwrap();
    });
}

#[test]
fn a_stream_goes_to_linux_and_back() {
    on_each_link(|node, linux| {
        let listener = linux.enter(|| std::net::TcpListener::bind((LINUX, 9000)).unwrap());
        std::thread::spawn(move || {
            let (stream, _) = listener.accept().unwrap();
            std::io::copy(&mut &stream, &mut &stream).unwrap();
        });
        let data = test_data(3_000_000);
        let mut cat = node.ipx(&["cat", "--family", "inet", LINUX, "9000"]);
        assert!(cat.start_with_input(&data).succeeds() == data);
    });
}

#[test]
fn a_fragmented_datagram_goes_each_way() {
    on_each_link(|node, linux| {
        // The node sends first, so on the bridge its fragments must wait for ARP. The node sends at
        // most 65,497 bytes, but receives up to 65,507 over IPv4.
        let (socket, data) = (udp_socket(linux, 9000), test_data(65_507));
        let mut cat = node.ipx(&["cat", "-u", "--wait=120", LINUX, "9000"]);
        let cat = cat.start_with_input(&data[..65_497]);
        let mut buffer = vec![0; 1 << 16];
        let (len, sender) = socket.recv_from(&mut buffer).unwrap();
        assert!(buffer[..len] == data[..65_497]);
        socket.send_to(&data, sender).unwrap();
        assert_prints(&cat, &data);
    });
}

#[test]
fn a_closed_port_is_refused_in_both_directions() {
    on_each_link(|node, linux| {
        let socket = udp_socket(linux, 0);
        socket.connect((OURS, 9000)).unwrap();
        socket.send(b"hello").unwrap();
        let udp = socket.recv(&mut [0]).unwrap_err();
        let tcp = linux.enter(|| TcpStream::connect((OURS, 9000)).unwrap_err());
        assert_eq!([udp.kind(), tcp.kind()], [ErrorKind::ConnectionRefused; 2]);

        for flags in [&["-u", "--wait=120"][..], &[]] {
            let mut cat = node.ipx(&["cat", LINUX, "9000"]);
            let error = cat.args(flags).start_with_input(b"hello").fails(1);
            assert!(error.contains("refused"), "{error}");
        }
    });
}

#[test]
fn an_absent_host_and_an_unreachable_network_give_different_errors() {
    let (_lan, node, _linux) = on_a_bridge();
    for (host, error) in [
        ([10, 91, 0, 9], ErrorKind::HostUnreachable),
        ([10, 91, 1, 9], ErrorKind::NetworkUnreachable),
    ] {
        let host = Host::Inet(host.into());
        assert_eq!(
            node.client().connect(host.port(9000)).unwrap_err().kind(),
            error
        );
    }
}
