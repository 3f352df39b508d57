//! Interoperation with python-snap7's client and server: over IP, and over IPX under `ipx run`.
//!
//! snap7 implements S7, the protocol of Siemens controllers, which runs on ISO transport.

use std::process::Command;

use ipxtests::{Process, Run, built, test_data};

use crate::fixture::{Host, Layer, Site};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/data/snap7_peer.py");

/// S7's "set up communication", and a read of the first four bytes of data block 1.
const SET_UP: &str = "32 01 0000 0001 0008 0000  f0 00 0001 0001 01e0";
const READ: &str = "32 01 0000 0002 000e 0000  04 01 12 0a 10 02 0004 0001 84 000000";

fn snap7(site: &Site, host: Host, action: &str) -> Command {
    let target = built("ipx").ancestors().nth(2).unwrap().to_owned();
    let python = target.join("snap7/bin/python");
    assert!(python.exists(), "run tests/install-snap7");
    let (mut command, server) = match site.nodes.get(host as usize) {
        Some(node) => (node.run(&[python.to_str().unwrap()]), site.nodes[0].name()),
        None => (site.lan.host.command(python), "127.0.0.1".into()),
    };
    command.args(["-B", SCRIPT, action, &server]);
    command
}

fn serve(site: &Site, block: &str) -> Process {
    let mut server = snap7(site, Host::Server, "serve");
    server.arg(block).start().wait_for("serving")
}

#[test]
fn snap7_connects_to_our_listener() {
    for layer in [Layer::Ipv4, Layer::Ipx] {
        layer.run(|site| {
            // The most data that fits snap7's packet (TPDU) of 1,024 bytes.
            let long = hex::encode(test_data(1021));
            let mut server = site.listen_command("--hex --verbose --tsap 0102");
            let server = server.start_with_input(format!("0a\n{long}\n").as_bytes());
            let server = server.wait_for("listening");
            let mut client = snap7(site, Host::Client, "exchange");
            let answers = client.args([&long, "0b"]).succeeds();
            assert_eq!(answers, format!("0a\n{long}\n"));
            // snap7 disconnects with a disconnect request (DR), although class 0 has none.
            let received = server.wait_for("class 0, TPDU size 1024").succeeds();
            assert_eq!(received, format!("{long}\n0b\n").as_bytes());
        });
    }
}

#[test]
fn we_read_a_data_block_from_snap7() {
    for layer in [Layer::Ipv4, Layer::Ipx] {
        layer.run(|site| {
            let _server = serve(site, "cafef00d99");
            for flags in ["", "--class 2 --or-class-0 --tpdu-size 128"] {
                let answers = site.exchange(flags, &format!("{SET_UP}\n{READ}\n"));
                // S7's answer: success (ff), data in bytes (04), 32 bits of it (0020), and that
                // data.
                assert!(answers.ends_with("ff040020cafef00d\n"), "{answers}");
            }
            // RFC 2126 §7: snap7 answers with class 0, although that was not offered.
            let error = site.connect_command("--class 2").start().fails(1);
            assert!(error.contains("class 0, which was not proposed"), "{error}");
        });
    }
}

#[test]
fn snap7_reads_a_data_block_from_snap7_across_the_ipx_lan() {
    Layer::Ipx.run(|site| {
        let block = hex::encode(test_data(2000));
        let _server = serve(site, &block);
        let read = snap7(site, Host::Client, "read").arg("2000").succeeds();
        assert_eq!(read.trim(), block);
        assert!(site.nodes[0].counter("tcpInSegs") > 5);
    });
}
