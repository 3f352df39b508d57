//! How connections end when a program or a daemon dies. An interrupted transfer must report an
//! error, and a finished one must deliver all its data.

use std::fs;
use std::io::{ErrorKind, Read, Write};

use ipxsock::TcpStream;
use ipxtests::{Lan, Node, Process, Run, accept, eventually, test_data};
use nix::sys::signal::Signal;

/// Starts curl, and sends it half of a body. The response has no Content-Length, so curl relies on
/// how the connection ends.
fn half_a_download(alpha: &Node, beta: &Node) -> (Process, TcpStream) {
    let listener = beta.listen(80);
    let curl = alpha.run(&["curl", "-sSN", &beta.name()]).start();
    let mut stream = listener.accept().unwrap();
    assert!(stream.read(&mut [0; 1000]).unwrap() > 0);
    stream
        .write_all(b"HTTP/1.0 200 OK\r\n\r\nthe first half")
        .unwrap();
    (curl.wait_for("the first half"), stream)
}

const CURL_RECEIVE_ERROR: i32 = 56;

#[test]
fn a_close_ends_the_download_and_a_stopped_daemon_at_either_end_fails_it() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let (curl, stream) = half_a_download(&alpha, &beta);
    drop(stream);
    curl.succeeds();

    let (curl, mut stream) = half_a_download(&alpha, &beta);
    beta.daemon.signal(Signal::SIGTERM);
    curl.fails(CURL_RECEIVE_ERROR);
    assert_eq!(
        stream.read(&mut [0]).unwrap_err().kind(),
        ErrorKind::NetworkDown
    );

    let gamma = lan.node(3);
    let (curl, _stream) = half_a_download(&alpha, &gamma);
    alpha.daemon.signal(Signal::SIGKILL);
    curl.fails(CURL_RECEIVE_ERROR);
}

#[test]
fn a_read_fails_after_a_write_that_the_daemons_death_cut_short() {
    for write in ["write", "sendfile", "splice"] {
        daemon_dies_during(write);
    }
}

fn daemon_dies_during(write: &str) {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(9);
    let script = include_str!("programs/interrupted_write.py");
    let program = alpha.run(&["python3", "-c", script, write]).start();
    let (mut whole, mut broken) = (accept(&listener), accept(&listener));
    assert_eq!(whole.read_to_end(&mut Vec::new()).unwrap(), 100_000);
    drop(whole);
    broken.read_exact(&mut [0]).unwrap();
    alpha.daemon.signal(Signal::SIGKILL);
    let finished = program.finish();
    // The finished connection gave end-of-file, the write was cut short, and the next read failed.
    assert_eq!(String::from_utf8(finished.stdout).unwrap(), "b''\nTrue\n");
    assert!(finished.stderr.contains("ConnectionResetError"));
}

#[test]
fn ipx_cat_reports_a_reset() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(9);
    let cat = alpha
        .ipx(&["cat", &beta.address, "9"])
        .start_with_input(b"left unread");
    // Closing the connection with data unread resets it.
    listener.accept().unwrap().read_exact(&mut [0]).unwrap();
    assert!(cat.fails(1).contains("the transfer is incomplete"));
}

#[test]
fn ipx_cat_does_not_succeed_before_its_data_has_arrived_though_the_peer_has_finished() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(9);
    let mut cat = alpha
        .ipx(&["cat", &beta.address, "9"])
        .start_with(std::process::Stdio::piped());
    let stream = accept(&listener);
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    let sockets = || alpha.ipx(&["sockets", "--json"]).succeeds();
    eventually("the peer has finished", || sockets().contains("CLOSE-WAIT"));
    beta.daemon.signal(Signal::SIGKILL);
    beta.daemon.finish();

    cat.stdin().write_all(b"lost").unwrap();
    eventually("the data is queued", || {
        sockets().contains(r#""send_queue": 4"#)
    });
    // The new daemon does not know the connection, so it answers the retransmission with a reset.
    let _successor = lan.node(2);
    assert!(cat.fails(1).contains("the transfer is incomplete"));
}

#[test]
fn ipx_cat_resets_when_it_cannot_read_its_input() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let receiver = beta.ipx(&["cat", "-lv", "9"]).start().wait_for("listening");
    let directory = fs::File::open("/").unwrap();
    assert!(
        alpha
            .ipx(&["cat", &beta.address, "9"])
            .start_with(directory)
            .fails(1)
            .contains("cannot read stdin")
    );
    assert!(receiver.fails(1).contains("the transfer is incomplete"));
}

#[test]
fn what_a_program_writes_just_before_it_exits_reaches_a_reader_that_starts_later() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(9);
    let data = test_data(400_000);
    alpha
        .run(&["socat", "-u", "-t0", "-", &format!("TCP:{}:9", beta.name())])
        .start_with_input(&data)
        .succeeds();

    let mut received = Vec::new();
    listener
        .accept()
        .unwrap()
        .read_to_end(&mut received)
        .unwrap();
    assert!(received == data);
}

