//! PPP's link control (LCP) and IPX control (IPXCP) protocols against pppd, over an emulated serial
//! port.

use std::fs;

use ipxtests::{Lan, Node, eventually};
use serde_json::Value;

use crate::guest::{AGENT, Guest, add_file};

#[test]
fn pppd_dials_in_answers_a_call_and_is_refused_a_wrong_network() {
    let lan = Lan::default();
    let library = lan.compile("pppd_without_ipx", &["-shared", "-fPIC"]);
    add_file(
        &lan,
        "/usr/local/lib/pppd_without_ipx.so",
        fs::read(library).unwrap(),
    );
    add_file(
        &lan,
        "/usr/local/bin/dial",
        include_str!("programs/dial.sh"),
    );
    add_file(&lan, "/etc/ppp/ipx-up", include_str!("programs/ipx_up.sh"));
    add_file(
        &lan,
        "/client.py",
        include_str!("programs/dial_up_client.py"),
    );
    let mut guest = Guest::boot(&lan, AGENT);

    let _host = lan.node_with(2, "", &["--name", "files"]);
    let lan_link = "--link tap:tap1,network=2a,bridge=br0";
    // The PPP link is network 77. The router takes `node`, and assigns `peer-node` to pppd.
    let keys = "network=77,node=020000000001,peer-node=020000000077";
    let router = start_daemon(
        &lan,
        &guest,
        1,
        keys,
        &format!("--name hub --internal-network a1 {lan_link}"),
    );
    check_client(&mut guest, &router);
    check_wrong_network(&mut guest, &router);
    drop(router);

    check_server(&lan, &mut guest);
}

/// pppd has no network number or node numbers of its own. It gets them from the router, and reaches
/// the LAN through it.
fn check_client(guest: &mut Guest, router: &Node) {
    guest.run("dial ipx-router-name LAPTOP");
    assert_eq!(pppd_view(guest), "77 020000000077 020000000001 RIP HU");
    assert_eq!(await_link(router, "state", "up")["peer"], "LAPTOP");
    let learned = guest.run("python3 /client.py 77 020000000077 files");
    assert_eq!(learned, "host 0000002a020000000002\nhops 1\necho True");
    hang_up(guest);
    await_link(router, "reason", "has ended PPP");
}

/// pppd insists on a lower network number than the router's.
fn check_wrong_network(guest: &mut Guest, router: &Node) {
    guest.run("dial ipx-network 10");
    let error = "insists on network 00000010, not 00000077";
    eventually("the router gives up", || {
        router.daemon.stderr().contains(error)
    });
    assert_eq!(router.status()["links"][0]["counters"]["wanLinkUps"], 1);
    hang_up(guest);
}

/// pppd has the network number and both node numbers, and an ipxtap host gets its address from
/// pppd.
fn check_server(lan: &Lan, guest: &mut Guest) {
    let host = start_daemon(lan, guest, 3, "network=0", "--name laptop");
    guest.run("dial ipx-network 99 ipx-node 1:2");
    assert_eq!(pppd_view(guest), "99 000000000001 000000000002 RIP LAPTO");
    assert_eq!(
        await_link(&host, "state", "up")["address"],
        "00000099.000000000002"
    );
}

/// Starts a daemon whose first link is PPP on the guest's serial line.
fn start_daemon(lan: &Lan, guest: &Guest, number: u8, keys: &str, flags: &str) -> Node {
    let link = format!("ppp:{},{keys}", guest.serial_line());
    lan.start(
        number,
        lan.daemon(number)
            .args(["--link", &link])
            .args(flags.split(' ')),
    )
}

/// Waits until pppd has opened IPXCP, and returns what `ipx_up.sh` has recorded: the network,
/// pppd's node, and the peer's node, routing protocol and name. pppd receives the peer's whole
/// name, but drops its last character, so `HUB` appears as `HU`.
fn pppd_view(guest: &mut Guest) -> String {
    guest.run("timeout 120 sh -c 'until [ -e /run/ipx-up ]; do sleep 0.1; done'; cat /run/ipx-up")
}

fn hang_up(guest: &mut Guest) {
    guest.run("kill $(cat /run/ppp0.pid) || true; while [ -e /run/ppp0.pid ]; do sleep 0.1; done");
}

/// Waits until `field` of the PPP link's status contains `text`, and returns that status.
fn await_link(node: &Node, field: &str, text: &str) -> Value {
    let mut link = Value::Null;
    eventually(&format!("the link's {field} is {text:?}"), || {
        link = node.status()["links"][0].clone();
        link[field].as_str().is_some_and(|it| it.contains(text))
    });
    link
}
