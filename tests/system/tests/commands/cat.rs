//! `ipx cat`, between two nodes.

use std::io::Write;
use std::process::Stdio;

use ipxtests::{Lan, Run, eventually, test_data};

#[test]
fn files_cross_in_both_directions_at_once() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let data = test_data(12_000_000);
    let (up, down) = data.split_at(5_000_000);
    let listener = beta
        .ipx(&["cat", "-lv", "9"])
        .start_with_input(down)
        .wait_for("listening");
    assert!(
        alpha
            .ipx(&["cat", "2A:0200.0000.0002", "9"])
            .start_with_input(up)
            .succeeds()
            == down
    );
    assert!(listener.succeeds() == up);
}

#[test]
fn a_listener_with_k_outlives_its_stdin_and_each_connection() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    for stdin in [Stdio::null(), Stdio::piped()] {
        let listener = beta
            .ipx(&["cat", "-lkv", "9"])
            .start_with(stdin)
            .wait_for("listening");
        alpha
            .ipx(&["cat", &beta.name(), "9"])
            .start_with_input(b"one ")
            .succeeds();
        let listener = listener.wait_for("one ");
        alpha
            .ipx(&["cat", &beta.address, "9"])
            .start_with_input(b"two")
            .succeeds();
        assert!(listener.wait_for("one two").is_running());
    }
}

#[test]
fn the_largest_datagram_crosses_the_smallest_mtu_and_is_answered() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node_with(1, "mtu=576", &[]), lan.node(2));
    // With its UDP header, this datagram needs 123 fragments of up to 536 bytes.
    let data = test_data(65_497);
    let listener = beta
        .ipx(&["cat", "-luv", "7"])
        .start_with_input(b"thanks")
        .wait_for("listening");
    let mut client = alpha.ipx(&["cat", "-u", "-w", "600", &beta.address, "7"]);
    client.start_with_input(&data).wait_for("thanks");
    assert!(listener.stdout() == data);
    assert_eq!(
        (
            beta.counter("udpInDatagrams"),
            beta.counter("ipxfReasmReqds")
        ),
        (1, 123)
    );
    alpha
        .ipx(&["cat", "-u", "-w", "0", &beta.address, "7"])
        .start_with_input(b"the end")
        .succeeds();
    listener.wait_for("the end");
}

#[test]
fn a_slow_reader_holds_back_the_sender_and_loses_nothing() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let listener = beta.listen(9);
    let data = test_data(30_000_000);
    let sender = alpha
        .ipx(&["cat", &beta.address, "9"])
        .start_with_input(&data);
    let mut stream = listener.accept().unwrap();
    eventually("the window has closed", || {
        alpha.counter("tcpWindowProbes") > 0
    });

    let mut received = Vec::new();
    std::io::copy(&mut stream, &mut received).unwrap();
    stream.write_all(b"got it").unwrap();
    drop(stream);
    assert!(received == data);
    assert_eq!(sender.succeeds(), b"got it");
}

#[test]
fn each_mistake_gets_one_message() {
    let lan = Lan::default();
    let (alpha, _beta) = (lan.node(1), lan.node(2));
    let _holder = alpha
        .ipx(&["cat", "-lv", "9"])
        .start()
        .wait_for("listening");
    for (arguments, code, words) in [
        ("2a.020000000002 9", 1, "nothing listens on that port"),
        (
            "2b.020000000002 9",
            1,
            "check the address against the links",
        ),
        (
            "-u 2b.020000000002 9",
            1,
            "check the address against the links",
        ),
        ("2a.0200 9", 1, "give 12 hex digits"),
        ("gamma.ipx 9", 1, "no IPX node is known as \"gamma\""),
        ("-l 9", 1, "the port is in use"),
        ("2a.020000000002 65536", 2, "from 1 to 65535"),
        ("9", 2, "give HOST and PORT"),
        ("--family inet 2a.020000000002 9", 2, "IPv4 address"),
    ] {
        let said = alpha
            .ipx(&["cat"])
            .args(arguments.split(' '))
            .start()
            .fails(code);
        assert!(
            said.lines().next().unwrap().contains(words),
            "{arguments}: {said}"
        );
    }
}

#[test]
fn a_terminal_shows_the_progress_of_a_file_and_a_pipe_does_not() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let data = test_data(3 << 20);
    lan.file("file", &data);
    // `script` runs the command on a pseudo-terminal.
    let on_terminal = |node: &ipxtests::Node, arguments: &str| {
        let line = format!(
            "cd {}; stty cols 100; {} cat {arguments}",
            lan.path("").display(),
            ipxtests::built("ipx").display()
        );
        let mut script = node.host.command("script");
        script
            .args(["-qec", &line, "/dev/null"])
            .env("IPX_CONTROL", &node.control)
            .env("TERM", "xterm");
        script.start_with(std::process::Stdio::piped())
    };
    let receiver = on_terminal(&beta, "-lv 9 >copy").wait_for("listening");
    on_terminal(&alpha, &format!("{} 9 <file", beta.address))
        .wait_for("3.00 MiB of 3.00 MiB sent")
        .succeeds();
    receiver.wait_for("3.00 MiB received").succeeds();
    assert!(std::fs::read(lan.path("copy")).unwrap() == data);

    let _receiver = beta.ipx(&["cat", "-lv", "9"]).start().wait_for("listening");
    assert_eq!(
        alpha
            .ipx(&["cat", &beta.address, "9"])
            .start_with_input(&data)
            .finish()
            .stderr,
        ""
    );
}
