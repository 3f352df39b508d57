//! `ipx sockets`, which lists a node's sockets.

use std::io::{Read, Write};
use std::process::Command;

use ipxsock::{Family, Scope};
use ipxtests::{Lan, Process, Run, accept, eventually, ipx_as};
use serde_json::{Value, json};

const OPEN_FLOWS: &str = include_str!("programs/open_flows.py");

fn rows(sockets: &mut Command) -> Vec<Value> {
    serde_json::from_str(&sockets.arg("--json").succeeds()).unwrap()
}

fn python(process: &Process) -> Value {
    json!({"pid": process.id().as_raw(), "name": "python3"})
}

#[test]
fn sockets_are_listed_with_statistics_and_an_unprivileged_user_sees_only_their_own() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node_with(1, "", &["--group", "nogroup"]), lan.node(2));
    let (client, server) = (alpha.client(), beta.client());
    let listener = client.listen(Scope::Family(Family::Ipx).port(80)).unwrap();
    let mut peer = server
        .connect(server.resolve(&alpha.address).unwrap().port(80))
        .unwrap();
    let mut stream = accept(&listener);
    peer.write_all(b"hello").unwrap();
    stream.read_exact(&mut [0; 5]).unwrap();
    // Open more sockets than fit in one reply from the daemon.
    let _many: Vec<_> = (2000..2300)
        .map(|port| client.bind(Scope::Unspec.port(port)).unwrap())
        .collect();
    let members_listener = ipx_as(&lan, &alpha, 2001, true, &["cat", "-lv", "5000"])
        .start()
        .wait_for("listening");

    let rows = rows(&mut alpha.ipx(&["sockets"]));
    // Two listeners, one connection and 300 UDP sockets.
    assert_eq!(rows.len(), 303);
    let connection = ["state", "remote_host", "remote_port"].map(|field| rows[1][field].clone());
    assert_eq!(
        connection,
        [
            json!("ESTABLISHED"),
            json!(beta.address),
            json!(peer.local_addr().port)
        ]
    );
    assert_eq!(
        (&rows[1]["tcp"]["bytes_received"], &rows[1]["tcp"]["mss"]),
        // The MSS is 1,450 bytes, less 12 for the timestamp option.
        (&json!(5), &json!(1438))
    );

    let words = |table: String| -> Vec<String> {
        table
            .lines()
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect()
    };
    let table = words(alpha.ipx(&["sockets"]).succeeds());
    let name = std::fs::read_to_string("/proc/self/comm").unwrap();
    let this_test = format!("{}/{}", std::process::id(), name.trim());
    // Other tests' children hold copies of our descriptors between `fork` and `exec`.
    let is_row = |line: &str, start: &str| line.starts_with(start) && line.contains(&this_test);
    assert!(
        is_row(&table[1], "tcp LISTEN 0 0 ipx:80 - root "),
        "{}",
        table[1]
    );
    assert!(
        table[2].contains(" mss:1438 cubic cwnd:10 "),
        "{}",
        table[2]
    );
    assert!(
        is_row(&table[4], "udp UNCONNECTED 0 0 *:2000 - root "),
        "{}",
        table[4]
    );
    assert_eq!(
        words(ipx_as(&lan, &alpha, 2001, true, &["sockets"]).succeeds())[1..],
        [format!(
            "tcp LISTEN 0 0 *:5000 - 2001 {}/ipx",
            members_listener.id()
        )]
    );

    drop(peer);
    eventually("the peer's close shows", || {
        alpha.ipx(&["sockets"]).succeeds().contains("CLOSE-WAIT")
    });
}

/// A holder is a process with a descriptor for the socket. The keeper, which `ipx run` starts to
/// restore sockets after a restart of the daemon, has one too.
#[test]
fn every_holder_is_named_even_in_another_namespace_but_not_the_keeper_or_the_daemon() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let script = include_str!("programs/hold_sockets.py");
    let server = alpha.run(&["python3", "-c", script]).start();
    let server = server.wait_for("listening");
    let client = beta.client();
    let _stream = client.connect(client.resolve(&alpha.address).unwrap().port(80));
    let server = server.wait_for("child");
    eventually("the child's line is whole", || {
        server.stdout().ends_with(b"\n")
    });
    let said = String::from_utf8(server.stdout()).unwrap();
    let child: u32 = said.split_whitespace().last().unwrap().parse().unwrap();

    let rows = rows(&mut alpha.ipx(&["sockets"]));
    assert_eq!(rows[0]["processes"], json!([python(&server)]));
    let holders = rows[1]["processes"].as_array().unwrap();
    assert_eq!(holders.len(), 2, "{holders:?}");
    assert!(holders.contains(&python(&server)));
    assert!(holders.contains(&json!({"pid": child, "name": "child\\x1b"})));
}

/// A flow is a connection or a UDP exchange of a kernel socket, which a gateway carries over IPX.
#[test]
fn flows_are_listed_whole_with_their_processes_and_hidden_from_other_users() {
    let lan = Lan::default();
    let flags = ["--group", "nogroup", "--gateway", "ipx0"];
    let (alpha, beta) = (lan.node_with(1, "", &flags), lan.node(2));
    let listener = beta.listen(80);
    let found = alpha.run(&["getent", "ahostsv4", &beta.name()]).succeeds();
    let stand_in = found.split_whitespace().next().unwrap();
    // More flows than fit in one reply from the daemon, from another user of the host.
    let mut on_host = lan.host.command("setpriv");
    on_host.args(["--reuid=2002", "python3", "-c", OPEN_FLOWS, stand_in, "300"]);
    let on_host = on_host.start();
    listener.set_nonblocking(true).unwrap();
    let mut accepted = Vec::new();
    eventually("all are accepted", || {
        accepted.extend(std::iter::from_fn(|| listener.accept().ok()));
        accepted.len() == 300
    });
    let on_host = on_host.wait_for("connected");
    // This program has the same UDP port in its own namespace, so the gateway gives it another port
    // on the node.
    let mut in_namespace =
        alpha.ipx(&["run", "--netns", "python3", "-c", OPEN_FLOWS, stand_in, "0"]);
    let in_namespace = in_namespace.start().wait_for("connected");
    eventually("its datagram is sent", || beta.counter("udpNoPorts") == 2);

    let all = rows(&mut alpha.ipx(&["sockets"]));
    let (tcp, udp) = all.split_at(300);
    let mut ports = Vec::from_iter(accepted.iter().map(|stream| stream.peer_addr().port));
    ports.sort();
    for (row, port) in tcp.iter().zip(ports) {
        let fields = [
            "state",
            "local_port",
            "remote_host",
            "remote_port",
            "user",
            "processes",
        ];
        assert_eq!(
            json!(fields.map(|field| &row[field])),
            json!([
                "ESTABLISHED",
                port,
                beta.address,
                80,
                2002,
                [python(&on_host)]
            ])
        );
    }
    assert_eq!(
        Value::from_iter(
            udp.iter()
                .map(|row| json!([row["processes"], row["gateway"]]))
        ),
        json!(
            [&on_host, &in_namespace]
                .map(|it| json!([[python(it)], {"kernel_port": 5353, "stand_in": stand_in}]))
        )
    );
    let table = alpha.ipx(&["sockets"]).succeeds();
    assert!(table.contains(&format!("gateway kernel_port:5353 stand_in:{stand_in}")));
    assert!(rows(&mut ipx_as(&lan, &alpha, 2001, true, &["sockets"])).is_empty());
}
