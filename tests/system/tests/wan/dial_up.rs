//! Daemons on a PPP link whose network and node numbers come from IPXCP, PPP's IPX Control
//! Protocol. The `interop` tests put pppd at the other end.

use ipxtests::{Lan, Run, eventually, test_data};

use crate::sites::{Site, await_name, await_up, daemon, has_route, link_status, router};

const LISTEN: &str = "ppp:listen:127.0.0.1:2000";
const CALL: &str = "ppp:tcp:127.0.0.1:2000";

#[test]
fn a_host_dials_in_gets_its_numbers_and_reaches_the_lan() {
    let lan = Lan::default();
    let site = Site::start(
        &lan,
        1,
        &format!("{LISTEN},network=77,peer-node=020000000077"),
    );
    let client = daemon(&lan, 2, &format!("--name laptop --link {CALL},network=0"));
    let link = await_up(&client);
    assert_eq!(
        [&link["address"], &link["peer"]],
        ["00000077.020000000077", "WEST"]
    );
    assert_eq!(await_up(&site.router)["peer"], "LAPTOP");
    // Alpha is the host on the router's LAN, network 11. The PPP link is network 77.
    await_name(&client, "alpha", "11");
    await_name(&site.host, "laptop", "77");

    let data = test_data(200_000);
    let server = client
        .ipx(&["cat", "-lv", "9"])
        .start()
        .wait_for("listening");
    let mut send = site.host.ipx(&["cat", "laptop", "9"]);
    send.start_with_input(&data).succeeds();
    assert!(server.succeeds() == data);

    drop(client);
    eventually("the route is withdrawn", || !has_route(&site.host, "77"));
}

#[test]
fn a_router_that_insists_on_ipxwan_can_use_a_link_with_a_network_number() {
    let lan = Lan::default();
    let flags = format!("--name east --internal-network 20 --link {LISTEN},network=77");
    let _east = daemon(&lan, 2, &flags);
    let link = await_up(&router(&lan, 1, CALL, ""));
    assert_eq!([&link["network"], &link["role"]], ["00000077", "slave"]);
}

#[test]
fn status_names_the_step_of_a_new_attempt_in_place_of_the_last_failure() {
    let lan = Lan::default();
    let client = daemon(&lan, 1, &format!("--link {CALL},network=0"));
    let shows = |state: &str, reason: &str| {
        eventually(reason, || {
            let link = link_status(&client);
            link["state"] == state && link["reason"].as_str().unwrap().contains(reason)
        });
    };
    shows("down", "Connection refused");
    let _silent = lan
        .host
        .enter(|| std::net::TcpListener::bind("127.0.0.1:2000").unwrap());
    shows("connecting", "waiting for the peer to start PPP");
}
