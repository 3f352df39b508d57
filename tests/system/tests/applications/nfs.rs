//! nfs-ganesha and rpcbind on one node, and their clients on the other.

use std::fs;

use ipxtests::rpc::{Client, Reader, opaque};
use ipxtests::{Lan, NfsServer, Node, Run, test_data};

struct Server {
    nfs: NfsServer,
    node: Node,
}

/// Starts node 2 with an NFS server that exports one file.
fn serve(lan: &Lan, file: &[u8]) -> Server {
    let node = lan.node(2);
    let nfs = NfsServer::start(lan, &node);
    fs::write(nfs.path("file"), file).unwrap();
    Server { nfs, node }
}

#[test]
fn libnfs_reads_20_mb_by_v3_and_v4_and_writes_it_by_v3() {
    let lan = Lan::default();
    let data = test_data(20_000_000);
    let (alpha, server) = (lan.node(1), serve(&lan, &data));
    let export = format!("nfs://{}/export", server.node.name());

    for version in [3, 4] {
        let read = alpha
            .run(&["nfs-cat", &format!("{export}/file?version={version}")])
            .start()
            .succeeds();
        assert!(read == data, "NFSv{version}");
    }
    alpha
        .run(&["nfs-cp"])
        .arg(lan.file("source", &data))
        .arg(format!("{export}/upload?version=3"))
        .succeeds();
    assert!(fs::read(server.nfs.path("upload")).unwrap() == data);
}

#[test]
fn rpcinfo_reaches_the_server_over_udp() {
    let lan = Lan::default();
    let (alpha, server) = (lan.node(1), serve(&lan, b""));
    // With -u, rpcinfo gets only a port from rpcbind. With -T it gets an address too.
    for flag in ["-u", "-Tudp"] {
        let said = alpha
            .run(&["rpcinfo", flag, &server.node.name(), "nfs", "3"])
            .succeeds();
        assert_eq!(said, "program 100003 version 3 ready and waiting\n");
    }
    assert!(server.node.counter("udpInDatagrams") >= 2);

    let table = alpha
        .run(&["rpcinfo", "-p", &server.node.name()])
        .succeeds();
    let nfs_on_udp = |line: &str| {
        line.split_whitespace()
            .take(4)
            .eq(["100003", "3", "udp", "2049"])
    };
    assert!(table.lines().any(nfs_on_udp), "{table}");
}

#[test]
fn a_read_of_8_kb_over_udp_comes_back_through_ipxf() {
    // The RPC program number and the port of each service.
    const MOUNT: (u32, u16) = (100_005, 20_048);
    const NFS: (u32, u16) = (100_003, 2049);
    let lan = Lan::default();
    let data = test_data(10_000);
    let (alpha, server) = (lan.node(1), serve(&lan, &data));
    let mut client = Client::new(&alpha, &server.node);

    // RFC 1813: procedure 1 is MNT, 3 is LOOKUP and 6 is READ. The first two return file handles,
    // and READ takes an offset and a count.
    let root = Reader(&client.call(MOUNT, 1, &opaque(b"/export"))).opaque();
    let file = Reader(&client.call(NFS, 3, &[opaque(&root), opaque(b"file")].concat())).opaque();
    let range = [&1000u64.to_be_bytes()[..], &8192u32.to_be_bytes()].concat();
    let reply = client.call(NFS, 6, &[opaque(&file), range].concat());

    let mut reply = Reader(&reply);
    // The reply's first word is 1 if 84 bytes of file attributes follow, and else 0.
    let attributes = 84 * reply.word() as usize;
    reply.bytes(attributes);
    assert_eq!(
        (reply.word(), reply.word()),
        (8192, 0),
        "the byte count and the end-of-file flag"
    );
    assert!(reply.opaque() == data[1000..][..8192]);
    // One datagram was reassembled from six fragments.
    assert_eq!(
        (
            alpha.counter("ipxfReasmOKs"),
            alpha.counter("ipxfReasmReqds")
        ),
        (1, 6)
    );
}
