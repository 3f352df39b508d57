//! `ipx check`, against ipxtap, Linux and smoltcp. The command's own unit tests run it against
//! faulty peers.
//!
//! smoltcp is a TCP/IP stack in Rust. It and Linux speak only IP, so `translator` puts them on IPX
//! at the address `PEER`.

mod peers;
mod translator;

use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process::Command;
use std::thread;

use ipxcontrol::network::NetworkRequest;
use ipxcontrol::{Attachments, ControlConnection, FdKind, Request};
use ipxsock::{Host, Scope};
use ipxtests::{Finished, Lan, Node, Run, built, eventually, ipx_as, set_timeouts, wire};
use nix::sys::signal::Signal;
use serde_json::Value;

use self::translator::PEER;
use crate::serve::serve;

/// The results of `ipx check --json`.
struct Results(Vec<Value>);

impl Results {
    fn of(finished: &Finished) -> Self {
        Self(serde_json::from_slice(&finished.stdout).expect(&finished.stderr))
    }

    /// The names of the checks that have `verdict`.
    fn names(&self, verdict: &str) -> Vec<&str> {
        let selected = self.0.iter().filter(|it| it["verdict"] == verdict);
        selected.map(|it| it["name"].as_str().unwrap()).collect()
    }

    #[track_caller]
    fn assert_failures(&self, expected: &[&str]) {
        let failures = Vec::from_iter(self.0.iter().filter(|it| it["verdict"] == "fail"));
        assert_eq!(self.names("fail"), expected, "{failures:#?}");
    }
}

fn check(node: &Node, arguments: &[&str]) -> (Results, Option<i32>) {
    let finished = node
        .ipx(&["check", "--json"])
        .args(arguments)
        .start()
        .finish();
    (Results::of(&finished), finished.status.code())
}

/// A whole run mostly waits, so the three peers are checked at the same time.
#[test]
fn correct_peers_pass() {
    thread::scope(|scope| {
        scope.spawn(ipxtap_passes_while_other_traffic_between_the_nodes_goes_on);
        scope.spawn(linux_passes);
        scope.spawn(smoltcp_with_one_small_socket_fails_only_where_it_departs_from_the_rfc);
    });
}

fn ipxtap_passes_while_other_traffic_between_the_nodes_goes_on() {
    let lan = Lan::default();
    let alpha = lan.node(1);
    let beta = lan.node_with(2, "", &["--internal-network", "beef"]);
    let (_server, address) = (serve(&beta), "0000002a.020000000002");
    let mut stream = (alpha
        .client()
        .connect(Host::Ipx(address.parse().unwrap()).port(7)))
    .unwrap();
    set_timeouts(&stream);

    let checker = alpha.ipx(&["check", "--json", address]).start();
    eventually("the check ends", || {
        stream
            .write_all(b"x")
            .and_then(|()| stream.read_exact(&mut [0]))
            .unwrap();
        !checker.is_running()
    });
    let finished = checker.finish();
    let results = Results::of(&finished);
    results.assert_failures(&[]);
    assert_eq!(results.names("skip"), ["tcp-own-zero-window"]);
    assert!(finished.status.success() && results.0.len() >= 50);
    // Alpha's own TCP and UDP must not have answered the packets that were meant for the checker.
    assert_eq!(alpha.counter("tcpOutRsts") + alpha.counter("udpNoPorts"), 0);
    eventually("beta has only our own connection", || {
        beta.counter("tcpCurrConnections") == 1
    });
}

#[test]
fn ipxtap_passes_behind_a_router_with_a_path_mtu_of_576() {
    let lan = Lan::default();
    let alpha = lan.node_with(1, "frame=802.2", &[]);
    let beta = lan.node_with(2, "frame=802.2", &["--internal-network", "beef"]);
    let _server = serve(&beta);
    eventually("alpha has a route", || {
        alpha.ipx(&["routes"]).succeeds().contains("0000beef")
    });
    let only = ["--only", "RFC 1791", "--only", "mss"];
    let (results, status) = check(&alpha, &[&only[..], &[&beta.address]].concat());
    results.assert_failures(&[]);
    assert!(results.names("pass").contains(&"ipxf-largest") && status == Some(0));
    assert!(results.names("skip").contains(&"ipx-other-node"));
}

