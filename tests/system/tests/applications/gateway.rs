//! The gateway (`ipxtap --gateway` and `ipx run --netns`), which serves programs that bypass the C
//! library, such as static and Go programs.
//!
//! A gateway is a TUN device through which the kernel's TCP and UDP reach IPX. Those programs
//! address a node by its stand-ins. Beta's are `198.19.145.140` and `fd49:5058:1791:0:2a:200:0:2`.

use std::fs;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use ipxtests::{Lan, Node, Process, Run, accept, built, eventually, ipx_as, test_data};
use nix::sys::signal::Signal;

const UDP_ECHO: &str = include_str!("programs/udp_echo.py");
const READ_TWICE: &str = include_str!("programs/read_twice.py");

/// Creates a web root that holds the file `big`. Returns the directory's path and the file's
/// contents.
fn web_root(lan: &Lan) -> (String, Vec<u8>) {
    let contents = test_data(3 << 20);
    let root = lan.file("www/big", &contents).with_file_name("");
    (root.display().to_string(), contents)
}

/// Appends a Python program and its arguments to an `ipx run` command, and starts it.
fn python(command: &mut Command, script: &str, arguments: &[&str]) -> Process {
    command
        .args(["python3", "-u", "-c", script])
        .args(arguments)
        .start()
}

fn web_server(node: &Node, root: &str) -> Process {
    let mut server = node.run(&["python3", "-u", "-m", "http.server", "-d", root]);
    server.start().wait_for("Serving HTTP")
}

fn can_connect(from: &Node, to: &Node, port: u16) -> bool {
    let client = from.client();
    client
        .connect(client.resolve(&to.address).unwrap().port(port))
        .is_ok()
}

fn download(from: &Node, to: &Node, port: u16) -> Vec<u8> {
    eventually("the server listens", || can_connect(from, to, port));
    let url = format!("{}:{port}/big", to.name());
    from.run(&["curl", "-sS", &url]).start().succeeds()
}

fn assert_gateways_released(node: &Node) {
    eventually("the gateways are released", || {
        node.counter("gatewayCurrOpen") == 0
    });
    assert_eq!(node.counter("gatewayCurrFlows"), 0);
}

/// Lets every user in the mount namespace open `/dev/net/tun`, as most distributions do.
fn open_tun_to_all(host: &ipxtests::Namespace) {
    host.shell("mknod -m 666 /run/tun c 10 200; mount --bind /run/tun /dev/net/tun")
        .succeeds();
}

#[test]
fn static_wget_downloads_over_a_small_mtu() {
    let lan = Lan::default();
    let (alpha, beta) = (
        lan.node_with(1, "mtu=576", &["--name", "alpha"]),
        lan.node(2),
    );
    let (root, contents) = web_root(&lan);
    let _servers = [&alpha, &beta].map(|node| web_server(node, &root));
    for host in [&beta.name(), "ALPHA.ipx"] {
        let url = format!("http://{host}:8000/big");
        let got = alpha
            .run(&["busybox", "wget", "-qO-", &url])
            .start()
            .finish();
        assert!(got.stdout == contents, "{}", got.stderr);
        assert_eq!(got.stderr, "");
    }
    assert_gateways_released(&alpha);
}

#[test]
fn static_servers_share_a_node_and_the_nodes_own_sockets_take_precedence() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let (root, contents) = web_root(&lan);
    let other = lan.file("other/big", "the node's own").with_file_name("");
    let httpd = |port| {
        beta.ipx(&[
            "run", "--netns", "busybox", "httpd", "-f", "-p", port, "-h", &root,
        ])
        .start()
    };
    let servers = [httpd("80"), httpd("8000")];
    for port in [80, 8000] {
        assert!(download(&alpha, &beta, port) == contents);
    }
    assert!(!can_connect(&alpha, &beta, 81));
    // This server uses the preload library, so its socket is on the node itself.
    let _own = web_server(&beta, other.to_str().unwrap());
    assert_eq!(download(&alpha, &beta, 8000), b"the node's own");
    drop(servers);
    assert_gateways_released(&beta);
}

