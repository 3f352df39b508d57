//! curl at one site fetches a file from a named host at the other. The link is cut halfway through,
//! and restored.
//!
//! ```text
//! alpha ── 11 ── WEST ── 200 ── EAST ── 21 ── beta        (the numbers are IPX networks)
//! ```
//!
//! The link between the routers runs over TCP. WEST connects to port 1997, where a `Relay` passes
//! the bytes on to EAST at port 1998. That relay is the line which the test cuts.

use ipxtests::{Lan, Process, Run, eventually, test_data};

use crate::relay::Relay;
use crate::sites::{
    LISTENER_PORT, RELAY_PORT, Site, await_name, await_up, daemon, has_route, link_status,
};

const SIZE: usize = 1_000_000;

/// `caller` and `called` are the `--link` values of the two routers. `start_adapter` starts the
/// program that connects the calling router to the relay, if one is needed.
fn fetch_across(
    lan: &Lan,
    caller: &str,
    called: &str,
    start_adapter: impl Fn() -> Option<Process>,
) {
    let relay = Relay::start(&lan.host, RELAY_PORT, LISTENER_PORT);
    let east = Site::start(lan, 2, called);
    let adapter = start_adapter();
    let west = Site::start(lan, 1, caller);
    let data = test_data(SIZE);
    lan.file("www/file", &data);
    let mut server = (east.host).run(&["python3", "-u", "-m", "http.server", "--directory"]);
    let _server = server.arg(lan.path("www")).start().wait_for("Serving HTTP");

    // In IPXWAN, the handshake on a WAN link, the master assigns the link's network number.
    for (site, peer, role) in [(&west, "EAST", "slave"), (&east, "WEST", "master")] {
        let link = await_up(&site.router);
        assert_eq!(
            [&link["peer"], &link["role"], &link["network"]],
            [peer, role, "00000200"]
        );
    }
    await_name(&west.host, "beta", "21");
    relay.cut_after(SIZE / 2);
    let curl = west
        .host
        .run(&["curl", "-sSf", "http://beta.ipx:8000/file"])
        .start();
    eventually("the line is cut", || relay.is_cut());
    // The routes must be removed with the link. If they only expired, this would time out.
    eventually("the routes have gone", || {
        !has_route(&west.host, "21") && !has_route(&east.host, "11")
    });
    assert!(curl.is_running());
    assert_ne!(link_status(&west.router)["state"], "up");

    drop(adapter);
    relay.restore();
    let _adapter = start_adapter();
    assert!(curl.succeeds() == data);
    let link = link_status(&east.router);
    assert_eq!(
        (&link["counters"]["wanLinkUps"], &link["network"]),
        (&2.into(), &"00000200".into())
    );
}

fn fetch(caller: &str, called: &str) {
    fetch_across(&Lan::default(), caller, called, || None);
}

/// XOT is X.25 over TCP. 111 and 222 are the routers' X.25 addresses.
#[test]
fn two_sites_over_xot() {
    fetch(
        "xot:localhost:1997,local=111,remote=222",
        "xot-listen:127.0.0.1,local=222,allow=111",
    );
}

#[test]
fn two_sites_over_multiplexed_xot_of_modulo_128() {
    fetch(
        "xot:127.0.0.1:1997,encapsulation=null,modulo=128,window=100,packet-size=256/128",
        "xot-listen:127.0.0.1,window=50",
    );
}

#[test]
fn two_sites_over_a_permanent_circuit() {
    fetch(
        "xot:127.0.0.1:1997,pvc=5,remote-pvc=6,remote-interface=Serial0/1",
        "xot-listen:127.0.0.1,pvc=6,interface=serial0/1,remote-pvc=5,remote-interface=Serial0",
    );
}

#[test]
fn two_sites_through_an_xot_switch() {
    let lan = Lan::default();
    // The switch forwards each call for an X.25 address that starts with 22 to the relay.
    let switch = daemon(
        &lan,
        3,
        "--link xot-listen:127.0.0.1:1996,switch=22@127.0.0.1:1997",
    );
    let caller = "xot:127.0.0.1:1996,local=111,remote=222";
    fetch_across(&lan, caller, "xot-listen:127.0.0.1,local=222", || None);
    assert!(link_status(&switch)["counters"]["x25SwitchedCalls"].as_u64() >= Some(2));
}

#[test]
fn two_sites_over_ppp() {
    fetch("ppp:tcp:127.0.0.1:1997", "ppp:listen:127.0.0.1:1998");
}

#[test]
fn two_sites_over_frame_relay() {
    fetch(
        "frame-relay:tcp:127.0.0.1:1997,dlci=100",
        "frame-relay:listen:127.0.0.1:1998,dlci=100",
    );
}

/// When the line is cut, the pseudo-terminal disappears, as an unplugged USB adapter does. A new
/// one then takes its name.
fn fetch_on_a_terminal(kind: &str) {
    let lan = Lan::default();
    let tty = lan.path("tty").display().to_string();
    let start_adapter = || {
        let ends = [
            format!("PTY,link={tty},rawer"),
            format!("TCP:127.0.0.1:{RELAY_PORT}"),
        ];
        let socat = lan
            .host
            .command("socat")
            .args(["-d", "-d"])
            .args(ends)
            .start();
        Some(socat.wait_for("starting data transfer"))
    };
    let called = format!("{kind}:listen:127.0.0.1:{LISTENER_PORT}");
    fetch_across(&lan, &format!("{kind}:{tty}"), &called, start_adapter);
}

#[test]
fn two_sites_over_ppp_on_a_pseudo_terminal() {
    fetch_on_a_terminal("ppp");
}

#[test]
fn two_sites_over_frame_relay_on_a_pseudo_terminal() {
    fetch_on_a_terminal("frame-relay");
}
