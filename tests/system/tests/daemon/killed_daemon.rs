//! Kills the daemon during a blocked write. A later read through a copy of the socket must fail,
//! and not report end-of-file.

use std::io::Read;

use ipxtests::{Lan, Run, accept, eventually};
use nix::sys::signal::Signal;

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
