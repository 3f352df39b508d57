//! Tests of the `ipx itot` command, for ISO transport on TCP.
//!
//! With `--hex`, which `exchange` uses, each line is one message (TSDU) in hex. `!` marks expedited
//! data, `-` is an empty message, and `6869` is "hi". `--expedited=forward` and `=reverse` carry
//! expedited data on a second TCP connection, which the client or the server opens respectively.

use std::io::Write;
use std::process::Stdio;

use ipxtests::{Run, eventually, test_data};
use nix::sys::signal::Signal;

use crate::fixture::{Host, Layer, on_every_layer};
use crate::tpdus::{
    CLASS_2, CONNECT_REQUEST, PEER, connect_confirm, disconnect_confirm, non_disruptive_disconnect,
    normal_data,
};

#[test]
fn files_cross_both_ways_in_either_class() {
    let data = test_data(9 << 20);
    let (up, down) = data.split_at(1 << 20);
    on_every_layer(|site| {
        for flags in ["", "--class 2", "--class 2 --tpdu-size 384"] {
            let server = site
                .listen_command("")
                .start_with_input(down)
                .wait_for("listening");
            assert!(site.connect_command(flags).start_with_input(up).succeeds() == down);
            assert!(server.succeeds() == up);
        }
    });
}

#[test]
fn the_echo_returns_each_tsdu_as_the_kind_it_came_as() {
    let lines = "01\n!02\n-\n0304\n!05\n";
    on_every_layer(|site| {
        let server = site.start_listener("--echo --tsap 0102");
        for flags in [
            "",
            "--class 2",
            "--class 2 --ack",
            "--class 2 --non-blocking",
        ] {
            let flags = format!("--tsap 01.02 --expedited {flags}");
            assert_eq!(site.exchange(&flags, lines), lines);
        }
        // With a second connection, order is kept only among normal data and among expedited data.
        for flags in ["forward --ack", "forward --non-blocking", "reverse --ack"] {
            let flags = format!("--tsap 0102 --class 2 --expedited={flags}");
            let output = site.exchange(&flags, lines);
            let mut sorted: Vec<_> = output.lines().collect();
            sorted.sort_by_key(|line| line.starts_with('!'));
            assert_eq!(sorted, ["01", "-", "0304", "!02", "!05"], "{flags}");
        }
        assert_eq!(server.stderr().lines().count(), 1, "{}", server.stderr());
    });
}

#[test]
fn expedited_data_just_before_the_disconnect_is_delivered() {
    on_every_layer(|site| {
        for procedure in ["forward", "reverse"].repeat(5) {
            let server = site.start_listener("--hex --expedited=reverse");
            site.exchange(&format!("--class 2 --expedited={procedure}"), "!01\n!02");
            assert_eq!(server.succeeds(), b"!01\n!02\n");
        }
    });
}

#[test]
fn the_echo_is_not_stuck_behind_an_acknowledgement() {
    let lines = format!("!ff\n{}", "ab\n".repeat(3000)).repeat(4);
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo");
        assert!(site.exchange("--class 2 --expedited --ack", &lines) == lines);
    });
}

#[test]
fn hex_is_taken_as_people_write_it_and_a_bad_line_is_named() {
    Layer::Ipv4.run(|site| {
        let _server = site.start_listener("--echo");
        let messy = "\u{feff}0A 0b:0C\r\n\r\n  0x01 0X02\n03";
        assert_eq!(site.exchange("", messy), "0a0b0c\n0102\n03\n");
        for (flags, lines, message) in [
            (
                "",
                "01\n\n012\n",
                "line 3 of stdin: give pairs of hex digits",
            ),
            ("", "!01\n", "expedited data has not been agreed"),
            ("--expedited", "!\n", "expedited data has 1 to 16 bytes"),
        ] {
            let mut command = site.connect_command(&format!("--hex {flags}"));
            let error = command.start_with_input(lines.as_bytes()).fails(1);
            assert!(error.contains(message), "{error}");
        }
    });
}

#[test]
fn a_refusal_is_explained_and_the_listener_keeps_waiting() {
    on_every_layer(|site| {
        let error = site.connect_command("").start().fails(1);
        assert!(error.contains("nothing listens on that port"), "{error}");
        let server = site.start_listener("--tsap 0102 --class 0");
        for (flags, words) in [
            ("--tsap 0103", "nobody is attached to that TSAP"),
            ("--tsap 0102 --class 2", "negotiation of class and options"),
        ] {
            let error = site.connect_command(flags).start().fails(1);
            assert!(error.contains(words), "{error}");
        }
        site.exchange("--tsap 0102 --class 2 --or-class-0", "6869");
        assert_eq!(server.succeeds(), b"hi");
    });
}

