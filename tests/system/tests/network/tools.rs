//! `ipx ping`, `routes`, `services` and `capture`.

use std::os::unix::fs::MetadataExt;

use ipxtests::wire;

use super::*;

#[test]
fn ping_counts_answers_and_fails_without_one() {
    let lan = Lan::default();
    let (alpha, _beta) = (
        lan.node_with(1, "", &["--name", "alpha"]),
        lan.node_with(2, "", &["--name", "beta"]),
    );
    wait_for_name(&alpha, "beta");
    let ping = |flags: &str| alpha.ipx(&["ping"]).args(flags.split(' ')).start();
    for (host, number) in [("Beta.ipx", 2), ("2A:02-00-00-00-00-02", 2), ("alpha", 1)] {
        let said =
            String::from_utf8(ping(&format!("-c2 -i.01 -W100 -s1500 {host}")).succeeds()).unwrap();
        assert!(
            said.starts_with(&format!(
                "1500 bytes from 0000002a.02000000000{number}: seq=1 time="
            )),
            "{said}"
        );
        assert!(said.contains("2 sent, 2 received, 0% lost"), "{said}");
    }
    let summary: Value = serde_json::from_slice(&ping("-c1 -W100 --json beta").succeeds()).unwrap();
    assert!(summary["received"] == 1 && summary["rtt_ms"]["min"].as_f64() > Some(0.0));

    let continuous = ping("0.ffffffffffff").wait_for("from 0000002a.020000000002");
    continuous.signal(Signal::SIGINT);
    assert!(
        String::from_utf8(continuous.succeeds())
            .unwrap()
            .contains("% lost")
    );
    for (flags, why) in [
        ("-c1 -W.1 2a.020000000009", "does not answer"),
        ("-c1 -W100 7.020000000009", "ipx routes"),
        ("-c1 -W100 -s1501 2a.ffffffffffff", "smaller --size"),
        ("-c1 -W100 -s1501 beta", "smaller --size"),
        ("-c1 -W100 -s1501 0.020000000002", "smaller --size"),
    ] {
        let error = ping(flags).fails(1);
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn ten_thousand_routes_and_many_services_are_listed_whole_and_escaped() {
    let lan = Lan::default();
    let (alpha, tap) = (lan.node(1), lan.add_tap());
    let [router, everyone] = ["0000002a.020000000099", "0000002a.ffffffffffff"].map(wire::address);
    let broadcast = |socket, data: &[u8]| {
        let frame = wire::ipx_frame(router, everyone, [socket; 2], data);
        tap.send(&frame).unwrap();
    };
    for networks in Vec::from_iter(0x100..0x100 + 10_000).chunks(50) {
        broadcast(wire::RIP_SOCKET, &wire::rip_response(networks, 3, 12));
    }
    // Each name ends in an escape character, which must not reach the terminal.
    for names in Vec::from_iter((0..2000).map(|n| format!("{n:04}\x1b"))).chunks(7) {
        broadcast(wire::SAP_SOCKET, &wire::sap_response(names, router));
    }

    eventually("all are listed", || list(&alpha, "services").len() == 2000);
    // Alpha's own network is listed too, and the file in /proc has a heading.
    assert_eq!(list(&alpha, "routes").len(), 10_001);
    let in_proc = alpha.run(&["cat", "/proc/net/ipx/route"]).succeeds();
    assert_eq!(in_proc.lines().count(), 1 + 10_001);
    let assert_lines_start_with = |command, lines: &[&str]| {
        let table = alpha.ipx(&[command]).succeeds();
        assert!(
            table
                .lines()
                .zip(lines)
                .all(|(line, start)| line.starts_with(start)),
            "{}",
            &table[..400]
        );
    };
    assert_lines_start_with(
        "routes",
        &[
            "NETWORK   HOPS  TICKS  NEXT HOP      LINK      EXPIRES",
            "0000002a     0      1  -             tap:tap1        -",
            "00000100     3     12  020000000099  tap:tap1  ",
        ],
    );
    assert_lines_start_with(
        "services",
        &[
            "NAME      TYPE              ADDRESS                SOCKET    HOPS  LINK      EXPIRES",
            r"0000\x1b  0004 file server  0000002a.020000000099  0451 ncp     1  tap:tap1  ",
        ],
    );
}

#[test]
fn capture_prints_lines_and_writes_files_for_the_nodes_owner_alone() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node_with(1, "", &["--group", "nogroup"]), lan.node(2));
    let file = lan.path("live.pcap");
    let [lines, json, to_file, piped] = [
        &[][..],
        &["--json"],
        &["-w", file.to_str().unwrap()],
        &["-w", "-"],
    ]
    .map(|flags| {
        alpha
            .ipx(&["capture"])
            .args(flags)
            .start()
            .wait_for("capturing")
    });
    alpha.ipx(&["cat", &beta.address, "9"]).start().fails(1);
    let lines = lines
        .wait_for("tap:tap1 out 0000002a.020000000001:9091  > 0000002a.020000000002:9091  tcp ");
    let lines = lines.wait_for(" > 9 SYN seq ");
    let json = json.wait_for("RST");
    let first: Value =
        serde_json::from_slice(json.stdout().split(|&byte| byte == b'\n').next().unwrap()).unwrap();
    assert_eq!(first["link"], "tap:tap1");

    [&to_file, &piped]
        .iter()
        .for_each(|capture| capture.signal(Signal::SIGINT));
    to_file.succeeds();
    // Each file has the lengths of alpha's SYN and beta's reset, on TCP's IPX socket.
    for file in [&file, &lan.file("piped.pcap", piped.succeeds())] {
        assert_eq!(
            tshark(&lan, file, "ipx.dst.socket == 0x9091", "ipx.len"),
            ["74", "50"]
        );
    }
    assert_eq!(file.metadata().unwrap().mode() & 0o777, 0o600);

    // Copy with `cp`. If this process wrote the file, a child forked by another test could inherit
    // the descriptor, and executing the file would fail with ETXTBSY.
    lan.host
        .command("cp")
        .args([ipxtests::built("ipx"), lan.path("ipx")])
        .succeeds();
    let as_member = |command| {
        let mut ipx = lan.host.command("setpriv");
        ipx.args(["--reuid=nobody", "--regid=nogroup", "--clear-groups"])
            .arg(lan.path("ipx"));
        ipx.arg(command).env("IPX_CONTROL", &alpha.control).start()
    };
    as_member("routes").succeeds();
    assert!(
        as_member("capture")
            .fails(1)
            .contains("everybody's traffic")
    );
    stop(alpha);
    assert!(lines.fails(1).contains("the daemon has stopped"));
}
