//! The preload library: socket calls, name resolution, and programs that restrict themselves.
//!
//! `198.19.145.140` and `fd49:5058:1791:0:2a:200:0:2` are node 2's stand-ins: the IP addresses that
//! represent its IPX address.

use std::collections::BTreeSet;
use std::os::unix::process::ExitStatusExt;

use ipxtests::{Lan, Run, built};

#[test]
fn everyday_calls_do_what_they_do_on_the_kernel() {
    compare_with_the_kernel("sockets");
}

#[test]
fn races_end_as_they_do_on_the_kernel() {
    compare_with_the_kernel("races");
}

/// Runs `data/PROGRAM.c` with and without `ipx run`, and requires the same output.
fn compare_with_the_kernel(program: &str) {
    let lan = Lan::default();
    let node = lan.node(1);
    let program = lan.compile(program, &[]);
    for (family, loopback) in [("4", "127.0.0.1"), ("6", "::1")] {
        let expected = node
            .host
            .command(&program)
            .args([family, loopback])
            .succeeds();
        assert!(expected.ends_with("finished\n"));
        let sent = node.counter("ipxOutPackets");
        // Run under `ipx run` twice: the program's wildcard sockets get peers over IPX, and then
        // over loopback.
        for host in [&node.name(), loopback] {
            let seen = node.run(&[]).arg(&program).args([family, host]).succeeds();
            expected
                .lines()
                .zip(seen.lines())
                .for_each(|(expected, seen)| assert_eq!(seen, expected, "{host}"));
            assert_eq!(seen, expected);
        }
        assert!(node.counter("ipxOutPackets") > sent + 50);
    }
}

#[test]
fn sockets_open_after_a_program_closes_everything_chroots_and_drops_privilege() {
    let lan = Lan::default();
    let (mut alpha, beta) = (lan.node(1), lan.node(2));
    alpha.host = ipxtests::Namespace::without_loopback();
    let _tcp = beta
        .ipx(&["cat", "-lv", "9"])
        .start_with_input(b"tcp")
        .wait_for("listening");
    let _udp = beta
        .ipx(&["cat", "-luv", "9"])
        .start_with_input(b"udp")
        .wait_for("listening");
    let script = include_str!("programs/jailed_client.py");
    let jail = lan.file("jail/empty", "").with_file_name("");
    let said = alpha.run(&["python3", "-c", script]).arg(jail).succeeds();
    assert_eq!(
        said,
        "b'tcp' (b'udp', ('198.19.145.140', 9)) ('0.0.0.0', 8000)\n"
    );
}

#[test]
fn names_resolve_in_both_directions_by_every_call() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/resolve_names.py");
    // One line for each call in the script. Error -2 is EAI_NONAME, and 113 is EHOSTUNREACH.
    let expected = "\
('0000002a.020000000002.ipx', [], ['198.19.145.140'])
('0000002a.020000000002.ipx', [], ['198.19.145.140'])
('00000007.020000000003.ipx', [], ['fd49:5058:1791:0:7:200:0:3'])
('0000002a.020000000002.ipx', '80')
('198.18.0.9', '80')
('0000002a.020000000002.ipx', ('fd49:5058:1791:0:2a:200:0:2', 80, 0, 0))
gaierror -2
OSError 113
OSError 113
";
    assert_eq!(node.run(&["python3", "-c", script]).succeeds(), expected);
    let by_getent = node
        .run(&["getent", "hosts", "2a.020000000002.ipx", "198.19.145.140"])
        .succeeds();
    let fields: Vec<_> = by_getent.split_whitespace().collect();
    let name = "0000002a.020000000002.ipx";
    assert_eq!(
        fields,
        ["fd49:5058:1791:0:2a:200:0:2", name, "198.19.145.140", name]
    );
}

#[test]
fn iperf3_runs_over_tcp_and_udp() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    for flags in ["-n 10M", "-n 10M -R -P 4", "-u -n 200K -l 8000 -b 20M"] {
        let server = beta
            .run(&["iperf3", "-s", "-1", "--forceflush"])
            .start()
            .wait_for("Server listening");
        let report = alpha
            .run(&["iperf3", "-J", "-c", &beta.name()])
            .args(flags.split(' '))
            .succeeds();
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        assert!(
            report["end"]["sum_received"]["bytes"].as_u64() > Some(0),
            "{report}"
        );
        server.succeeds();
    }
}

