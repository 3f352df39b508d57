//! Faults that a long-running daemon meets: no descriptors, full disks, damaged files, suspension
//! and clock jumps. The daemon must log each one, and keep its connections.

use std::fs;
use std::io::{self, Read, Write};
use std::path::PathBuf;

use ipxsock::{Scope, TcpStream};
use ipxtests::{Lan, Node, Process, Run, accept, eventually, set_timeouts, test_data};
use nix::sys::signal::Signal;

/// Both ends of a connection that is opened before the fault, and must survive it.
struct Connection([TcpStream; 2]);

impl Connection {
    fn between(alpha: &Node, beta: &Node) -> Self {
        let listener = beta.client().listen(Scope::Unspec.port(9)).unwrap();
        Self([connect(alpha, beta, 9).unwrap(), accept(&listener)])
    }

    #[track_caller]
    fn assert_carries_data(&self) {
        self.assert_carries_data_across(|| ());
    }

    /// Sends a megabyte in each direction, and calls `fault` while most of it is still unread.
    #[track_caller]
    fn assert_carries_data_across(&self, fault: impl FnOnce()) {
        let data = &test_data(1 << 20);
        std::thread::scope(|scope| {
            for mut end in &self.0 {
                scope.spawn(move || end.write_all(data).unwrap());
            }
            let expect = |part: &[u8]| {
                for mut end in &self.0 {
                    let mut received = vec![0; part.len()];
                    end.read_exact(&mut received).unwrap();
                    assert!(received == part);
                }
            };
            expect(&data[..1000]);
            fault();
            expect(&data[1000..]);
        });
    }
}

fn connect(from: &Node, to: &Node, port: u16) -> io::Result<TcpStream> {
    let client = from.client();
    let server = client.resolve(&to.address)?.port(port);
    client.connect(server).inspect(set_timeouts)
}

#[track_caller]
fn wait_for_log(node: &Node, text: &str) {
    eventually(&format!("the daemon logs {text:?}"), || {
        // An idle daemon sleeps and would not notice the fault, so wake it with a request.
        node.status();
        node.daemon.stderr().contains(text)
    });
}

/// Starts an IPv4-only server that sends each client its stand-in, which is the IPv4 address that
/// represents the client's node. Every such address starts with `198.1`.
fn address_server(node: &Node) -> Process {
    let script = include_str!("programs/address_server.py");
    node.run(&["python3", "-c", script])
        .start()
        .wait_for("serving")
}

/// The stand-in of `from`, as the `address_server` on `to` reports it.
fn reported_address(from: &Node, to: &Node) -> io::Result<String> {
    io::read_to_string(connect(from, to, 7)?)
}

/// Mounts a small tmpfs at `name`. It is visible only in the daemons' namespace.
fn small_disk(lan: &Lan, name: &str) -> PathBuf {
    let path = lan.path(name);
    let script = format!(
        "mkdir {0}; mount -t tmpfs -o size=256k none {0}",
        path.display()
    );
    lan.host.shell(&script).succeeds();
    path
}

fn stop(node: Node) {
    node.daemon.signal(Signal::SIGTERM);
    node.daemon.succeeds();
}

#[test]
fn out_of_descriptors_the_daemon_still_answers_and_new_connections_wait() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let (connection, _server) = (Connection::between(&alpha, &beta), address_server(&beta));
    let limit_descriptors = |count: u32| {
        let script = format!("prlimit --pid {} --nofile={count}:", beta.daemon.id());
        beta.host.shell(&script).succeeds();
    };
    limit_descriptors(64);

    let client = beta.client();
    let sockets: Vec<_> = (0..64)
        .map(|_| client.bind(Scope::Unspec.port(0)))
        .collect();
    let refusal = sockets[63].as_ref().err().unwrap().to_string();
    assert!(refusal.contains("out of descriptors") && refusal.contains("prlimit"));
    wait_for_log(&beta, "out of descriptors");

    let clients: Vec<_> = (0..64)
        .map(|_| ipxsock::Client::open(&beta.control))
        .collect();
    assert_eq!(clients[63].as_ref().err().unwrap().to_string(), refusal);
    let pending = connect(&alpha, &beta, 7).unwrap();
    client.set_nodelay(&connection.0[1], true).unwrap();
    connection.assert_carries_data();

    limit_descriptors(256);
    assert!(io::read_to_string(pending).unwrap().starts_with("198.1"));
    assert!(client.bind(Scope::Unspec.port(0)).is_ok());
}

