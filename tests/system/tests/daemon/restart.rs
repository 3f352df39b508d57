//! Servers keep serving IP while the daemon is down, and serve IPX again once it has restarted.

use std::io::{Read, Write};
use std::process::Stdio;
use std::time::Duration;

use ipxsock::Scope;
use ipxtests::{Lan, Namespace, Node, Process, Run, accept, built, eventually};
use nix::sys::signal::Signal;

/// Stops the daemon, and returns the namespace in which its programs are still running.
fn stop(node: Node, signal: Signal) -> Namespace {
    node.daemon.signal(signal);
    node.daemon.finish();
    node.host
}

/// Downloads `url`, retrying until its server is reachable again.
fn fetch(client: &Node, url: &str) -> String {
    let retry = [
        "--retry",
        "100",
        "--retry-delay",
        "1",
        "--retry-connrefused",
    ];
    client
        .run(&[&["curl", "-sSf", url], &retry[..]].concat())
        .succeeds()
}

/// The process id of the namespace's only keeper. `ipx run` starts a keeper beside each program, to
/// restore the program's sockets after a restart of the daemon.
fn only_keeper(host: &Namespace) -> String {
    eventually("there is one keeper", || host.keepers().len() == 1);
    host.keepers()[0].to_string()
}

/// Checks that no process in the namespace is busy-looping. Even on a loaded machine, such a
/// process would use more than one clock tick in half a second.
fn assert_idle(host: &Namespace) {
    assert!(!host.processes().is_empty(), "no process to measure");
    // Fields 13 and 14, counted from 0, are the user time and the system time.
    let ticks = || -> u64 {
        host.processes()
            .iter()
            .flat_map(|stat| &stat[13..15])
            .map(|ticks| ticks.parse::<u64>().unwrap())
            .sum()
    };
    eventually("nothing spins", || {
        let before = ticks();
        std::thread::sleep(Duration::from_millis(500));
        ticks() <= before + 1
    });
}

#[test]
fn nginx_workers_serve_ip_while_the_daemon_is_away_and_ipx_once_it_is_back() {
    let lan = Lan::default();
    let (mut alpha, beta) = (lan.node(1), lan.node(2));
    let configuration = "daemon off; user nobody nogroup; worker_processes 3; pid /run/nginx.pid;
        error_log stderr notice; events {}
        http { access_log off; server { listen 80; listen [::]:80; return 200 $remote_addr; } }";
    let mut nginx = alpha.run(&["nginx", "-e", "stderr", "-c"]);
    let nginx = nginx
        .arg(lan.file("nginx.conf", configuration))
        .start()
        .wait_for("start worker");
    let (host, url) = (alpha.host.clone(), alpha.name());
    let stand_in = fetch(&beta, &url);

    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        stop(alpha, signal);
        assert_idle(&host);
        for _ in 0..10 {
            assert_eq!(
                host.shell("curl -sSf 127.0.0.1 '[::1]'").succeeds(),
                "127.0.0.1::1"
            );
        }
        alpha = lan.node(1);
        for _ in 0..10 {
            assert_eq!(fetch(&beta, &url), stand_in);
        }
        assert_eq!(host.shell("curl -sSf 127.0.0.1").succeeds(), "127.0.0.1");
    }
    assert!(!nginx.stderr().contains("[alert]") && !nginx.stderr().contains("ipx["));
    drop(nginx);
    eventually("the keeper has gone with its program", || {
        host.processes().is_empty()
    });
}

/// A running `remote_control.py`, which evaluates the Python expressions that the test sends it.
struct Python {
    process: Option<Process>,
    input: std::process::ChildStdin,
    lines: usize,
}

impl Python {
    /// Starts the program, and has it evaluate `setup`, which must not fail.
    fn start(node: &Node, setup: &str) -> Self {
        let script = include_str!("programs/remote_control.py");
        let mut process = node
            .run(&["python3", "-c", script])
            .start_with(Stdio::piped());
        let mut python = Self {
            input: process.stdin(),
            process: Some(process),
            lines: 0,
        };
        assert_eq!(python.evaluate(setup), "None");
        python
    }

    fn evaluate(&mut self, expression: &str) -> String {
        writeln!(self.input, "{expression}").unwrap();
        let process = self
            .process
            .take()
            .unwrap()
            .wait_for(&format!("#{}\n", self.lines));
        let output = String::from_utf8(self.process.insert(process).stdout()).unwrap();
        self.lines += 1;
        output.lines().nth_back(1).unwrap().into()
    }
}

