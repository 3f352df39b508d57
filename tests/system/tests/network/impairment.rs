//! The `--link` keys that add loss, delay and other faults on purpose, on each kind of link and
//! across a reload.

use super::reload::{reload, tap_config};
use super::*;

/// The shortest round trip of a few pings, in milliseconds. A busy machine can only lengthen it.
fn round_trip(from: &Node, to: &str) -> f64 {
    let mut rtt = None;
    eventually("a ping is answered", || {
        let ping = from.ipx(&["ping", "-c2", "-i.05", "--json", to]).start();
        let summary: Value = serde_json::from_slice(&ping.finish().stdout).unwrap_or_default();
        rtt = summary["rtt_ms"]["min"].as_f64();
        rtt.is_some()
    });
    rtt.unwrap()
}

fn link_counter(node: &Node, name: &str) -> u64 {
    let count = node.status()["links"][0]["counters"][name].as_u64();
    count.expect(name)
}

#[test]
fn tcp_delivers_its_data_through_every_impairment_at_once() {
    let lan = Lan::default();
    let keys = "loss=3%,duplicate=5%,reorder=5%,corrupt=5%,delay=2ms,jitter=1ms,rate=50mbit,seed=7";
    let (alpha, beta) = (lan.node_with(1, keys, &[]), lan.node(2));
    let _web = web_server(&lan, &beta);
    assert_fetches_page(&alpha, &beta.address);
    for fault in ["Lost", "Duplicated", "Reordered", "Corrupted"] {
        assert!(link_counter(&alpha, &format!("impair{fault}Pkts")) > 0);
    }
    assert!(alpha.counter("tcpInErrs") > 0);
    let shown = "impair  corrupt=5%,delay=2ms,duplicate=5%,jitter=1ms,loss=3%,rate=50mbit,reorder=5%,seed=7";
    assert!(alpha.ipx(&["status"]).succeeds().contains(shown));
}

#[test]
fn a_reload_changes_the_impairments_and_leaves_the_device_open() {
    let lan = Lan::default();
    let config = |keys: &str| tap_config("one", &format!("bridge = 'br0'\nnetwork = '2a'\n{keys}"));
    let file = lan.file("alpha.toml", config(""));
    let alpha = start(&lan, 1, &format!("--config {}", file.display()));
    let beta = lan.node_with(2, "", &["--name", "beta"]);
    let mut ends = connection(&alpha, &beta, "beta");
    // The interface's index, which would change if the daemon created the device again.
    let device = || {
        lan.host
            .shell("ip -o link show one | cut -d: -f1")
            .succeeds()
    };
    let shown = || alpha.status()["links"][0]["impairments"].clone();
    let index = device();

    reload(&lan, &alpha, &config("delay = '50ms'\nseed = 7"));
    // The delay applies in each direction.
    assert!(round_trip(&alpha, "beta") >= 100.0);
    let said = reload(&lan, &alpha, &config("loss = 3"));
    assert!(
        said.contains("line 6") && said.contains("such as 3%"),
        "{said}"
    );
    assert_eq!(shown(), json!({"delay": "50ms", "seed": "7"}));

    reload(&lan, &alpha, &config("loss = '100%'"));
    (alpha.ipx(&["ping", "-c1", "-W.1", "beta"]).start()).fails(1);
    // A sender must not wait for ever on a link that writes nothing to its device.
    let mut flood = alpha.ipx(&["cat", "-u", "-w.1", &beta.address, "9"]);
    flood.start_with_input(&test_data(2_000_000)).succeeds();

    assert!(reload(&lan, &alpha, &config("")).contains("is not impaired"));
    assert_eq!((shown(), device()), (json!({}), index));
    assert_carries_data(&mut ends);
}

#[test]
fn dosbox_links_are_impaired_at_either_end() {
    let lan = Lan::default();
    let hub = start(
        &lan,
        1,
        "--name hub --link dosbox-server:127.0.0.1:2130,delay=20ms",
    );
    let client = start(&lan, 2, "--link dosbox:127.0.0.1:2130,delay=30ms");
    wait_for_name(&client, "hub");
    assert!(round_trip(&client, "hub") >= 100.0);
    let remote = &list(&hub, "stations")[0]["remote"];
    assert!(remote.as_str().unwrap().starts_with("127.0.0.1:"));
    assert_eq!(list(&client, "stations")[0]["address"], hub.address);
}

#[test]
fn a_wan_link_is_impaired_once_its_circuit_is_up() {
    for (listener, caller) in [
        ("ppp:listen:127.0.0.1:2000", "ppp:tcp:127.0.0.1:2000"),
        ("xot-listen:127.0.0.1", "xot:127.0.0.1"),
    ] {
        let lan = Lan::default();
        let router = |number: u8, link: &str| {
            let flags = format!("--name r{number} --internal-network a{number} --wan-pool f1-f9");
            start(&lan, number, &format!("{flags} --link {link}"))
        };
        let near = router(1, &format!("{listener},delay=25ms,loss=2%,seed=7"));
        assert_eq!(near.status()["links"][0]["impairments"]["delay"], "25ms");
        let far = router(2, caller);
        assert!(round_trip(&near, &far.address) >= 50.0);
        assert_carries_data(&mut connection(&near, &far, "r2"));
        // A router's node number on a WAN link is its internal network number, padded with zeros.
        assert_eq!(list(&near, "stations")[0]["node"], "000000a20000");
    }
}
