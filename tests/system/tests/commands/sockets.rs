//! `ipx sockets`, which lists a node's sockets.

use std::io::{Read, Write};

use ipxsock::{Family, Scope};
use ipxtests::{Lan, Run, accept, eventually, ipx_as};
use serde_json::{Value, json};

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
    let _members_listener = ipx_as(&lan, &alpha, 2001, true, &["cat", "-lv", "5000"])
        .start()
        .wait_for("listening");

    let rows: Vec<Value> =
        serde_json::from_str(&alpha.ipx(&["sockets", "--json"]).succeeds()).unwrap();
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
        (&json!(5), &json!(1438))
    );

    let words = |table: String| -> Vec<String> {
        table
            .lines()
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect()
    };
    let table = words(alpha.ipx(&["sockets"]).succeeds());
    assert_eq!(table[1], "tcp LISTEN 0 0 ipx:80 - root");
    assert!(
        table[2].contains(" mss:1438 cubic cwnd:10 "),
        "{}",
        table[2]
    );
    assert_eq!(table[4], "udp UNCONNECTED 0 0 *:2000 - root");
    assert_eq!(
        words(ipx_as(&lan, &alpha, 2001, true, &["sockets"]).succeeds())[1..],
        ["tcp LISTEN 0 0 *:5000 - 2001"]
    );

    drop(peer);
    eventually("the peer's close shows", || {
        alpha.ipx(&["sockets"]).succeeds().contains("CLOSE-WAIT")
    });
}
