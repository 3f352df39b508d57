//! What must stay compatible with earlier releases: symbols, the Rust version, configuration and
//! state.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use ipxtests::{Lan, Node, Run, built};

use crate::fixture::{ROOT, check_exports, run_as_build_user};

/// A configuration file of version 0.1.0 with every setting, and the state that its daemon wrote.
/// The trailing `/.` makes `cp -r` copy the directory's contents, and not the directory itself.
const VERSION_0_1_0: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/data/0.1.0/.");

#[test]
fn the_library_exports_exactly_the_symbols_in_exports_txt() {
    check_exports(&built("libipxsock.so"));
}

/// Compares the `rust-version` that each package declares. The metadata includes the workspace's
/// own crates, so the newest must equal ours. Clippy checks our code against that version.
#[test]
fn no_locked_dependency_needs_a_newer_rust_than_we_declare() {
    let script =
        "cargo metadata --locked --format-version 1 --filter-platform $(rustc --print host-tuple)";
    let metadata: serde_json::Value =
        serde_json::from_str(&run_as_build_user(Path::new(ROOT), script)).unwrap();
    let minor = |version: &str| version.split('.').nth(1).unwrap().parse::<u32>().unwrap();
    let needs = metadata["packages"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|package| {
            Some((
                minor(package["rust_version"].as_str()?),
                package["name"].as_str()?,
            ))
        });
    let (newest, name) = needs.max().unwrap();
    assert_eq!(newest, minor(env!("CARGO_PKG_RUST_VERSION")), "{name}");
}

/// Copies `files` into the test's directory, and starts a node with the `ipxtap.toml` among them.
fn node_from(lan: &Lan, files: &str) -> Node {
    let script = "cp -r \"$0\" \"$1\"; ip link add eth0 up type veth";
    let mut prepare = lan.host.shell(script);
    prepare.arg(files).arg(lan.path("")).succeeds();
    let mut daemon = lan.host.command(built("ipxtap"));
    lan.start(1, daemon.arg("--config").arg(lan.path("ipxtap.toml")))
}

#[test]
fn the_configuration_of_0_1_0_means_what_it_did() {
    let lan = Lan::default();
    let node = node_from(&lan, VERSION_0_1_0);
    let status = node.status();
    assert_eq!(status["name"], "Alpha");
    assert_eq!(status["address"], "0000a001.000000000001");
    assert_eq!(status["path_mtu"], 1200);
    let links = status["links"].as_array().unwrap().iter().map(|link| {
        let fields = ["kind", "target", "address", "ipv4", "mtu", "frames"];
        let fields = fields.map(|field| link[field].to_string().replace('"', ""));
        fields.join(" ")
    });
    assert_eq!(
        Vec::from_iter(links),
        [
            "tap tap1 0000002a.0224a8f3b1de 192.0.2.1/28 1400 [ethernet-ii]",
            "ether eth0 0000002b.02000000002b 192.0.2.17/28 1300 [802.2]",
            "tap tap3 0000002c.02000000002c null 1492 [snap]",
            "tun tun0 null 192.0.2.33/28 1280 []",
            "dosbox-server 127.0.0.1:2130 00000d05.020000000d05 null 1100 []",
            "dosbox 127.0.0.1:2131 null null 1000 []",
            "xot 127.0.0.1:1999 null 192.0.2.49/28 1500 []",
            "xot 127.0.0.1:2002 null null 1500 []",
            "xot-listen 127.0.0.1 null null 1500 []",
            "ppp /run/line null null 1500 []",
            "frame-relay listen:127.0.0.1:2004 null null 1500 []",
        ]
    );
    // The file sets `group` to nogroup.
    assert_eq!(fs::metadata(&node.control).unwrap().gid(), 65534);
    assert!(lan.path("alpha.pcap").exists());
    let listeners = lan
        .host
        .shell("ss -Hltn | awk '{print $4}' | sort")
        .succeeds();
    assert_eq!(
        listeners,
        "127.0.0.1:1998\n127.0.0.1:2000\n127.0.0.1:2004\n"
    );
    let files = node.run(&["getent", "ahostsv4", "files.ipx"]).succeeds();
    assert!(files.starts_with("198.19.7.9 "), "{files}");

    // A client connects over the bridge, and through the gateway to a published port. 198.19.7.8 is
    // the gateway's own address, the first of the configured pool.
    let mut server = lan
        .host
        .shell("exec socat -dd TCP-LISTEN:80,bind=198.19.7.8 'EXEC:echo hello'");
    let _server = server.start().wait_for("listening");
    let client = lan.node(2);
    let answer = client.ipx(&["cat", "2a.0224a8f3b1de", "80"]).succeeds();
    assert_eq!(answer, "hello\n");
}

#[test]
fn the_state_of_0_1_0_keeps_the_node_and_its_stand_ins() {
    let lan = Lan::default();
    let node = node_from(&lan, VERSION_0_1_0);
    assert_eq!(
        node.status()["links"][0]["address"],
        "0000002a.0224a8f3b1de"
    );

    // Use reverse look-ups. A look-up by name would lease a new stand-in if the stored one were
    // lost.
    // Each line has the last byte of a stand-in, and the node that it represents.
    let script = include_str!("programs/list_stand_ins.py");
    assert_eq!(
        node.run(&["python3", "-c", script]).succeeds(),
        "9 0000002a.020000000009.ipx
10 0000a001.000000000001.ipx
11 0000002a.020000000013.ipx
12 0000002a.020000000002.ipx
13 0000002a.020000000014.ipx
14 0000002a.020000000015.ipx
"
    );
}
