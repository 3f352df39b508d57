//! A daemon that is stopped by SIGSTOP must not block a program's socket calls.

use std::io::{Read, read_to_string};
use std::net::{TcpStream, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

use ipxsock::Scope;
use ipxtests::{Lan, Node, Process, Run, TIMEOUT, accept, eventually, set_timeouts};
use nix::sys::signal::Signal;
use nix::sys::wait::{Id, WaitPidFlag, waitid};

const PORT: u16 = 5000;

/// Starts `stopped_daemon.py`, suspends the daemon, and then has the program make `call`.
fn call_while_stopped(node: &Node, peer: &Node, call: &str) -> Process {
    let script = include_str!("programs/stopped_daemon.py");
    let mut python = node.run(&["python3", "-c", script, call, &peer.name()]);
    let mut program = python.start_with(Stdio::piped()).wait_for("started");
    node.daemon.signal(Signal::SIGSTOP);
    waitid(Id::Pid(node.daemon.id()), WaitPidFlag::WSTOPPED).unwrap();
    drop(program.stdin());
    program.wait_for("opened")
}

#[test]
fn a_wildcard_listener_serves_ip_meanwhile_and_ipx_afterwards() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let _server = call_while_stopped(&alpha, &beta, "listen");
    let by_ip = alpha.host.enter(|| TcpStream::connect(("127.0.0.1", PORT)));
    let by_ip = by_ip.inspect(set_timeouts).unwrap();
    assert_eq!(read_to_string(by_ip).unwrap(), "hello");

    alpha.daemon.signal(Signal::SIGCONT);
    let client = beta.client();
    let server = client.resolve(&alpha.address).unwrap().port(PORT);
    let mut by_ipx = None;
    eventually("the node has the listener", || {
        by_ipx = client.connect(server).ok();
        by_ipx.is_some()
    });
    let by_ipx = by_ipx.inspect(set_timeouts).unwrap();
    assert_eq!(read_to_string(by_ipx).unwrap(), "hello");
}

#[test]
fn a_wildcard_udp_socket_serves_ip_meanwhile_and_ipx_afterwards() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let _server = call_while_stopped(&alpha, &beta, "bind");
    let by_ip = alpha.host.enter(|| UdpSocket::bind("127.0.0.1:0").unwrap());
    by_ip.set_read_timeout(Some(TIMEOUT)).unwrap();
    by_ip.send_to(b"?", ("127.0.0.1", PORT)).unwrap();
    let mut answer = [0; 5];
    by_ip.recv(&mut answer).unwrap();
    assert_eq!(&answer, b"hello");

    alpha.daemon.signal(Signal::SIGCONT);
    let client = beta.client();
    let server = client.resolve(&alpha.address).unwrap().port(PORT);
    let by_ipx = client.bind(Scope::Unspec.port(0)).unwrap();
    let between_tries = Duration::from_millis(100);
    by_ipx.set_read_timeout(Some(between_tries)).unwrap();
    let mut answer = [0; 5];
    eventually("the node has the socket", || {
        by_ipx.send_to(b"?", server).unwrap();
        by_ipx.recv_from(&mut answer).is_ok()
    });
    assert_eq!(&answer, b"hello");
}

#[test]
fn a_non_blocking_connect_returns_meanwhile_and_completes_afterwards() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(PORT);
    let client = call_while_stopped(&alpha, &beta, "connect");
    alpha.daemon.signal(Signal::SIGCONT);
    let mut said = [0; 5];
    accept(&listener).read_exact(&mut said).unwrap();
    assert_eq!(&said, b"hello");
    client.succeeds();
}

#[test]
fn each_datagram_goes_to_the_peer_that_its_socket_had_at_the_time() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let peers = [5001, 5002].map(|port| beta.client().bind(Scope::Unspec.port(port)).unwrap());
    let script = include_str!("programs/reconnect_udp.py");
    let mut python = alpha.run(&["python3", "-c", script, &beta.name()]);
    let mut program = python.start_with(Stdio::piped()).wait_for("started");
    alpha.daemon.signal(Signal::SIGSTOP);
    waitid(Id::Pid(alpha.daemon.id()), WaitPidFlag::WSTOPPED).unwrap();
    drop(program.stdin());
    let _program = program.wait_for("sent");
    alpha.daemon.signal(Signal::SIGCONT);
    for (peer, expected) in peers.iter().zip(*b"12") {
        let mut datagram = [0];
        peer.set_read_timeout(Some(TIMEOUT)).unwrap();
        peer.recv_from(&mut datagram).unwrap();
        assert_eq!(datagram, [expected]);
    }
}
