//! SPX, Novell's reliable transport for messages, which programs reach as `SOCK_SEQPACKET` on
//! `AF_IPX`.

use std::process::Command;

use ipxtests::{Lan, Node, Run, built, eventually, python_as};
use nix::sys::signal::Signal;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// What the client in `data/spx.c` must print. "right" means that the echo has the bytes that were
/// sent, "type" is SPX's datastream type, and "ended" means `MSG_EOR`.
const EXPECTED: &str = "\
connect: done
is SOCK_SEQPACKET: 1
5 right bytes of type 1, ended
0 right bytes of type 2, ended
535 right bytes of type 3, ended
100 right bytes of type 4
534 right bytes of type 5
peeked at 534 and read 534 of 2145, flags 0
peeked at 1068 and read 1068 of 1611, flags 0
peeked at 534 and read 534 of 543, flags 0
peeked at 9 and read 9 of 9, flags 0x80
the parts are right
65536 right bytes of type 253, ended
too long: Message too long
the disconnect's type: Invalid argument
read 3 of a message cut short
1 right bytes of type 9, ended
then 0
write: Broken pipe
connect: done
after a close with a message unread: Connection reset by peer
connect: Operation now in progress
writable with error 0
read after disconnecting: Transport endpoint is not connected
";

/// Compiles `spx.c`, and returns a function that makes a command to run it on a node.
fn compile_spx(lan: &Lan) -> impl Fn(&Node, &[&str]) -> Command {
    let path = lan.path("spx").display().to_string();
    let mut gcc = lan.host.command("gcc");
    gcc.args([
        "-Wall",
        "-Werror",
        "-o",
        &path,
        &format!("-I{ROOT}/libipxsock/include"),
        &format!("{ROOT}/tests/system/data/spx.c"),
    ]);
    gcc.arg(built("libipxsock.so")).succeeds();
    // The program needs no library path, because the preloaded library has the SONAME that it links
    // to.
    move |node, arguments| node.run(&[&[&*path], arguments].concat())
}

#[test]
fn messages_keep_their_boundaries_and_types_and_tshark_reads_them_as_spx() {
    let lan = Lan::default();
    let (spx, capture) = (compile_spx(&lan), lan.path("spx.pcap"));
    let (alpha, beta) = (
        lan.node_with(1, "", &["--pcap", capture.to_str().unwrap()]),
        lan.node(2),
    );
    let server = spx(&beta, &[])
        .start()
        .wait_for("taken for raw IPX: Address already in use");
    assert_eq!(spx(&alpha, &[&beta.address]).succeeds(), EXPECTED);
    let served = format!("accepted {}\nserved: done\n", alpha.address).repeat(3);
    assert!(
        server
            .wait_for(&served)
            .stdout()
            .starts_with(b"taken: Address already in use")
    );

    alpha.daemon.signal(Signal::SIGTERM);
    alpha.daemon.succeeds();
    tshark_reads_the_exchange(&lan, &capture);
}

fn tshark_reads_the_exchange(lan: &Lan, capture: &std::path::Path) {
    let fields = |filter: &str| {
        let mut tshark = lan.host.command("tshark");
        tshark
            .args([
                "-Tfields",
                "-Eseparator=/s",
                "-espx.ctl",
                "-espx.type",
                "-espx.seq",
                "-Y",
                filter,
                "-r",
            ])
            .arg(capture)
            .succeeds()
    };
    // Each line has the control bits, the datastream type and the sequence number. tshark shifts
    // the control bits down by four, so 8 is a system packet, 4 asks for an acknowledgement, and 1
    // ends a message. Type 0xfe is a disconnect, and 0xff is its acknowledgement. The server's
    // socket is 0x8060. A busy machine may add retransmissions, so other lines may lie between
    // these.
    let from_client = fields("ipx.dst.socket == 0x8060 && spx.ctl != 8");
    let expected = [
        "0x0c 0x00 0",
        "0x05 0x01 0",
        "0x05 0x02 1",
        "0x04 0x03 2",
        "0x05 0x03 3",
        "0x04 0x04 4",
        "0x05 0xfd 133",
        "0x00 0xff 136",
    ];
    let mut lines = from_client.lines();
    assert!(
        expected
            .iter()
            .all(|wanted| lines.any(|line| line == *wanted)),
        "{from_client}"
    );
    assert!(fields("spx.type == 0xfe && ipx.src.socket == 0x8060").starts_with("0x04 0xfe 136\n"));
    // `spx.alloc` is the last sequence number that the receive window admits.
    let acknowledged =
        fields("ipx.src.socket == 0x8060 && spx.ctl == 8 && spx.ack == 1 && spx.alloc == 32");
    assert!(acknowledged.starts_with("0x08 0x00 "));
    assert_eq!(
        fields("_ws.malformed || (ipx.socket == 0x8060 && !spx)"),
        ""
    );
}

#[test]
fn a_killed_daemon_gives_an_error_and_the_listener_outlasts_it() {
    let lan = Lan::default();
    let spx = compile_spx(&lan);
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let server = spx(&beta, &[]).start().wait_for("taken for raw IPX");
    // The second argument is the number of messages to echo. With 0, the client only waits.
    let _client = spx(&alpha, &[&beta.address, "0"]).start();
    let server = server.wait_for("accepted");
    let listed = beta.ipx(&["sockets"]).succeeds();
    assert!(
        listed.contains("ipx:0x8060") && listed.contains("spx    ESTABLISHED"),
        "{listed}"
    );
    beta.daemon.signal(Signal::SIGKILL);
    beta.daemon.finish();
    let _server = server.wait_for("served: Connection reset by peer");

    let beta = lan.node(2);
    spx(&alpha, &[&beta.address, "100"]).succeeds();
    // Each of the 100 messages of 64 KiB takes 123 packets.
    eventually("all has arrived", || {
        beta.counter("spxInPackets") > 100 * 123
    });
    assert_eq!(
        spx(&beta, &[&beta.address]).succeeds(),
        EXPECTED,
        "on its own node"
    );
}

#[test]
fn an_unprivileged_user_cannot_take_all_connections() {
    let lan = Lan::default();
    let node = lan.node_with(1, "", &["--group", "nogroup"]);
    let script = include_str!("programs/exhaust_spx.py");
    let said = python_as(&lan, &node, 2001, script).succeeds();
    assert_eq!(said, "256 Too many open files\n");
}

#[test]
fn a_bound_socket_is_still_spx_after_exec() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/spx_across_exec.py");
    let listed = node
        .run(&["python3", "-c", script])
        .arg(built("ipx"))
        .succeeds();
    assert!(
        listed.contains("spx ") && listed.contains(":0x8060") && !listed.contains("tcp "),
        "{listed}"
    );
}