fn linux_passes() {
    let lan = Lan::default();
    let node = lan.node(1);
    let _linux = peers::linux(&lan, &node);
    let (results, status) = check(&node, &[PEER]);
    results.assert_failures(&[]);
    // Linux's window never closes in the first of these, and the translator has no echo or RIP.
    let absent = [
        "tcp-own-zero-window",
        "novell-echo",
        "rip-response",
        "rip-one-network",
    ];
    assert_eq!((results.names("skip"), status), (absent.into(), Some(0)));
}

/// `docs/reference/check.md` explains these failures from the RFC.
fn smoltcp_with_one_small_socket_fails_only_where_it_departs_from_the_rfc() {
    let run = |names: &[&str]| {
        let lan = Lan::default();
        let node = lan.node(1);
        let _smoltcp = peers::smoltcp(&lan, &node);
        let only = names.iter().flat_map(|&name| ["--only", name]);
        check(&node, &Vec::from_iter(only.chain([PEER])))
    };
    let list = Command::new(built("ipx"))
        .args(["check", "--list", "--json"])
        .succeeds();
    let list: Vec<Value> = serde_json::from_str(&list).unwrap();
    // These two take seven seconds each, so each gets a peer of its own.
    let slow = ["tcp-back-off", "tcp-zero-window-probe"];
    let names = list.iter().map(|it| it["name"].as_str().unwrap());
    let others = Vec::from_iter(names.filter(|name| !slow.contains(name)));
    thread::scope(|scope| {
        scope.spawn(|| run(&slow[..1]).0.assert_failures(&[]));
        scope.spawn(|| run(&slow[1..]).0.assert_failures(&slow[1..]));
        let (results, status) = run(&others);
        results.assert_failures(&["tcp-half-open"]);
        // The failed check is only a "should" of the RFC, so the exit status is 0.
        assert!(results.names("pass").contains(&"tcp-own-zero-window") && status == Some(0));
    });
}

#[test]
fn a_failure_shows_its_exchange_in_text_in_junit_and_in_a_capture() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let (junit, pcap) = (lan.path("report.xml"), lan.path("check.pcap"));
    // Beta runs no echo service.
    let mut command = alpha.ipx(&[
        "check",
        "--only",
        "tcp-overlap",
        "--only",
        "NOVELL*echo",
        &beta.address,
    ]);
    let finished = command
        .arg("--junit")
        .arg(&junit)
        .arg("-w")
        .arg(&pcap)
        .start()
        .finish();
    let text = String::from_utf8(finished.stdout).unwrap();
    for part in [
        "FAIL  tcp-handshake",
        "node < peer  TCP   7 > ",
        "expected: SYN ACK with ack 1",
        "got:      RST, as if port 7 were closed",
        "1 check was skipped, because tcp-handshake failed.",
        "1 passed, 1 failed (1 must, 0 should) and 1 skipped",
    ] {
        assert!(text.contains(part), "{part}\n{text}");
    }
    assert_eq!(finished.status.code(), Some(1));
    assert!(finished.stderr.contains("an echo service on port 7"));

    let mut python = lan.host.command("python3");
    python
        .args(["-c", include_str!("../programs/read_junit.py")])
        .arg(junit);
    assert_eq!(
        python.succeeds(),
        "3 1 1\ntcp-handshake failure\ntcp-overlap skipped\nnovell-echo\n"
    );
    let sockets = (lan
        .host
        .command("tshark")
        .args(["-Tfields", "-eipx.src.socket", "-r"])
        .arg(pcap))
    .succeeds();
    assert!(
        // The IPX sockets of TCP and of Novell's echo.
        sockets.contains("0x9091") && sockets.contains("0x9086"),
        "{sockets}"
    );
}

