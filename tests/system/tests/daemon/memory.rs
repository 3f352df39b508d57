//! The memory that TCP connections and group members' datagrams use when readers stall.
//!
//! Data waits either in the stack's buffers (`tcpCurrBufferBytes`), or in a *pair*: the Unix socket
//! pair between a program and the daemon (`tcpCurrPairBytes`). Memory is *short* when the sum
//! exceeds three quarters of `--tcp-memory`, and the daemon then resets stalled connections.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::process::Stdio;

use ipxcontrol::{ControlConnection, Request, SocketMetadata, SocketOption};
use ipxsock::{Scope, TcpListener, TcpStream};
use ipxtests::{Lan, Node, Run, TIMEOUT, eventually, python_as, test_data};
use nix::libc;

const PORT: u16 = 80;

/// A server's node, and a listener on it.
struct Server {
    node: Node,
    listener: TcpListener,
}

impl Server {
    /// Starts a server with 8 MiB for TCP, so its memory is short above 6 MiB.
    fn start(lan: &Lan) -> Self {
        Self::on(lan.node_with(1, "", &["--tcp-memory", "8MiB"]))
    }

    fn on(node: Node) -> Self {
        let listener = node.listen(PORT);
        Self { node, listener }
    }

    /// Connects a client, and returns its socket and the server's.
    fn connect(&self, from: &Node) -> [TcpStream; 2] {
        let client = from.client();
        let server = client.resolve(&self.node.name()).unwrap();
        let near = client.connect(server.port(PORT)).unwrap();
        [near, self.listener.accept().unwrap()]
    }

    /// Connects a client that does not read, and writes to it until data waits in the server's pair.
    fn stall(&self, from: &Node) -> [TcpStream; 2] {
        let [client, mut server] = self.connect(from);
        server.set_nonblocking(true).unwrap();
        let mut written = 0;
        eventually("the buffers fill", || {
            written += server.write(&[0; 1 << 20]).unwrap_or(0);
            written > 600_000
        });
        [client, server]
    }
}

#[test]
fn a_stalled_client_holds_little_in_the_stack_and_its_pairs_are_counted() {
    let lan = Lan::default();
    let (server, clients) = (Server::start(&lan), lan.node(2));
    let stalled: Vec<_> = (0..10).map(|_| server.stall(&clients)).collect();
    eventually("the server keeps 4 KiB for each", || {
        server.node.counter("tcpCurrBufferBytes") == 10 * 4096
    });
    assert!(server.node.counter("tcpCurrPairBytes") > 10 * 200_000);
    assert!(clients.counter("tcpCurrPairBytes") > 10 * 100_000);
    assert!(clients.counter("tcpCurrBufferBytes") <= 10 * (128 << 10));

    drop(stalled);
    eventually("all memory is released", || {
        server.node.counter("tcpCurrPairBytes") + clients.counter("tcpCurrPairBytes") == 0
    });
}

#[test]
fn short_memory_resets_only_the_peer_with_many_stalled_connections() {
    let lan = Lan::default();
    let (server, greedy, other) = (Server::start(&lan), lan.node(2), lan.node(3));
    let paused = server.stall(&other);
    // Together these would hold more than the limit, so some are accepted only after others are reset.
    let stalled: Vec<_> = (0..45).map(|_| server.stall(&greedy)).collect();
    eventually("memory is no longer short", || {
        server.node.counter("tcpCurrPairBytes") <= 6 << 20
    });
    assert!(server.node.daemon.stderr().contains("raise --tcp-memory"));
    let has_failed = |[_, server]: &[TcpStream; 2]| server.take_error().unwrap().is_some();
    eventually("the program is told of a reset", || {
        stalled.iter().any(has_failed)
    });
    assert!(server.node.counter("tcpStalledResets") < 45);
    assert!(!has_failed(&paused));

    let (data, [mut reader, mut writer]) = (test_data(2_000_000), server.connect(&other));
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || writer.write_all(data).unwrap());
        reader.read_to_end(&mut received).unwrap();
    });
    assert!(received == data);
}

/// The bytes that a node's TCP holds.
fn memory(node: &Node) -> u64 {
    node.counter("tcpCurrBufferBytes") + node.counter("tcpCurrPairBytes")
}

#[test]
fn connections_that_no_program_holds_are_reset_too() {
    let lan = Lan::default();
    let (server, greedy) = (Server::start(&lan), lan.node(2));
    let client = greedy.client();
    let address = client.resolve(&server.node.name()).unwrap().port(PORT);
    let connect = |_| client.connect(address).unwrap();
    // These fill the listener's pair, so that later connections stay in the stack's backlog.
    let _idle: Vec<_> = (0..50).map(connect).collect();
    let mut waiting: Vec<_> = (0..100).map(connect).collect();
    for connection in &mut waiting {
        connection.write_all(&[0; 128 << 10]).unwrap();
    }
    eventually("the backlog gives up its memory", || {
        server.node.counter("tcpStalledResets") > 0 && memory(&server.node) <= 6 << 20
    });
    let has_failed = |connection: &TcpStream| connection.take_error().unwrap().is_some();
    eventually("the peer is told", || waiting.iter().any(has_failed));
}