#[test]
fn one_peers_connections_leave_descriptors_for_other_peers_and_for_programs() {
    let lan = Lan::default();
    let (server, greedy, other) = (lan.node(1), lan.node(2), lan.node(3));
    let script = format!("prlimit --pid {} --nofile=128:", server.daemon.id());
    server.host.shell(&script).succeeds();
    let listener = server.listen(7);
    listener.set_nonblocking(true).unwrap();
    let mut accepted = Vec::new();
    let mut accept_all = || {
        accepted.extend(std::iter::from_fn(|| listener.accept().ok()));
        accepted.len()
    };

    let _clients = [(); 128].map(|()| connect(&greedy, &server, 7).unwrap());
    eventually("the greedy peer must wait", || {
        accept_all();
        server.daemon.stderr().contains("short of descriptors")
    });
    let share = accept_all();
    assert!((64..96).contains(&share), "{share}");
    assert!(server.daemon.stderr().contains(&greedy.address));

    let _client = connect(&other, &server, 7).unwrap();
    eventually("the other peer is accepted", || accept_all() > share);
    assert!(server.client().bind(Scope::Unspec.port(0)).is_ok());

    // No waiting connection is lost.
    let mut total = accepted.drain(..).count();
    eventually("the rest are accepted", || {
        total += std::iter::from_fn(|| listener.accept().ok()).count();
        total == 129
    });
}

#[test]
fn a_full_disk_ends_the_capture_and_nothing_else() {
    let lan = Lan::default();
    let file = small_disk(&lan, "disk").join("node.pcap");
    let file = file.to_str().unwrap();
    let (alpha, beta) = (lan.node(1), lan.node_with(2, "", &["--pcap", file]));
    let connection = Connection::between(&alpha, &beta);
    connection.assert_carries_data();
    wait_for_log(
        &beta,
        "node.pcap, but the node keeps running: No space left",
    );
    connection.assert_carries_data();
    assert_eq!(beta.daemon.stderr().matches("stopped capturing").count(), 1);
    stop(beta);

    let read = format!("tcpdump -n -c 50 -r - < {file}");
    let frames = lan.host.shell(&read).succeeds();
    assert!(frames.matches("IPX").count() >= 50, "{frames}");
}

#[test]
fn a_full_state_directory_refuses_new_peers_only_once_the_reserved_space_is_used() {
    let lan = Lan::default();
    let filler = small_disk(&lan, "state2").join("filler");
    // A first run creates the state files, and reserves space for 1,000 leases of stand-ins.
    stop(lan.node(2));
    let fill = lan
        .host
        .shell(&format!("cat /dev/zero > {}", filler.display()))
        .start();
    assert!(fill.fails(1).contains("No space left"));

    let (alpha, beta, gamma) = (lan.node(1), lan.node(2), lan.node(3));
    let (connection, _server) = (Connection::between(&alpha, &beta), address_server(&beta));
    let known = reported_address(&alpha, &beta).unwrap();

    let look_ups = include_str!("programs/lease_stand_ins.py");
    let leases = beta.run(&["python3", "-c", look_ups]).succeeds();
    assert!((1000..4999).contains(&leases.parse().unwrap()), "{leases}");
    wait_for_log(&beta, "stand-ins (free some space there");
    // Gamma would need a new lease, and alpha already has one.
    assert!(reported_address(&gamma, &beta).is_err());
    assert_eq!(reported_address(&alpha, &beta).unwrap(), known);
    connection.assert_carries_data();

    // With space available again, the daemon rewrites the whole file, because its last line may be
    // truncated.
    lan.host.command("rm").arg(filler).succeeds();
    assert_ne!(reported_address(&gamma, &beta).unwrap(), known);
}