fn assert_echoes_over_ip(host: &Namespace, port: u16) {
    let socket = host.enter(|| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    ipxtests::set_timeouts(&socket);
    socket.send_to(b"ping", ("127.0.0.1", port)).unwrap();
    assert_eq!(socket.recv(&mut [0; 9]).unwrap(), 4);
}

fn assert_echoes_over_ipx(client: &Node, server: &Node, port: u16) {
    let client = client.client();
    let socket = client.bind(Scope::Unspec.port(0)).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(100)))
        .unwrap();
    eventually("the server echoes", || {
        socket
            .send_to(b"ping", client.resolve(&server.address).unwrap().port(port))
            .unwrap();
        socket.recv_from(&mut [0; 9]).is_ok_and(|(len, _)| len == 4)
    });
}

fn assert_greets_over_ipx(client: &Node, server: &Node, port: u16) {
    let client = client.client();
    let server = client.resolve(&server.address).unwrap().port(port);
    eventually("the server greets", || {
        client
            .connect(server)
            .and_then(std::io::read_to_string)
            .is_ok_and(|text| text == "hello")
    });
}

#[test]
fn a_jailed_server_keeps_old_sockets_and_opens_new_ones_before_and_after_the_daemon_is_back() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let mut server = Python::start(&alpha, &format!("enter_jail('{}')", beta.name()));
    let host = stop(alpha, Signal::SIGKILL);

    assert_echoes_over_ip(&host, 7);
    assert_eq!(
        server.evaluate("socket.create_connection((peer, 9))"),
        "Network is down"
    );
    assert_eq!(
        server.evaluate("listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 77)"),
        "None"
    );
    assert_eq!(
        server.evaluate("listener.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE)"),
        "77"
    );
    // While the daemon is down, the server opens two more ports.
    let opened = server.evaluate("serve(tcp(7900), greet), serve(udp(7000), echo)");
    assert_eq!(opened, "(None, None)");
    assert_echoes_over_ip(&host, 7000);
    assert_eq!(
        host.shell("socat -u TCP:127.0.0.1:7900 -").succeeds(),
        "hello"
    );
    assert_eq!(
        server.evaluate("[udp(7001).close() for _ in range(20)][-1]"),
        "None"
    );
    assert_idle(&host);

    let alpha = lan.node(1);
    let (listener, receiver) = (
        beta.listen(9),
        beta.client().bind(Scope::Unspec.port(5000)).unwrap(),
    );
    assert_eq!(
        server
            .evaluate("socket.create_connection((peer, 9)).send(b'back'), connected.send(b'udp')"),
        "(4, 3)"
    );
    assert_eq!(std::io::read_to_string(accept(&listener)).unwrap(), "back");
    ipxtests::set_timeouts(&receiver);
    assert_eq!(receiver.recv_from(&mut [0; 9]).unwrap().0, 3);
    for (tcp, udp) in [(79, 7), (7900, 7000)] {
        assert_greets_over_ipx(&beta, &alpha, tcp);
        assert_echoes_over_ipx(&beta, &alpha, udp);
        assert_echoes_over_ip(&host, udp);
    }
}

#[test]
fn a_port_that_was_taken_meanwhile_serves_ip_and_joins_the_node_once_it_is_free() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let server = Python::start(&alpha, "serve(tcp(79), greet)");
    // A shell script that sends the keeper the signal named in its argument.
    let keeper = format!("kill -$0 {}", only_keeper(&alpha.host));
    let host = stop(alpha, Signal::SIGKILL);

    // Suspend the keeper, so that another listener takes the port first on the new daemon.
    host.shell(&keeper).arg("STOP").succeeds();
    let alpha = lan.node(1);
    let port_holder = alpha.listen(79);
    host.shell(&keeper).arg("CONT").succeeds();
    eventually("the daemon says so", || {
        alpha
            .daemon
            .stderr()
            .contains("is not back on the node yet")
    });
    assert_eq!(
        host.shell("socat -u TCP:127.0.0.1:79 -").succeeds(),
        "hello"
    );

    drop(port_holder);
    assert_greets_over_ipx(&beta, &alpha, 79);
    drop(server);
}

