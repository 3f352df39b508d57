//! Kills the daemon during a blocked call. A `connect` must fail. If the call is a write, a later
//! read through a copy of the socket must fail, and not report end-of-file.

use std::io::Read;

use ipxtests::{Lan, Run, accept, eventually};
use nix::sys::signal::Signal;

/// Returns what the read gives. `through` says how the program copies its socket.
fn read_after_the_write(through: &str) -> String {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(5000);
    let script = include_str!("programs/blocked_write.py");
    let mut python = alpha.run(&["python3", "-c", script, through, &beta.name()]);
    let writer = python.start();
    let mut stream = accept(&listener);
    stream.read_exact(&mut [0]).unwrap();
    eventually("the write waits", || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", writer.id())).unwrap();
        // S is the state of a sleeping process.
        stat.contains(") S ")
    });
    alpha.daemon.signal(Signal::SIGKILL);
    String::from_utf8(writer.succeeds()).unwrap()
}

#[test]
fn a_read_through_a_dup_is_an_error() {
    assert_eq!(read_after_the_write("dup"), "error\n");
}

#[test]
fn a_read_in_a_forked_child_is_an_error() {
    assert_eq!(read_after_the_write("fork"), "error\n");
}

#[test]
fn a_read_through_stdio_is_an_error() {
    assert_eq!(read_after_the_write("stdio"), "error\n");
}

#[test]
fn the_rust_clients_connect_fails_if_the_daemon_is_killed_during_the_handshake() {
    let lan = Lan::default();
    let node = lan.node(1);
    let client = node.client();
    // No node has this address.
    let silent = client.resolve("2a.020000000009").unwrap().port(9);
    let attempt = std::thread::spawn(move || client.connect(silent).map(drop));
    eventually("the SYN is repeated", || node.counter("tcpRetransSegs") > 0);
    node.daemon.signal(Signal::SIGKILL);
    let error = attempt.join().unwrap().unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::NetworkDown);
}
