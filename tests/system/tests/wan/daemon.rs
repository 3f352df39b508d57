//! Tests of the daemon's status, messages and errors for wide-area links.
//!
//! Most use XOT, which is X.25 over TCP. `local=` and `remote=` are X.25 addresses. West has the
//! internal network 10 and east has 20, and east assigns their link the network 200.

use std::io::{Read, Write};
use std::net::TcpStream;

use ipxtests::{Lan, Run, eventually, set_timeouts, test_data};
use nix::sys::signal::Signal;

use crate::sites::{LISTENER_PORT, await_name, await_up, daemon, has_route, link_status, router};

const LISTEN: &str = "xot-listen:127.0.0.1";
const CALL: &str = "xot:127.0.0.1";

#[test]
fn the_daemon_does_not_start_with_an_unusable_wan_link() {
    let lan = Lan::default();
    let _east = router(&lan, 2, LISTEN, "");
    for (flags, remedy) in [
        ("--link ppp:/dev/null", "add --internal-network"),
        (
            "--link xot-listen:127.0.0.1 --internal-network 10",
            "give a free port",
        ),
    ] {
        let error = lan.daemon(1).args(flags.split(' ')).start().fails(1);
        assert!(error.contains(remedy), "{error}");
    }
}

#[test]
fn a_calling_router_retries_until_its_peer_starts_and_status_shows_the_link() {
    let lan = Lan::default();
    let west = router(&lan, 1, &format!("{CALL},local=111,remote=222"), "");
    eventually("it says why it is down", || {
        (link_status(&west)["reason"].as_str())
            .is_some_and(|it| it.contains("1998: Connection refused"))
    });
    let east = router(&lan, 2, LISTEN, "");
    let delay = await_up(&west)["delay_ms"].as_u64().unwrap();
    // IPXWAN reports six times the measured round trip, in whole ticks of 55 ms.
    assert!(delay >= 330 && delay.is_multiple_of(330) && await_up(&east)["delay_ms"] == delay);
    let text = west.ipx(&["status"]).succeeds();
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let expected = format!(
        "xot:127.0.0.1 up 00000200.000000100000 MTU 1500 \
         peer EAST remote 222 at 127.0.0.1:1998 role slave delay {delay} ms"
    );
    assert!(words.contains(&expected), "{text}");

    await_name(&west, "east", "20");
    west.ipx(&["ping", "-c", "1", "east"]).succeeds();
    east.daemon.signal(Signal::SIGTERM);
    // To clear a call is X.25's term for ending it.
    eventually("the call is cleared", || {
        west.daemon.stderr().contains("\"222\" cleared the call")
    });
    assert!(!has_route(&west, "20"));
}

#[test]
fn equal_numbers_an_empty_pool_and_an_odd_name_each_get_a_remedy() {
    let lan = Lan::default();
    let hub = daemon(
        &lan,
        1,
        &format!("--link {LISTEN} --internal-network 90 --wan-pool 100-100"),
    );
    let spoke = |number, flags: &str| daemon(&lan, number, &format!("--link {CALL} {flags}"));
    // The hub's pool has one network number. The first spoke takes it, and has a name that IPXWAN
    // does not allow. The second has the hub's own internal network, and the third finds the pool
    // empty.
    let first = spoke(2, "--internal-network 20 --name site2");
    await_up(&first);
    let _first = first.daemon.wait_for("SITE2: change --name");
    let duplicate = spoke(3, "--internal-network 90");
    let _duplicate = duplicate
        .daemon
        .wait_for("give one of them a different --internal-network");
    let _second = spoke(4, "--internal-network 40");
    hub.daemon.wait_for("give a larger --wan-pool");
}

#[test]
fn a_hub_joins_its_spokes_and_a_bad_caller_harms_none() {
    let lan = Lan::default();
    let flags = "--internal-network 90 --wan-pool 100-1ff";
    let hub = daemon(&lan, 3, &format!("--link {LISTEN},max-circuits=3 {flags}"));
    let (west, east) = (router(&lan, 1, CALL, ""), router(&lan, 2, CALL, ""));
    assert_ne!(await_up(&west)["network"], await_up(&east)["network"]);

    // An HTTP request gets no answer. An X.25 call request (type 0b) for a terminal session (user
    // data 01000000) gets a clear request (type 13) with diagnostic 249 (f9). Each packet follows
    // XOT's 4-byte header.
    for (text, answer) in [
        ("474554202f20", ""),
        ("0000000910010b000001000000", "0000000510011300f9"),
    ] {
        let connect = || TcpStream::connect(("127.0.0.1", LISTENER_PORT)).unwrap();
        let (mut caller, mut received) = (lan.host.enter(connect), Vec::new());
        set_timeouts(&caller);
        caller.write_all(&hex::decode(text).unwrap()).unwrap();
        caller.read_to_end(&mut received).unwrap();
        assert_eq!(hex::encode(received), answer);
    }
    await_name(&west, "east", "20");
    await_name(&east, "west", "10");
    west.ipx(&["ping", "-c", "1", "east"]).succeeds();
    assert_eq!(link_status(&hub)["counters"]["wanLinkUps"], 2);
}

#[test]
fn ip_opens_its_circuits_on_demand_in_each_encapsulation() {
    let lan = Lan::default();
    let server = daemon(
        &lan,
        1,
        &format!("--link {LISTEN},local=111,ipv4=192.0.2.1/24,mtu=1600"),
    );
    let data = test_data(500_000);
    // RFC 1356's ways to mark a circuit as IP. With `null`, each packet names its own protocol.
    for (number, encapsulation) in (2..).zip(["cc", "snap", "null", "null-snap"]) {
        let peer = format!("peer=111/ip=192.0.2.1/encapsulation={encapsulation}/circuits=2");
        let keys = format!("local={number},ipv4=192.0.2.{number}/24,mtu=1600,{peer}");
        let client = daemon(&lan, number, &format!("--link {CALL},{keys}"));
        assert_eq!(link_status(&client)["counters"]["x25OutCallAttempts"], 0);
        let listener = server.ipx(&["cat", "-l", "0"]).start().wait_for("\n");
        let text = listener.stderr();
        let port = text.split_whitespace().last().unwrap();
        let send = ["cat", "--family", "inet", "192.0.2.1", port];
        client.ipx(&send).start_with_input(&data).succeeds();
        assert!(listener.succeeds() == data);
        assert!(link_status(&client)["counters"]["x25OpenCircuits"].as_u64() >= Some(1));
    }
}
