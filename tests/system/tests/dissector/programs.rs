//! Dissects captures of real programs on two nodes.

use std::fs;
use std::path::PathBuf;

use ipxtests::rpc::{Client, Reader, opaque};
use ipxtests::{Lan, NfsServer, Node, Run, test_data};
use nix::sys::signal::Signal;

use crate::{rows, tshark};

/// Starts node 1, runs `work`, and returns the path of the node's capture.
fn capture(lan: &Lan, work: impl FnOnce(&Node)) -> PathBuf {
    let file = lan.path("alpha.pcap");
    let alpha = lan.node_with(1, "", &["--pcap", file.to_str().unwrap()]);
    work(&alpha);
    alpha.daemon.signal(Signal::SIGTERM);
    alpha.daemon.finish();
    file
}

#[test]
fn a_filter_finds_an_http_request_and_the_page_can_be_exported() {
    let (lan, page) = (Lan::default(), test_data(100_000));
    let beta = lan.node(2);
    lan.file("site/page", &page);
    let mut server = beta.run(&["python3", "-um", "http.server", "80", "--directory"]);
    let _server = server
        .arg(lan.path("site"))
        .start()
        .wait_for("Serving HTTP");
    let url = format!("http://{}/page", beta.name());
    let file = capture(&lan, |alpha| {
        assert!(alpha.run(&["curl", "-sSf", &url]).start().succeeds() == page);
    });

    let fields = ["ipx.dst", "http.request.method", "http.request.full_uri"];
    let requests = rows(tshark(&lan, &file), "ipx && http.request", &fields);
    assert_eq!(requests, [format!("{}|GET|{url}", beta.address)]);

    let stream = tshark(&lan, &file).arg("-qzfollow,tcp,ascii,0").succeeds();
    assert!(stream.contains("GET /page HTTP/1.1") && stream.contains("HTTP/1.0 200 OK"));

    let mut export = tshark(&lan, &file);
    export.arg(format!(
        "--export-objects=http,{}",
        lan.path("objects").display()
    ));
    let filter = "http.response || rfc1791.checksum.status != 1";
    assert_eq!(rows(export, filter, &["http.response.code"]), ["200"]);
    assert!(fs::read(lan.path("objects/page")).unwrap() == page);
}

#[test]
fn nfs_is_readable_over_tcp_and_over_fragmented_udp() {
    // The RPC program number and the port of each service.
    const MOUNT: (u32, u16) = (100_005, 20_048);
    const NFS: (u32, u16) = (100_003, 2049);
    let (lan, data) = (Lan::default(), test_data(8192));
    let beta = lan.node(2);
    let server = NfsServer::start(&lan, &beta);
    std::fs::write(server.path("file"), &data).unwrap();
    let file = capture(&lan, |alpha| {
        let url = format!("nfs://{}/export/file?version=3", beta.name());
        alpha.run(&["nfs-cat", &url]).succeeds();

        let mut client = Client::new(alpha, &beta);
        let mut handle = |program, procedure, arguments: &[u8]| {
            opaque(&Reader(&client.call(program, procedure, arguments)).opaque())
        };
        // RFC 1813: procedure 1 is MNT, 3 is LOOKUP and 6 is READ.
        let root = handle(MOUNT, 1, &opaque(b"/export"));
        let file = handle(NFS, 3, &[root, opaque(b"file")].concat());
        // A 64-bit offset of 0, and the count.
        let all = [0, 0, 8192u32].map(u32::to_be_bytes).concat();
        client.call(NFS, 6, &[file, all].concat());
    });

    // Wireshark recognises RPC by a heuristic, not by port. Try heuristics first, or a client's
    // random port could select another protocol's dissector.
    let tshark = || {
        let mut command = tshark(&lan, &file);
        command.args(["tcp", "udp"].map(|it| format!("-o{it}.try_heuristic_first:TRUE")));
        command
    };
    // RPC's message type is 0 for a call, and 1 for a reply.
    for transport in ["tcp", "udp"] {
        let lookups = format!("ipx && {transport} && nfs.procedure_v3 == 3 && rpc.msgtyp == 0");
        assert_eq!(rows(tshark(), &lookups, &["nfs.name"]), ["file"]);
    }
    let replies = "nfs.procedure_v3 == 6 && rpc.msgtyp == 1";
    let fields = ["frame.protocols", "nfs.status3", "nfs.count3", "nfs.data"];
    let found = rows(tshark(), replies, &fields);
    let read = format!("rpc:nfs|0|8192|{}", hex::encode(data));
    let [by_tcp, by_udp] = &found[..] else {
        panic!("{found:?}")
    };
    assert!(
        by_tcp.contains("tcp") && by_tcp.ends_with(&read),
        "{by_tcp}"
    );
    assert!(
        by_udp.contains("udp") && by_udp.ends_with(&read),
        "{by_udp}"
    );
}
