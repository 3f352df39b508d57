//! Unmodified web servers and clients over IPX.

use std::fs;

use ipxtests::{Lan, Node, Process, Run, eventually, test_data};
use nix::sys::signal::Signal;

fn python_server(lan: &Lan, node: &Node, flags: &[&str]) -> Process {
    let mut server = node.run(&["python3", "-u", "-m", "http.server", "--directory"]);
    server
        .arg(lan.path("www"))
        .args(flags)
        .start()
        .wait_for("Serving HTTP")
}

#[test]
fn curl_fetches_30_mb_and_the_bridge_carries_only_ipx() {
    let lan = Lan::default();
    let capture = lan.path("bridge.pcap");
    let mut tcpdump = lan.host.command("tcpdump");
    let tcpdump = tcpdump
        .args([
            "-i", "br0", "-Z", "root", "-s", "64", "-B", "65536", "-U", "-w",
        ])
        .arg(&capture);
    let tcpdump = tcpdump.start().wait_for("listening on br0");

    let (alpha, beta) = (lan.node(1), lan.node(2));
    let data = test_data(30_000_000);
    lan.file("www/big", &data);
    let _server = python_server(&lan, &beta, &[]);
    let fetched = alpha
        .run(&["curl", "-sSf", "http://0000002a.020000000002.ipx:8000/big"])
        .start()
        .succeeds();
    assert!(fetched == data);

    // A segment carries at most 1,450 bytes. Each frame takes 80 bytes in the capture: its first 64
    // bytes, and a record header of 16.
    let min_frames = data.len() / 1450;
    eventually("tcpdump has written them", || {
        fs::metadata(&capture).unwrap().len() as usize > min_frames * 80
    });
    tcpdump.signal(Signal::SIGINT);
    tcpdump.succeeds();
    let mut tshark = lan.host.command("tshark");
    let fields = tshark
        .args([
            "-Y!ipxrip && !ipxsap",
            "-Tfields",
            "-eeth.type",
            "-eipx.dst.socket",
            "-eipx.packet_type",
            "-r",
        ])
        .arg(capture)
        .succeeds();
    // Apart from RIP and SAP, every frame has IPX's EtherType, TCP's IPX socket and packet type 4.
    assert!(fields.lines().count() >= min_frames);
    assert_eq!(
        fields.lines().find(|&line| line != "0x8137\t0x9091\t0x04"),
        None
    );
}

#[test]
fn both_stand_in_families_reach_both_kinds_of_listener() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    lan.file("www/page", "hello");
    let url = format!("http://{}:8000/page", beta.name());
    // The server's log starts with alpha's IPv4 stand-in. wget prints the stand-in of beta that it
    // used.
    for (wildcard, client_address) in [
        ("0.0.0.0", "198.19.219.96 "),
        ("::", "::ffff:198.19.219.96 "),
    ] {
        let server = python_server(&lan, &beta, &["--bind", wildcard]);
        for (family, server_address) in [
            ("-4", "198.19.145.140"),
            ("-6", "fd49:5058:1791:0:2a:200:0:2"),
        ] {
            let wget = alpha.run(&["wget", "-O-", family, &url]).start().finish();
            assert_eq!(wget.stdout, b"hello", "{}", wget.stderr);
            assert!(
                wget.stderr.contains(&format!("|{server_address}|")),
                "{}",
                wget.stderr
            );
        }
        let literal = "http://[fd49:5058:1791:0:2a:200:0:2]:8000/page";
        assert_eq!(alpha.run(&["curl", "-sSf", literal]).succeeds(), "hello");
        assert!(
            server.stderr().starts_with(client_address),
            "{}",
            server.stderr()
        );
    }
}

#[test]
fn a_wildcard_server_keeps_its_ip_clients_and_its_node_can_reach_it() {
    let lan = Lan::default();
    let beta = lan.node_with(2, "", &["--name", "Beta"]);
    lan.file("www/page", "hello");
    let _server = python_server(&lan, &beta, &[]);
    assert_eq!(
        beta.host
            .shell("curl -sSf http://127.0.0.1:8000/page")
            .succeeds(),
        "hello"
    );
    assert_eq!(
        beta.run(&["curl", "-sSf", "http://localhost:8000/page"])
            .succeeds(),
        "hello"
    );
    assert_eq!(
        beta.run(&["curl", "-sSf", "http://bETA.ipx:8000/page"])
            .succeeds(),
        "hello"
    );
}

#[test]
fn a_server_bound_to_its_ipx_name_has_no_ip_clients() {
    let lan = Lan::default();
    let (alpha, mut beta) = (lan.node(1), lan.node(2));
    beta.host = ipxtests::Namespace::without_loopback();
    lan.file("www/page", "hello");
    let _server = python_server(&lan, &beta, &["--bind", &beta.name()]);
    assert_eq!(
        alpha
            .run(&["curl", "-sSf", &format!("{}:8000/page", beta.name())])
            .succeeds(),
        "hello"
    );
    // curl exits with 7 if it cannot connect.
    beta.host
        .shell("ip link set lo up; curl -s http://127.0.0.1:8000/page")
        .start()
        .fails(7);
}

#[test]
fn nginx_serves_and_proxies_from_unprivileged_workers() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let data = test_data(5_000_000);
    let root = lan.file("www/big", &data).with_file_name("");
    let _upstream = python_server(&lan, &alpha, &[]);
    let config = format!(
        "daemon off; user nobody nogroup; worker_processes 2; pid /run/nginx.pid; error_log stderr notice;
         events {{}}
         http {{
             access_log off; sendfile on; tcp_nopush on; proxy_max_temp_file_size 0;
             server {{
                 listen [::]:80; listen 80; root {};
                 location /proxied/ {{ proxy_pass http://{}:8000/; }}
             }}
         }}",
        root.display(),
        alpha.name()
    );
    let nginx = beta
        .run(&["nginx", "-c"])
        .arg(lan.file("nginx.conf", config))
        .start()
        .wait_for("start worker process ");

    for path in ["big", "proxied/big"] {
        let url = format!("http://{}/{path}", beta.name());
        let twice = alpha.run(&["curl", "-sSf", &url, &url]).start().succeeds();
        assert!(twice == data.repeat(2), "{path}");
    }
    let log = nginx.stderr();
    assert!(log.lines().all(|line| line.contains("[notice]")), "{log}");
}

#[test]
fn a_closed_port_is_refused_by_its_first_syn() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let url = format!("http://{}:81/", beta.name());
    // curl exits with 7 if it cannot connect, and wget with 4.
    let said = alpha.run(&["curl", "-4v", &url]).start().fails(7);
    assert!(said.contains("Connection refused"), "{said}");
    let said = alpha.run(&["wget", "-O-", &url]).start().fails(4);
    assert!(said.contains("Connection refused"), "{said}");
    assert_eq!(
        (
            alpha.counter("tcpActiveOpens"),
            alpha.counter("tcpAttemptFails")
        ),
        (2, 2)
    );
}
