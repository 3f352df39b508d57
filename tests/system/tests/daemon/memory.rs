//! TCP's memory, when readers stall.

use std::io::{Read, Write};

use ipxsock::{TcpListener, TcpStream};
use ipxtests::{Lan, Node, eventually, test_data};

const PORT: u16 = 80;

/// A server's node, with 8 MiB for TCP, and a listener on it.
struct Server {
    node: Node,
    listener: TcpListener,
}

impl Server {
    fn start(lan: &Lan) -> Self {
        let node = lan.node_with(1, "", &["--tcp-memory", "8MiB"]);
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
fn short_memory_costs_the_peer_with_many_stalled_connections_and_no_other() {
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
