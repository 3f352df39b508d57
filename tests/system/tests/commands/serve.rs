//! `ipx serve`, which runs echo (port 7), discard (9), daytime (13) and chargen (19).

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;

use ipxsock::{Endpoint, Host, Scope, TcpStream, UdpSocket};
use ipxtests::{Lan, Node, Process, Run, eventually, set_timeouts, test_data};
use nix::sys::signal::Signal;

/// The first two lines of the pattern that RFC 864 suggests.
const CHARGEN: &str = concat!(
    r##" !"#$%&'()*+,-./0123456789:;<=>?@ABCDEFGHIJKLMNOPQRSTUVWXYZ[\]^_`abcdefg"##,
    "\r\n",
    r##"!"#$%&'()*+,-./0123456789:;<=>?@ABCDEFGHIJKLMNOPQRSTUVWXYZ[\]^_`abcdefgh"##,
    "\r\n",
);

pub fn serve(node: &Node) -> Process {
    node.ipx(&["serve"]).start().wait_for("serving")
}

fn endpoint(address: &str, port: u16) -> Endpoint {
    Host::Ipx(address.parse().unwrap()).port(port)
}

fn connect(from: &Node, to: &Node, port: u16) -> TcpStream {
    let stream = from.client().connect(endpoint(&to.address, port)).unwrap();
    set_timeouts(&stream);
    stream
}

fn bind(node: &Node, port: u16) -> UdpSocket {
    let socket = node.client().bind(Scope::Unspec.port(port)).unwrap();
    set_timeouts(&socket);
    socket
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; UdpSocket::MAX_DATA];
    let (len, _) = socket.recv_from(&mut buffer).unwrap();
    buffer[..len].to_vec()
}

/// Requires that `line` is a time which `date` understands, in this century.
fn assert_is_time(lan: &Lan, line: &[u8]) {
    let time = std::str::from_utf8(line)
        .unwrap()
        .strip_suffix("\r\n")
        .unwrap();
    assert_eq!(
        lan.host
            .command("date")
            .args(["+%C", "-d", time])
            .succeeds(),
        "20\n"
    );
}

#[test]
fn the_four_services_work_on_tcp() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let server = serve(&beta);
    let data = test_data(300_000);
    let cat = |port| {
        alpha
            .ipx(&["cat", &beta.address, port])
            .start_with_input(&data)
            .succeeds()
    };
    assert!(cat("7") == data);
    assert_eq!(cat("9"), b"");
    assert_is_time(&lan, &cat("13"));

    // Chargen must read what the client sends, and go on after the client's FIN.
    let (mut stream, mut text) = (connect(&alpha, &beta, 19), vec![0; 2000 * 74]);
    stream.write_all(&data).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    stream.read_exact(&mut text).unwrap();
    assert!(
        // A line has 74 bytes, and the pattern repeats after 95 lines.
        text.starts_with(CHARGEN.as_bytes()) && text[95 * 74..].starts_with(CHARGEN.as_bytes())
    );

    assert!(
        beta.ipx(&["serve"])
            .start()
            .fails(1)
            .contains("cannot serve TCP port 7")
    );
    server.signal(Signal::SIGINT);
    server.succeeds();
}

#[test]
fn udp_answers_neither_a_broadcast_nor_another_service() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let server = serve(&beta);
    let (client, service) = (bind(&alpha, 0), bind(&alpha, 19));
    // Before each real request, send three datagrams that must get no answer: one from the port of
    // another service, one broadcast, and one for discard.
    let ask = |port, data: &[u8]| {
        service
            .send_to(b"loop", endpoint(&beta.address, port))
            .unwrap();
        client
            .send_to(b"everyone", endpoint("2a.ffffffffffff", port))
            .unwrap();
        client
            .send_to(b"discard", endpoint(&beta.address, 9))
            .unwrap();
        client.send_to(data, endpoint(&beta.address, port)).unwrap();
        receive(&client)
    };
    let largest = test_data(UdpSocket::MAX_DATA);
    assert!(ask(7, &largest) == largest);
    assert_is_time(&lan, &ask(13, b""));
    let text = ask(19, b"");
    assert!(text.starts_with(CHARGEN.as_bytes()) && text.len() <= 512);
    // Each service has handled its datagrams in order, so any other answer has been sent by now.
    assert_eq!(beta.counter("udpOutDatagrams"), 3);

    drop(beta);
    let said = server.fails(1);
    assert!(said.contains("the daemon has stopped"));
    assert_eq!(said.matches("ignores a datagram").count(), 3, "{said}");
}

#[test]
fn a_host_at_its_limit_of_connections_is_reset_and_others_are_served() {
    let lan = Lan::default();
    let (alpha, beta, gamma) = (lan.node(1), lan.node(2), lan.node(3));
    let _server = serve(&beta);
    let echo = |from: &Node| {
        let mut stream = from.client().connect(endpoint(&beta.address, 7))?;
        set_timeouts(&stream);
        stream.write_all(b"x")?;
        stream.read_exact(&mut [0]).map(|()| stream)
    };
    let mut open = Vec::from_iter((0..64).map(|_| echo(&alpha).unwrap()));
    let refusal = echo(&alpha).unwrap_err().kind();
    assert!(
        [ErrorKind::ConnectionReset, ErrorKind::BrokenPipe].contains(&refusal),
        "{refusal}"
    );
    echo(&gamma).unwrap();
    open.pop();
    eventually("alpha is served again", || echo(&alpha).is_ok());
}
