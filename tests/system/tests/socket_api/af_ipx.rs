//! Programs written for IPX: C programs that use `AF_IPX`, and the Rust client's example.

use ipxtests::{Lan, Run, built, eventually};
use nix::libc;

/// What `data/af_ipx.c` must print, first for raw IPX. An address is abbreviated, and "type" is the
/// IPX packet type, except in "its address", where it is the framing. "dynamic" is an IPX socket
/// from 0x4000 to 0x7fff, "ephemeral" is a port from 0x8000, and "automatic" shows the two flags of
/// `SIOCIPXCFGDATA`.
const EXPECTED_RAW: &str = "\
unbound: 0.00..00 type 0 port 0
bound: 2a.02..01 type 0 port 460
taken: Address already in use
TCP's socket: Address already in use
another network: Cannot assign requested address
broadcast: done
3 bytes from: 2a.02..01 type 4 dynamic
sender: 2a.02..01 type 17 dynamic
unconnected: Transport endpoint is not connected
connect: done
write: done
1 bytes from: 2a.02..01 type 5 dynamic
through IPXF: done
one more: Message too long
65505 bytes from: 2a.02..01 type 5 dynamic
interface: done
its address: 2a.02..01 type 3 port 0
in another framing: Cannot assign requested address
automatic: 1 0
";

/// What the program must then print for UDP and TCP, on sockets of the family `domain`.
fn expected_transports(domain: i32, port: u8) -> String {
    format!(
        "UDP: done
9000 bytes from: 2a.02..01 type 0 ephemeral
too early: Connection refused
listen: done
connect: done
client: 2a.02..01 type 0 ephemeral
server: 2a.02..01 type 0 port {port:x}
domain {domain}, 5 bytes
"
    )
}

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

#[test]
fn a_program_for_linuxs_af_ipx_runs_unchanged_and_tshark_reads_its_broadcast() {
    let lan = Lan::default();
    let (capture, program) = (lan.path("beta.pcap"), lan.path("program"));
    let (alpha, _beta) = (
        lan.node_with(1, "frame=ethernet-ii", &[]),
        lan.node_with(2, "", &["--pcap", capture.to_str().unwrap()]),
    );
    let source = format!("{ROOT}/tests/system/data/af_ipx.c");
    lan.host
        .command("gcc")
        .args(["-Wall", "-Werror", &source, "-o"])
        .arg(&program)
        .succeeds();

    let expected = [
        EXPECTED_RAW,
        &expected_transports(libc::AF_IPX, 0x50),
        &expected_transports(libc::AF_UNSPEC, 0x51),
    ]
    .concat();
    assert_eq!(alpha.run(&[]).arg(program).succeeds(), expected);

    let mut tshark = lan.host.command("tshark");
    tshark
        .args([
            "-Tfields",
            "-eipx.src",
            "-eipx.dst",
            "-eipx.dst.socket",
            "-eipx.packet_type",
            "-eipx.len",
            "-Yipx.src.socket >= 0x4000",
            "-r",
        ])
        .arg(capture);
    eventually("the broadcast is in the capture", || {
        !tshark.succeeds().is_empty()
    });
    assert_eq!(
        tshark.succeeds(),
        "0000002a.020000000001\t00000000.ffffffffffff\t0x0460\t0x04\t33\n"
    );
}

#[test]
fn the_c_and_rust_examples_fetch_a_page() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let mut server = beta.run(&["python3", "-u", "-m", "http.server", "-d"]);
    let _server = server
        .arg(lan.file("www/index.html", "hello").with_file_name(""))
        .start()
        .wait_for("Serving HTTP");
    let (library, in_c) = (built("ipx").with_file_name(""), lan.path("fetch"));
    let mut gcc = lan.host.command("gcc");
    gcc.args([
        "-Wall",
        "-Wextra",
        "-Werror",
        &format!("-I{ROOT}/libipxsock/include"),
        &format!("{ROOT}/libipxsock/examples/fetch.c"),
    ]);
    gcc.arg("-L")
        .arg(&library)
        .args(["-lipxsock", "-o"])
        .arg(&in_c)
        .succeeds();

    for example in [in_c, built("examples/fetch")] {
        let mut fetch = alpha.host.command(example);
        fetch
            .env("LD_LIBRARY_PATH", &library)
            .env("IPX_CONTROL", &alpha.control);
        let page = fetch.args(["2A:020000000002.ipx", "8000"]).succeeds();
        assert!(
            page.starts_with("HTTP/1.0 200 OK") && page.ends_with("hello"),
            "{page}"
        );
    }
}
