//! `ipx demo`, which runs two nodes without privilege or a network.

use std::fs;

use ipxtests::{Lan, Namespace, Run, built};
use nix::sys::signal::Signal;

#[test]
fn the_demo_needs_no_privilege_and_no_network_and_leaves_no_files() {
    let lan = Lan::default();
    fs::copy(built("ipx"), lan.path("ipx")).unwrap();
    let script = format!(
        "cd {}; mkdir -m 777 home; export HOME=$PWD/home TMPDIR=$PWD/home
         setpriv --reuid 65534 --regid 65534 --clear-groups ./ipx demo",
        lan.path("").display()
    );
    let said = Namespace::without_loopback().shell(&script).succeeds();
    for words in [
        "MSS 1450",
        "HTTP/1.0 200 OK",
        "bytes 2920 to 4008 of 4008",
        "came back intact",
        " 0 anything else",
    ] {
        assert!(said.contains(words), "{said}");
    }
    assert_eq!(fs::read_dir(lan.path("home")).unwrap().count(), 0);
}

#[test]
fn the_commands_that_the_keep_flag_suggests_work_and_the_capture_is_all_ipx() {
    let lan = Lan::default();
    fs::create_dir(lan.path("tmp")).unwrap();
    let mut demo = lan.host.command(built("ipx"));
    demo.env("TMPDIR", lan.path("tmp"))
        .args(["demo", "--keep", "--pcap"])
        .arg(lan.path("demo.pcap"));
    let demo = demo.start().wait_for("To be on beta");

    let said = String::from_utf8(demo.stdout()).unwrap();
    let (_, suggestions) = said.split_once("try:\n").unwrap();
    let (script, _) = suggestions.split_once("To be on beta").unwrap();
    let results = lan.host.shell(script).succeeds();
    assert!(
        results.starts_with("Hello, 0000002a.020000000001, from 0000002a.020000000002.\n"),
        "{results}"
    );
    assert!(results.contains("name      alpha"), "{results}");

    demo.signal(Signal::SIGINT);
    demo.succeeds();
    assert_eq!(fs::read_dir(lan.path("tmp")).unwrap().count(), 0);
    let mut tshark = lan.host.command("tshark");
    let sockets = tshark
        .args(["-Tfields", "-eipx.dst.socket", "-r"])
        .arg(lan.path("demo.pcap"))
        .succeeds();
    // The destination sockets must be those of SAP, RIP, TCP, UDP and IPXF.
    let kinds: std::collections::BTreeSet<_> = sockets.lines().collect();
    assert_eq!(
        Vec::from_iter(kinds),
        ["0x0452", "0x0453", "0x9091", "0x9092", "0x9093"]
    );
}