#[test]
fn a_go_client_gets_http_and_the_largest_datagram_in_both_ip_versions() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let (root, contents) = web_root(&lan);
    let source = lan.file("client.go", include_str!("programs/client.go"));
    let client = lan.path("client").display().to_string();
    let mut build = lan.host.command("go");
    build
        .env("GOCACHE", lan.path("cache"))
        .env("GOPATH", lan.path("go"));
    build.args(["build", "-o", &client]).arg(source).succeeds();

    let _server = web_server(&beta, &root);
    for host in [&beta.name(), "[fd49:5058:1791:0:2a:200:0:2]"] {
        let url = format!("http://{host}:8000/big");
        assert!(alpha.run(&[&client, "get", &url]).start().succeeds() == contents);
    }
    let _echo = python(&mut beta.run(&[]), UDP_ECHO, &[]).wait_for("bound");
    for network in ["udp4", "udp6"] {
        let (data, to) = (test_data(65_497), format!("{}:7007", beta.name()));
        assert!(
            alpha
                .run(&[&client, "echo", network, &to])
                .start_with_input(&data)
                .succeeds()
                == data
        );
    }
    // Alpha fragmented both datagrams.
    assert_eq!(alpha.counter("ipxfFragOKs"), 2);

    for (host, error) in [
        ("192.0.2.1", "network is unreachable"),
        ("[2001:db8::1]", "network is unreachable"),
        // This address is in the pool of stand-ins, but is leased to no node.
        ("198.18.0.9", "no route to host"),
        ("nobody.ipx", "no such host"),
        (&beta.name(), "connection refused"),
    ] {
        let said = alpha
            .ipx(&["run", "--netns", &client, "get", &format!("http://{host}/")])
            .start()
            .fails(1);
        assert!(said.contains(error), "{host}: {said}");
    }
}

#[test]
fn publish_exposes_only_the_listed_ports_and_reserves_them_on_the_node() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let publishing = || beta.ipx(&["run", "--netns", "--publish", "7007"]);
    let server = python(&mut publishing(), UDP_ECHO, &["7007", "7008"]).wait_for("bound");
    assert!(can_connect(&alpha, &beta, 7007) && !can_connect(&alpha, &beta, 7008));
    let mut client = alpha.ipx(&["cat", "-uw600", &beta.address, "7007"]);
    client.start_with_input(b"hello").wait_for("hello");

    assert!(
        publishing()
            .arg("true")
            .start()
            .fails(1)
            .contains("port 7007 is in use")
    );
    assert!(
        beta.ipx(&["cat", "-l", "7007"])
            .start()
            .fails(1)
            .contains("in use")
    );
    server.signal(Signal::SIGTERM);
    assert_eq!(
        server.finish().status.signal(),
        Some(Signal::SIGTERM as i32)
    );
    // The port is free again, and `ipx run` passes on the program's exit code.
    publishing().args(["sh", "-c", "exit 42"]).start().fails(42);
}

#[test]
fn a_gateway_lasts_as_long_as_its_program_and_delivers_its_last_bytes() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.ipx(&["cat", "-lv", "9"]).start().wait_for("listening");
    let send = include_str!("programs/send_and_exit.py");
    let netns = || alpha.ipx(&["run", "--netns"]);
    python(&mut netns(), send, &["close-descriptors"]).succeeds();
    assert_eq!(listener.succeeds().len(), 4 << 20);

    let listener = beta.ipx(&["cat", "-lv", "9"]).start().wait_for("listening");
    let _group = python(&mut netns(), send, &["orphan"]);
    assert_eq!(listener.succeeds().len(), 4 << 20);
    assert_gateways_released(&alpha);
}

#[test]
fn a_clean_stop_resets_both_ends() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(9);
    let program = python(&mut alpha.ipx(&["run", "--netns"]), READ_TWICE, &[]);
    let mut stream = accept(&listener);
    stream.write_all(b"hello").unwrap();
    let program = program.wait_for("hello");

    alpha.daemon.signal(Signal::SIGTERM);
    assert!(program.fails(1).contains("ConnectionResetError"));
    let error = stream.read(&mut [0]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    alpha.daemon.succeeds();
}

#[test]
fn an_unprivileged_user_gets_a_gateway_but_no_low_port() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node_with(1, "", &["--group", "nogroup"]), lan.node(2));
    let (root, contents) = web_root(&lan);
    open_tun_to_all(&alpha.host);
    let as_member =
        |arguments: &[&str]| ipx_as(&lan, &alpha, 2001, true, &[&["run"], arguments].concat());

    let _server = web_server(&beta, &root);
    let url = format!("http://{}:8000/big", beta.name());
    assert!(
        as_member(&["busybox", "wget", "-qO-", &url])
            .start()
            .succeeds()
            == contents
    );
    let _httpd = as_member(&["busybox", "httpd", "-f", "-p", "8080", "-h", &root]).start();
    assert!(download(&beta, &alpha, 8080) == contents);

    assert_eq!(as_member(&["--netns", "id", "-u"]).succeeds(), "2001\n");
    let said = as_member(&["--netns", "--publish", "80", "true"])
        .start()
        .fails(1);
    assert!(said.contains("port 80 is for root"), "{said}");
}

#[test]
fn the_daemons_own_user_gets_low_ports_and_may_use_a_prepared_device() {
    let lan = Lan::default();
    let beta = lan.node(2);
    let (root, contents) = web_root(&lan);
    fs::copy(built("ipxtap"), lan.path("ipxtap")).unwrap();
    open_tun_to_all(&lan.host);
    let mut daemon = lan
        .host
        .shell(include_str!("programs/unprivileged_gateway.sh"));
    let alpha = lan.start(1, daemon.arg("sh").arg(lan.path(".")));
    // The prepared route for the stand-ins leads to the gateway, so it gets no warning.
    assert!(!alpha.daemon.stderr().contains("this host routes"));

    open_tun_to_all(&alpha.host);
    let httpd = [
        "run",
        "--publish",
        "80",
        "busybox",
        "httpd",
        "-f",
        "-h",
        &root,
    ];
    let _httpd = ipx_as(&lan, &alpha, 2001, false, &httpd).start();
    assert!(download(&beta, &alpha, 80) == contents);
    lan.host
        .shell("busybox nslookup 2a.020000000002.ipx 198.19.255.255")
        .succeeds();
}