#[test]
fn a_damaged_state_file_fails_only_the_next_start_and_is_not_overwritten() {
    let lan = Lan::default();
    let link = ["--link", "tap:tap2,network=2a,bridge=br0"];
    let (alpha, mut beta) = (lan.node(1), lan.start(2, lan.daemon(2).args(link)));
    let (connection, _server) = (Connection::between(&alpha, &beta), address_server(&beta));
    let known = reported_address(&alpha, &beta).unwrap();

    let files = ["stand-ins", "identity.toml"].map(|name| {
        let path = lan.path(&format!("state2/{name}"));
        let valid = fs::read(&path).unwrap();
        let damaged = [&valid[..], &test_data(100), b"\n"].concat();
        fs::write(&path, &damaged).unwrap();
        (path, valid, damaged)
    });
    connection.assert_carries_data();
    assert_eq!(reported_address(&alpha, &beta).unwrap(), known);
    beta.daemon.signal(Signal::SIGTERM);
    beta.daemon.succeeds();

    for (path, valid, damaged) in files {
        let message = lan.daemon(2).args(link).start().fails(1);
        let expected = format!("{} is damaged (repair it, or delete it", path.display());
        assert!(message.contains(&expected), "{message}");
        assert_eq!(fs::read(&path).unwrap(), damaged);
        fs::write(&path, valid).unwrap();
    }
    // The server has survived the restarts, and both nodes still have their addresses.
    beta.daemon = lan.daemon(2).args(link).start().wait_for("ready");
    eventually("the server is back", || {
        reported_address(&alpha, &beta).is_ok_and(|stand_in| stand_in == known)
    });
}

#[test]
fn a_suspended_daemon_resumes_its_connections() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let (connection, _server) = (Connection::between(&alpha, &beta), address_server(&beta));
    let client = alpha.client();
    let server = client.resolve(&beta.address).unwrap().port(7);
    connection.assert_carries_data_across(|| {
        beta.daemon.signal(Signal::SIGSTOP);
        let pending = client.start_connect(server).inspect(set_timeouts).unwrap();
        let error = beta.ipx(&["status"]).start().finish().stderr;
        beta.daemon.signal(Signal::SIGCONT);
        assert!(error.contains("is it suspended?"), "{error}");
        pending.set_nonblocking(false).unwrap();
        assert!(io::read_to_string(pending).unwrap().starts_with("198.1"));
    });
    wait_for_log(&beta, "resumed by SIGCONT");
    assert!(alpha.counter("tcpRetransSegs") > 0);
    assert!(!beta.daemon.stderr().contains("wall clock"));
}

#[test]
fn the_sigcont_that_systemd_sends_after_sigterm_logs_no_warning() {
    let lan = Lan::default();
    let daemon = lan.node(1).daemon;
    // Stop the daemon first, so that both signals are pending when it wakes.
    daemon.signal(Signal::SIGSTOP);
    daemon.signal(Signal::SIGTERM);
    daemon.signal(Signal::SIGCONT);
    let log = daemon.finish().stderr;
    assert!(log.contains("stopping") && !log.contains("WARN"), "{log}");
}

#[test]
fn a_jump_of_the_wall_clock_moves_no_timer() {
    let lan = Lan::default();
    // libfaketime adds the offset in this file to the daemon's wall clock.
    let offset = lan.file("offset", "+0");
    // libfaketime leaves files in /dev/shm, so give the namespace its own.
    lan.host.shell("mount -t tmpfs none /dev/shm").succeeds();
    let mut daemon = lan.daemon(2);
    daemon
        .args(["--link", "tap:tap2,network=2a,bridge=br0"])
        .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketime.so.1")
        .env("FAKETIME_TIMESTAMP_FILE", &offset)
        .env("FAKETIME_NO_CACHE", "1")
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let (alpha, beta) = (lan.node(1), lan.start(2, &mut daemon));
    let connection = Connection::between(&alpha, &beta);
    let bridge = |master: &str| {
        lan.host
            .shell(&format!("ip link set tap1 {master}"))
            .succeeds()
    };

    // Cut the link, so that TCP depends on its timers. If they followed the wall clock, a jump
    // forward would time the connection out, and a jump back would stop retransmissions.
    for (new_offset, message) in [("+1d", "forward by 86400 s"), ("-1d", "back by 172800 s")] {
        bridge("nomaster");
        (&connection.0[1]).write_all(b"lost").unwrap();
        fs::rename(lan.file("next", new_offset), &offset).unwrap();
        wait_for_log(&beta, &format!("the wall clock has jumped {message}"));
        let resent = beta.counter("tcpRetransSegs");
        eventually("the daemon retransmits", || {
            beta.counter("tcpRetransSegs") > resent
        });
        bridge("master br0");
        let mut received = [0; 4];
        (&connection.0[0]).read_exact(&mut received).unwrap();
        assert_eq!(&received, b"lost");
    }
    connection.assert_carries_data();
}
