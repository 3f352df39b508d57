//! `ipx forward`, from IP onto IPX at one node and back onto IP at the other.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};

use ipxtests::{Lan, Node, Process, Run, TIMEOUT, test_data};
use nix::sys::signal::Signal;

/// Starts two forwarders, so that alpha's loopback port 1000 leads over IPX to beta's loopback port
/// 3000.
fn tunnel(alpha: &Node, beta: &Node, flags: &[&str]) -> [Process; 2] {
    [
        (alpha, ["localhost:1000", "2a.020000000002.ipx:2000"]),
        (beta, ["ipx:2000", "127.0.0.1:3000"]),
    ]
    .map(|(node, places)| {
        node.ipx(&["forward"])
            .args(flags)
            .args(places)
            .start()
            .wait_for("forwarding")
    })
}

fn connect(alpha: &Node) -> TcpStream {
    let stream = alpha
        .host
        .enter(|| TcpStream::connect("127.0.0.1:1000"))
        .unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream
}

fn is_reset(mut stream: TcpStream) -> bool {
    stream
        .read_to_end(&mut Vec::new())
        .is_err_and(|error| error.kind() == ErrorKind::ConnectionReset)
}

#[test]
fn tcp_passes_on_data_and_half_close() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let _forwards = tunnel(&alpha, &beta, &[]);
    let listener = beta
        .host
        .enter(|| TcpListener::bind("127.0.0.1:3000"))
        .unwrap();
    let echo_at_the_end = std::thread::spawn(move || {
        let (mut server, mut request) = (listener.accept().unwrap().0, Vec::new());
        server
            .read_to_end(&mut request)
            .and_then(|_| server.write_all(&request))
            .unwrap();
    });
    let (mut client, data, mut answer) = (connect(&alpha), test_data(10_000_000), Vec::new());
    client
        .write_all(&data)
        .and_then(|()| client.shutdown(Shutdown::Write))
        .unwrap();
    client.read_to_end(&mut answer).unwrap();
    assert!(answer == data);
    echo_at_the_end.join().unwrap();
}

#[test]
fn a_refusal_a_reset_and_a_killed_forward_all_reach_the_client_as_a_reset() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let [_near, far] = tunnel(&alpha, &beta, &[]);
    // Nothing listens on port 3000 yet.
    assert!(is_reset(connect(&alpha)));

    let listener = beta
        .host
        .enter(|| TcpListener::bind("127.0.0.1:3000"))
        .unwrap();
    let open = || {
        let mut client = connect(&alpha);
        client.write_all(b"half read").unwrap();
        let (mut server, _) = listener.accept().unwrap();
        server.read_exact(&mut [0]).unwrap();
        (client, server)
    };
    let (client, server) = open();
    // A close with unread data sends a reset.
    drop(server);
    assert!(is_reset(client));

    let (client, server) = open();
    far.signal(Signal::SIGKILL);
    assert!(is_reset(client) && is_reset(server));
}

#[test]
fn udp_replies_reach_the_right_client() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let _forwards = tunnel(&alpha, &beta, &["-u"]);
    let bind = |node: &Node, address| {
        let socket = node.host.enter(move || UdpSocket::bind(address)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket
    };
    let (server, mut buffer) = (bind(&beta, "127.0.0.1:3000"), [0; 65_536]);
    let peers = [0, 20_000].map(|len| (bind(&alpha, "127.0.0.1:0"), test_data(len)));
    for (peer, data) in &peers {
        peer.send_to(data, "127.0.0.1:1000").unwrap();
    }
    for _ in &peers {
        let (len, sender) = server.recv_from(&mut buffer).unwrap();
        server.send_to(&buffer[..len], sender).unwrap();
    }
    for (peer, data) in &peers {
        let len = peer.recv(&mut buffer).unwrap();
        assert!(buffer[..len] == data[..]);
    }
}

#[test]
fn a_forward_cannot_listen_on_another_node_or_without_a_host() {
    let lan = Lan::default();
    let node = lan.node(1);
    let said = node
        .ipx(&["forward", "2a.020000000002.ipx:80", "localhost:80"])
        .start()
        .fails(1);
    assert!(said.contains("FROM must be"), "{said}");
    assert!(
        node.ipx(&["forward", "8080", "ipx:80"])
            .start()
            .fails(2)
            .contains("HOST:PORT")
    );
}