#[test]
fn a_killed_programs_port_is_free_at_once() {
    let lan = Lan::default();
    let node = lan.node(1);
    let has_port = || node.ipx(&["sockets"]).succeeds().contains(":9 ");
    for _ in 0..5 {
        // Each server is killed when it is dropped, and the next one binds without waiting.
        for (address, bound) in [
            ("TCP-LISTEN:9", "listening on"),
            ("UDP-RECV:9", "starting data transfer loop"),
        ] {
            for _ in 0..2 {
                let mut socat = node.run(&["socat", "-dd", "-u", address, "-"]);
                let server = socat.start().wait_for(bound);
                eventually("the node has the port", has_port);
                assert!(server.is_running(), "{}", server.stderr());
            }
        }
    }
    eventually("the node and the kernel have released the port", || {
        !has_port() && node.host.shell("ss -Htuln").succeeds().is_empty()
    });
}

#[test]
fn a_server_keeps_its_ip_clients_when_the_daemon_dies_and_a_client_finds_the_next_daemon() {
    let lan = Lan::default();
    let alpha = lan.node(1);
    let mut server = alpha.run(&["python3", "-u", "-m", "http.server", "--directory"]);
    let _server = server
        .arg(lan.file("www/page", "hello").with_file_name(""))
        .start()
        .wait_for("Serving HTTP");
    let client = include_str!("programs/late_client.py");
    let mut client = alpha
        .run(&["python3", "-c", client])
        .start_with(std::process::Stdio::piped())
        .wait_for("started");

    alpha.daemon.signal(Signal::SIGKILL);
    alpha.daemon.finish();
    let fetch = "curl -sSf --retry 100 --retry-delay 1 --retry-all-errors 127.0.0.1:8000/page";
    assert_eq!(alpha.host.shell(fetch).succeeds(), "hello");

    let (_alpha, beta) = (lan.node(1), lan.node(2));
    let _listener = beta
        .ipx(&["cat", "-lv", "9"])
        .start_with_input(b"again")
        .wait_for("listening");
    drop(client.stdin());
    assert_eq!(client.succeeds(), b"started\nagain\n");
}

#[test]
fn a_server_with_no_keeper_gets_the_next_daemons_clients() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    // The test removes these variables to cut the server off from its keeper, the process that
    // would restore its sockets after a restart. First check that they exist.
    alpha
        .run(&["printenv", "IPX_KEEPER", "IPX_SESSION"])
        .succeeds();
    let script = include_str!("programs/polling_server.py");
    let server = alpha
        .run(&[
            "env",
            "-u",
            "IPX_KEEPER",
            "-u",
            "IPX_SESSION",
            "python3",
            "-c",
            script,
        ])
        .start()
        .wait_for("listening");
    alpha.daemon.signal(Signal::SIGKILL);
    alpha.daemon.finish();
    let alpha = lan.node(1);
    eventually("the listener is on the node again", || {
        alpha.ipx(&["sockets"]).succeeds().contains("LISTEN")
    });
    let mut client = beta.ipx(&["cat", &alpha.address, "9"]);
    client.start().finish();
    // The client's address is beta's stand-in.
    assert_eq!(server.succeeds(), b"listening\n198.19.145.140\n");
}

#[test]
fn the_daemons_death_does_not_change_when_a_wait_times_out() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/wait_through_outage.py");
    // A keeper would keep the listeners' pairs open, and the waits would not notice the death.
    let mut python = node.run(&["env", "-u", "IPX_KEEPER", "-u", "IPX_SESSION", "python3"]);
    let waiter = python.args(["-c", script]).start().wait_for("waiting");
    node.daemon.signal(Signal::SIGKILL);
    assert_eq!(String::from_utf8(waiter.succeeds()).unwrap(), "waiting\n");
}

#[test]
fn connections_leave_no_descriptor_behind_and_wait_out_a_shortage() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let descriptors = |node: &Node| {
        fs::read_dir(format!("/proc/{}/fd", node.daemon.id()))
            .unwrap()
            .count()
    };
    let (client, listener) = (alpha.client(), beta.listen(9));
    let before = [descriptors(&alpha), descriptors(&beta)];
    beta.host
        .shell(&format!(
            "prlimit --pid {} --nofile=40:40",
            beta.daemon.id()
        ))
        .succeeds();

    let server = client.resolve(&beta.address).unwrap().port(9);
    let mut clients: Vec<_> = (0..100).map(|_| client.connect(server).unwrap()).collect();
    eventually("the daemon has run out", || {
        beta.daemon
            .stderr()
            .contains("incoming connections must wait")
    });
    for mut client in clients.drain(..) {
        listener.accept().unwrap().write_all(b"served").unwrap();
        assert_eq!(std::io::read_to_string(&mut client).unwrap(), "served");
    }
    eventually("all are closed", || {
        descriptors(&alpha) <= before[0] && descriptors(&beta) <= before[1]
    });
}