#[test]
fn the_negotiated_options_and_the_connect_data_are_shown() {
    Layer::Ipv4.run(|site| {
        let server =
            site.start_listener("-v --expedited=reverse --connect-data bb --tpdu-size 512");
        let flags = "-v -x --class 2 --expedited=reverse --ack --calling-tsap 07 --connect-data aa";
        let client = site
            .connect_command(flags)
            .start_with_input(b"!ee")
            .finish();
        let server = server.finish();
        assert!(client.status.success() && server.status.success());
        let terms = "class 2, TPDU size 512, expedited data on a reverse connection, acknowledged";
        for (stderr, words) in [
            (&client.stderr, terms),
            (&client.stderr, "connect data bb"),
            (&server.stderr, terms),
            (&server.stderr, "connect data aa"),
            (&server.stderr, "call from TSAP 07 to TSAP none"),
            (&server.stderr, "expedited data ee"),
        ] {
            assert!(stderr.contains(words), "{stderr}");
        }
        assert_eq!(server.stdout, b"");
    });
}

#[test]
fn a_sender_that_is_killed_leaves_an_error() {
    on_every_layer(|site| {
        for class in ["--class 0", "--class 2"] {
            let server = site.start_listener("");
            let mut client = site.connect_command(class).start_with(Stdio::piped());
            let mut stdin = client.stdin();
            stdin.write_all(b"half").unwrap();
            eventually("it has arrived", || server.stdout() == b"half");
            client.signal(Signal::SIGKILL);
            let error = server.fails(1);
            assert!(error.contains("the transfer is incomplete"), "{error}");
        }
    });
}

#[test]
fn the_peers_disconnect_ends_the_command_while_stdin_is_open() {
    Layer::Ipv4.run(|site| {
        for (flags, is_warned) in [("", false), ("--class 2 --disruptive", true)] {
            let mut server = site.listen_command("--hex");
            let mut server = server.start_with(Stdio::piped()).wait_for("listening");
            // A blank line and an unfinished line must not delay the exit.
            let mut stdin = server.stdin();
            stdin.write_all(b"\n01").unwrap();
            site.exchange(flags, "6869");
            let server = server.finish();
            assert!(server.status.success());
            assert_eq!(server.stderr.contains("disruptive disconnect"), is_warned);
            assert_eq!(server.stdout, b"6869\n");
        }
    });
}

#[test]
fn with_wait_the_connection_outlasts_stdin() {
    Layer::Ipv4.run(|site| {
        let accept = site.raw_server();
        let client = site
            .connect_command("--class 2 --wait 100")
            .start_with_input(b"?");
        let (mut server, _) = accept();
        // A reference is the number by which one end identifies the connection. `PEER` is the
        // test's.
        let reference = server.expects_connect(CONNECT_REQUEST);
        server.sends(&connect_confirm(reference, PEER, CLASS_2, &[]));
        // 3f is "?", and 21 is "!".
        server.expects(&normal_data(PEER, "3f"));
        server.sends(&normal_data(reference, "21"));
        server.sends(&non_disruptive_disconnect(reference, PEER));
        server.expects(&disconnect_confirm(PEER, reference));
        drop(server);
        assert_eq!(client.succeeds(), b"!");
    });
}

#[test]
fn an_endpoint_may_be_in_the_notation_of_rfc_1278() {
    // These are OSI network addresses for ::1 and 127.0.0.1.
    let ipv6 = "NS+3500000000000000000000000000000000000180";
    for (layer, address) in [
        (Layer::Ipv4, "TELEX+00728722+RFC-1006+03+127.0.0.1"),
        (
            Layer::Ipv4,
            "Internet-RFC-1006=127.0.0.1+9_NS+540072872203127000000001",
        ),
        (Layer::Ipv6, ipv6),
    ] {
        layer.run(|site| {
            let server = site.start_listener("--tsap 0102");
            // `#258` is the TSAP 0102, in decimal.
            let words = format!("connect #258/{address}");
            site.itot(Host::Client, &words)
                .start_with_input(b"hi")
                .succeeds();
            assert_eq!(server.succeeds(), b"hi");
        });
    }
}

#[test]
fn a_usage_error_names_the_remedy() {
    Layer::Ipv4.run(|site| {
        for (words, remedy) in [
            ("connect --class 1 127.0.0.1:102", "possible values: 0, 2"),
            ("connect --tsap 123 127.0.0.1:102", "pairs of hex digits"),
            ("connect --tpdu-size 1000 127.0.0.1:102", "multiple of 128"),
            (
                "connect --expedited=forward 127.0.0.1:102",
                "needs --class 2",
            ),
            ("connect 127.0.0.1", "give HOST:PORT"),
            ("listen X121+234219200300", "not an address on TCP"),
        ] {
            let error = site.itot(Host::Client, words).start().fails(2);
            assert!(error.contains(remedy), "{error}");
        }
    });
}