#[test]
fn a_pair_counts_as_its_real_size_whatever_its_program_asks_for() {
    let lan = Lan::default();
    let (server, node) = (Server::start(&lan), lan.node(2));
    let [mut reader, mut writer] = server.connect(&node);
    // The C library would cap the size itself, so ask the daemon directly.
    let request = Request::Set {
        socket: SocketMetadata::of(reader.as_fd()).unwrap().key,
        option: SocketOption {
            level: libc::SOL_SOCKET,
            name: libc::SO_RCVBUF,
            value: i32::MAX,
        },
    };
    let control = ControlConnection::open(&node.control).unwrap();
    ipxcontrol::call(control.socket.as_fd(), &request).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| writer.write_all(&vec![0; 10 << 20]).unwrap());
        reader.read_exact(&mut vec![0; 10 << 20]).unwrap();
    });
    writer.set_nonblocking(true).unwrap();
    eventually("the reader's pair fills", || {
        while writer.write(&[0; 1 << 20]).is_ok() {}
        node.counter("tcpCurrPairBytes") > 0 && node.counter("tcpCurrBufferBytes") > 0
    });
    // Linux limits a Unix socket's buffer to twice this setting.
    let largest = std::fs::read_to_string("/proc/sys/net/core/wmem_max").unwrap();
    assert!(node.counter("tcpCurrPairBytes") <= 2 * largest.trim().parse::<u64>().unwrap());
}

#[test]
fn a_member_whose_open_connections_fill_up_is_held_to_a_quarter() {
    let lan = Lan::default();
    let node = lan.node_with(1, "", &["--group", "nogroup", "--tcp-memory", "32MiB"]);
    let (server, peer) = (Server::on(node), lan.node(2));
    let (_never_accepts, [_paused, sender]) = (peer.listen(PORT), server.stall(&peer));

    // Once they are full, the group member's connections hold more than a quarter of the memory,
    // but less than the three quarters at which the whole node is short.
    let script = include_str!("programs/fill_open_connections.py");
    let mut member = python_as(&lan, &server.node, 2001, script);
    let _member = member.start_with(Stdio::piped()).wait_for("Error");
    eventually("the member is back within the limit", || {
        memory(&server.node) < 9 << 20
    });
    assert!((1..40).contains(&server.node.counter("tcpStalledResets")));
    assert!(sender.take_error().unwrap().is_none());
    let log = server.node.daemon.stderr();
    assert!(log.contains("a group member holds") && !log.contains("is short"));
}

#[test]
fn a_members_unread_datagrams_count_until_they_are_read() {
    let lan = Lan::default();
    let node = lan.node_with(1, "", &["--group", "nogroup", "--tcp-memory", "8MiB"]);
    let peer = Server::on(lan.node(2));
    let script = include_str!("programs/unread_datagrams.py");
    let mut member = python_as(&lan, &node, 2001, script);
    let mut member = member.start_with(Stdio::piped()).wait_for("bound");
    let client = peer.node.client();
    let host = client.resolve(&node.name()).unwrap();
    let socket = client.bind(Scope::Unspec.port(0)).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();

    // Each socket's own buffer has room for its 200 KB, but the member may hold only 2 MiB.
    for (sockets, port) in (1..=20).zip(2000..) {
        for _ in 0..10 {
            socket.send_to(&[1; 20_000], host.port(port)).unwrap();
        }
        eventually("they have arrived", || {
            node.counter("ipxfReasmOKs") == sockets * 10
        });
    }
    let dropped = node.counter("udpRcvbufErrors");
    assert!((70..130).contains(&dropped), "{dropped}");

    // A socket with nothing unread still receives.
    socket.send_to(b"hello", host.port(3000)).unwrap();
    assert_eq!(socket.recv_from(&mut [0; 100]).unwrap().0, 5);
    drop(member.stdin());
    member.succeeds();
}

#[test]
fn a_members_unsent_datagrams_count_too() {
    let lan = Lan::default();
    // A slow interface with a long queue makes senders wait, whereas a link's `rate=` drops.
    let slow_interface = "ip link add eth0 up type veth peer eth1
        ip link set eth1 up
        tc qdisc add dev eth0 root tbf rate 64kbit burst 4k limit 100m";
    lan.host.shell(slow_interface).succeeds();
    let flags = "--link ether:eth0,network=2a --group nogroup --tcp-memory 8MiB";
    let node = lan.start(1, lan.daemon(1).args(flags.split(' ')));
    let script = include_str!("programs/unsent_datagrams.py");
    let output = python_as(&lan, &node, 2001, script).succeeds();
    let (sockets, error) = output.split_once(' ').unwrap();
    assert_eq!(error, "ENOBUFS\n");
    // The member may hold 2 MiB, and each socket holds at least 100 KB.
    assert!((2..=21).contains(&sockets.parse().unwrap()), "{sockets}");
    // The limit is the member's alone.
    assert!(node.client().bind(Scope::Unspec.port(0)).is_ok());
}