#[test]
fn silence_is_an_error_and_the_ports_are_reserved_only_during_the_run() {
    let lan = Lan::default();
    let (node, other) = (lan.node(1), lan.node(2));
    // 0xf000 is the first of the ports that `ipx check` reserves on its node.
    let is_free = || node.client().listen(Scope::Unspec.port(0xf000)).is_ok();
    let silent = node.ipx(&["check", PEER]).start().wait_for("Checking");
    silent.signal(Signal::SIGSTOP);
    assert!(!is_free());
    // For anyone but the peer, the reserved ports are closed.
    let reserved = Host::Ipx(node.address.parse().unwrap()).port(0xf000);
    let refusal = other.client().connect(reserved).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
    assert_eq!(node.counter("tcpNoPorts"), 1);
    silent.signal(Signal::SIGCONT);
    assert!(silent.fails(1).contains(&format!("{PEER} does not answer")));
    eventually("the ports are released", is_free);

    let interrupted = node.ipx(&["check", PEER]).start().wait_for("Checking");
    interrupted.signal(Signal::SIGINT);
    assert!(interrupted.fails(1).contains("interrupted"));
}

#[test]
fn bad_requests_are_refused_with_a_reason() {
    let lan = Lan::default();
    let node = lan.node_with(1, "", &["--group", "nogroup"]);
    let refusal =
        |arguments: &[&str], code| node.ipx(&["check"]).args(arguments).start().fails(code);
    assert!(refusal(&[&node.address], 1).contains("is this node"));
    assert!(refusal(&["2a.ffffffffffff"], 1).contains("broadcast"));
    assert!(refusal(&["99.020000000002"], 1).contains("no route"));
    assert!(
        refusal(&["--junit", "/missing/report.xml", PEER], 1).contains("cannot write /missing")
    );
    assert!(refusal(&["--only", "nonsense", PEER], 2).contains("ipx check --list"));
    assert!(refusal(&["-w", "-", PEER], 2).contains("give the name of a file"));
    assert!(refusal(&[], 2).contains("HOST"));
    let member = ipx_as(&lan, &node, 1000, true, &["check", PEER]).start();
    assert!(
        member
            .fails(1)
            .contains("run it as root or as the daemon's user")
    );

    let _running = [(); 8].map(|()| {
        let checker = node.ipx(&["check", PEER]).start().wait_for("Checking");
        checker.signal(Signal::SIGSTOP);
        checker
    });
    assert!(refusal(&[PEER], 1).contains("already running 8 times"));
}

/// A divert socket is the one through which `ipx check` exchanges whole IPX packets with its peer.
#[test]
fn a_divert_socket_sends_any_packet_that_fits_the_path_and_nothing_else() {
    let lan = Lan::default();
    let (node, tap) = (lan.node(1), lan.add_tap());
    let control = ControlConnection::open(&node.control).unwrap();
    let request = Request::Network(NetworkRequest::Divert {
        peer: PEER.parse().unwrap(),
    });
    let (_, mut attachments) =
        ipxcontrol::call_with(control.socket.as_fd(), &request, Attachments::default()).unwrap();
    let socket =
        socket2::Socket::from(OwnedFd::from(attachments.take(FdKind::ProgramEnd).unwrap()));
    // Two are shorter than an IPX header, and two exceed the MTU. Only the last may be sent.
    for len in [1, 29, 1501, 150_000, 1500] {
        socket.send(&vec![0xa5; len]).unwrap();
    }
    tap.set_non_blocking().unwrap();
    let (mut frame, mut len) = ([0; 2000], 0);
    eventually("a frame for the peer arrives", || {
        len = tap.recv(&mut frame).unwrap_or(0);
        len > 0 && frame[..6] == wire::address(PEER)[4..]
    });
    assert_eq!(frame[wire::ETHERNET_LEN..len], [0xa5; 1500]);
}