#[test]
fn a_background_server_that_inherited_no_descriptors_also_survives_a_restart() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let supervisor = include_str!("programs/supervisor.py");
    // Keep the shell running, because the test kills the whole process group when the shell is
    // reaped.
    let mut shell = alpha
        .host
        .shell(r#""$0" run -- python3 -c "$1"; sleep 600"#);
    let _server = shell
        .arg(built("ipx"))
        .arg(supervisor)
        .env("IPX_CONTROL", &alpha.control)
        .start()
        .wait_for("listening");
    stop(alpha, Signal::SIGKILL);
    assert_greets_over_ipx(&beta, &lan.node(1), 79);
}

#[test]
fn a_keeper_is_not_a_child_of_its_program_and_holds_none_of_its_files() {
    let lan = Lan::default();
    let node = lan.node(1);
    let mut program = Python::start(&node, "None");
    assert_eq!(
        program.evaluate("os.waitpid(-1, os.WNOHANG)"),
        "No child processes"
    );
    let links = node
        .host
        .shell(&format!(
            "cd /proc/{}; readlink cwd fd/*",
            only_keeper(&node.host)
        ))
        .succeeds();
    assert!(
        links
            .lines()
            .all(|link| ["/", "/dev/null"].contains(&link) || link.starts_with("socket:")),
        "{links}"
    );
    // The keeper closes its copy of a socket shortly after the program does. An immediate `bind` to
    // the same port must still succeed.
    assert_eq!(program.evaluate("reopen_port(7, 200)"), "None");
    drop(program);
    eventually("the keeper has exited", || node.host.keepers().is_empty());
}

#[test]
fn a_namespace_sees_resets_when_the_daemon_is_killed_and_gets_its_gateway_back() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let root = lan.file("www/page", "hello").with_file_name("");
    let mut httpd = alpha.ipx(&[
        "run",
        "--publish",
        "80",
        "--",
        "busybox",
        "httpd",
        "-f",
        "-h",
    ]);
    let _httpd = httpd.arg(root).start();
    let url = format!("{}/page", alpha.name());
    assert_eq!(fetch(&beta, &url), "hello");

    let listener = beta.listen(80);
    // Beta by name, and by its IPv6 stand-in.
    let downloads = [&*beta.name(), "[fd49:5058:1791:0:2a:200:0:2]"].map(|host| {
        let curl = alpha
            .ipx(&["run", "--netns", "--", "curl", "-sSN", host])
            .start();
        let mut stream = accept(&listener);
        assert!(stream.read(&mut [0; 1000]).unwrap() > 0);
        stream
            .write_all(b"HTTP/1.0 200 OK\r\n\r\nthe first half")
            .unwrap();
        (curl.wait_for("the first half"), stream)
    });
    stop(alpha, Signal::SIGKILL);
    // curl exits with 56 if it fails to receive.
    for (curl, _stream) in downloads {
        assert!(curl.fails(56).contains("reset"));
    }

    let alpha = lan.node(1);
    assert_eq!(fetch(&beta, &url), "hello");
    stop(alpha, Signal::SIGTERM);
    let _alpha = lan.node(1);
    assert_eq!(fetch(&beta, &url), "hello");
}

/// `ipx forward` from IP to IPX reconnects to the daemon by itself. In the other direction it
/// listens on the node, so it needs `ipx run`, whose keeper restores that listener.
#[test]
fn a_forward_onto_ipx_finds_the_next_daemon_and_one_from_ipx_is_kept_under_ipx_run() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let _server = Python::start(&beta, "serve(tcp(79, '127.0.0.1'), greet)");
    let ipx = built("ipx");
    let _from_ipx = beta
        .run(&[ipx.to_str().unwrap(), "forward", "ipx:80", "127.0.0.1:79"])
        .start()
        .wait_for("forwarding");
    let onto_ipx = alpha
        .ipx(&["forward", "localhost:81", &format!("{}:80", beta.name())])
        .start()
        .wait_for("forwarding");
    let (host, _) = (stop(alpha, Signal::SIGKILL), stop(beta, Signal::SIGKILL));
    let connect = || {
        host.shell("socat -u TCP:127.0.0.1:81 -")
            .start()
            .finish()
            .stdout
    };
    assert_eq!(connect(), b"");
    let _onto_ipx = onto_ipx.wait_for("no daemon is listening");

    let (alpha, beta) = (lan.node(1), lan.node(2));
    assert_greets_over_ipx(&alpha, &beta, 80);
    assert_eq!(connect(), b"hello");
}