#[test]
fn the_hosts_kernel_reaches_ipx_and_only_published_ports_are_reached() {
    let lan = Lan::default();
    lan.host
        .shell("echo 0 > /proc/sys/net/ipv6/conf/default/disable_ipv6")
        .succeeds();
    let alpha = lan.node_with(1, "", &["--gateway", "ipx0", "--publish", "80"]);
    let beta = lan.node(2);
    let (root, contents) = web_root(&lan);
    let _server = web_server(&beta, &root);

    // 198.19.255.255 is the gateway's name server.
    let look_up = |name: &str| {
        lan.host
            .shell(&format!("busybox nslookup {name} 198.19.255.255"))
            .succeeds()
    };
    let found = look_up(&beta.name());
    for (address, host) in [
        ("198.19.145.140", "198.19.145.140"),
        (
            "fd49:5058:1791:0:2a:200:0:2",
            "[fd49:5058:1791:0:2a:200:0:2]",
        ),
    ] {
        assert!(found.contains(address), "{found}");
        assert!(look_up(address).contains(&beta.name()));
        let mut wget = lan
            .host
            .shell(&format!("busybox wget -qO- http://{host}:8000/big"));
        assert!(wget.start().succeeds() == contents);
    }

    let _servers = [80, 81].map(|port| {
        let server = format!("exec python3 -u -m http.server -d {root} {port}");
        lan.host.shell(&server).start().wait_for("Serving HTTP")
    });
    assert!(download(&beta, &alpha, 80) == contents);
    assert!(!can_connect(&beta, &alpha, 81));
}

#[test]
fn a_killed_daemon_gives_no_end_of_file_and_its_successor_resets_the_peer() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(9);
    let mut command = alpha.ipx(&["run", "--netns", "python3", "-u", "-c", READ_TWICE]);
    let program = command.start_with(std::process::Stdio::piped());
    let mut stream = accept(&listener);
    stream.write_all(b"hello").unwrap();
    let mut program = program.wait_for("hello");

    alpha.daemon.signal(Signal::SIGKILL);
    alpha.daemon.finish();
    drop(program.stdin());
    assert!(program.fails(1).contains("ConnectionResetError"));

    let _successor = lan.node(1);
    stream.write_all(b"anyone there?").unwrap();
    let error = stream.read(&mut [0]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
}

#[test]
fn a_program_under_the_library_can_start_one_in_a_namespace() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let (root, contents) = web_root(&lan);
    let _server = web_server(&beta, &root);
    let (ipx, url) = (built("ipx"), format!("{}:8000/big", beta.name()));
    let mut nested = alpha.run(&[ipx.to_str().unwrap(), "run", "--netns", "curl", "-sS", &url]);
    assert!(nested.start().succeeds() == contents);
    assert!(alpha.counter("gatewayFromIpx") > 0);
}

#[test]
fn garbage_for_the_name_server_and_a_file_that_is_no_device_are_refused() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/malformed_dns.py");
    python(&mut node.ipx(&["run", "--netns"]), script, &[]).succeeds();
    assert_eq!(node.counter("gatewayInErrors"), 3);

    let control = ipxcontrol::ControlConnection::open(&node.control).unwrap();
    let request = ipxcontrol::Request::Gateway {
        published: Vec::new(),
    };
    let file = fs::File::open("/dev/null").unwrap();
    // The daemon keeps a gateway until the other end of its liveness socket closes.
    let (liveness, _programs) = std::os::unix::net::UnixStream::pair().unwrap();
    // This TUN device lacks the virtio header (IFF_VNET_HDR), so the daemon would misread each of
    // its packets.
    let open_plain = || tun_tap::Iface::without_packet_info("plain", tun_tap::Mode::Tun).unwrap();
    let plain = node.host.enter(open_plain);
    // SAFETY: `plain` keeps its descriptor open until the test ends.
    let plain = unsafe { BorrowedFd::borrow_raw(plain.as_raw_fd()) };
    for device in [None, Some(file.as_fd()), Some(plain)] {
        let attachments =
            ipxcontrol::Attachments::of(ipxcontrol::FdKind::LivenessSocket, liveness.as_fd())
                .with(ipxcontrol::FdKind::Device, device);
        let failure =
            ipxcontrol::call_with(control.socket.as_fd(), &request, attachments).unwrap_err();
        assert!(failure.message.contains("needs a TUN device"));
    }
    assert_gateways_released(&node);
}