#[test]
fn the_exit_status_and_signals_are_the_programs() {
    let lan = Lan::default();
    let node = lan.node(1);
    node.run(&["sh", "-c", "exit 42"]).start().fails(42);
    assert_eq!(
        node.run(&["sh", "-c", "kill -PIPE $$"])
            .start()
            .finish()
            .status
            .signal(),
        // SIGPIPE.
        Some(13)
    );
    assert!(
        node.run(&["no-such-program"])
            .start()
            .fails(1)
            .contains("check its name and PATH")
    );
}

#[test]
fn the_built_library_works_preloaded_by_hand_and_ipx_works_under_itself() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let _listener = beta
        .ipx(&["cat", "-lv", "9"])
        .start_with_input(b"by hand")
        .wait_for("listening");
    let mut socat = alpha.host.shell("socat -u TCP:2a.020000000002.ipx:9 -");
    assert_eq!(
        socat
            .env("LD_PRELOAD", built("libipxsock.so"))
            .env("IPX_CONTROL", &alpha.control)
            .succeeds(),
        "by hand"
    );

    let _listener = beta
        .ipx(&["cat", "-lv", "9"])
        .start_with_input(b"nested")
        .wait_for("listening");
    let ipx = built("ipx");
    let nested = [
        ipx.to_str().unwrap(),
        "run",
        "--",
        ipx.to_str().unwrap(),
        "cat",
        &beta.address,
        "9",
    ];
    assert_eq!(alpha.run(&nested).succeeds(), "nested");
}

#[test]
fn a_wildcard_udp_socket_loses_no_ip_datagram_that_the_kernel_would_keep() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/udp_burst.py");
    // The rate limit on loopback fills the sender's buffer. Reading late fills the receiver's.
    node.host
        .shell("tc qdisc add dev lo root tbf rate 50mbit burst 70k limit 10m")
        .succeeds();
    assert_eq!(node.run(&["python3", "-c", script]).succeeds(), "True\n");
}

#[test]
fn a_udp_client_that_has_only_sent_over_ip_has_no_port_on_the_node() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/ip_only_udp_client.py");
    let _client = (node.run(&["python3", "-c", script]))
        .start_with(std::process::Stdio::piped())
        .wait_for("sent");
    assert_eq!(node.ipx(&["sockets", "--json"]).succeeds().trim(), "[]");
}

#[test]
fn programs_in_two_namespaces_get_different_ports() {
    let lan = Lan::default();
    let mut node = lan.node(1);
    let script = include_str!("programs/ephemeral_listeners.py");
    let _programs = [(); 2].map(|()| {
        node.host = ipxtests::Namespace::default();
        node.run(&["python3", "-c", script])
            .start_with(std::process::Stdio::piped())
            .wait_for("listening")
    });
    let listed = node.ipx(&["sockets", "--json"]).succeeds();
    let rows: Vec<serde_json::Value> = serde_json::from_str(&listed).unwrap();
    let ports = BTreeSet::from_iter(rows.iter().map(|row| row["local_port"].as_u64().unwrap()));
    // Each program has 450 listeners.
    assert_eq!(ports.len(), 900);
}

#[test]
fn a_connect_that_waits_is_restarted_after_a_signal_only_if_the_handler_asks() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/connect_with_signals.py");
    let connect = |mode, millis| {
        node.run(&["python3", "-c", script, mode, millis])
            .succeeds()
    };
    assert_eq!(connect("interrupt", "60000"), "Interrupted system call\n");
    assert_eq!(connect("restart", "500"), "Connection timed out\n");
}

#[test]
fn an_urgent_write_while_the_daemon_is_suspended_marks_no_later_byte() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/urgent_while_suspended.py");
    let daemon = node.daemon.id().to_string();
    let mut python = node.run(&["python3", "-c", script, &node.name(), &daemon]);
    assert_eq!(python.succeeds(), "before!after, and much later\n");
}

#[test]
fn urgent_data_passes_both_ways_between_the_library_and_linuxs_tcp() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let python = ["python3", "-c", include_str!("programs/exchange_urgent.py")];
    let server = alpha.run(&python).start().wait_for("listening");
    let mut client = beta.ipx(&["run", "--netns", "--"]);
    let parts = "b'before' b'!' b'after'\n";
    assert_eq!(client.args(python).arg(alpha.name()).succeeds(), parts);
    assert!(server.succeeds().ends_with(parts.as_bytes()));
}
