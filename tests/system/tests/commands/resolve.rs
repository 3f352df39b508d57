//! `ipx resolve`.

use ipxtests::{Lan, Run, eventually, wire};
use serde_json::{Value, json};

#[test]
fn a_name_an_address_and_either_stand_in_give_the_same_answer_as_getaddrinfo() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node_with(2, "", &["--name", "beta"]));
    eventually("beta is known", || alpha.client().resolve("beta").is_ok());
    let [ipv4, ipv6] = ["ahostsv4", "ahostsv6"].map(|database| {
        let found = alpha.run(&["getent", database, "beta.ipx"]).succeeds();
        found.split_whitespace().next().unwrap().to_owned()
    });
    let expected = json!({"address": beta.address, "name": "beta", "ipv4": ipv4, "ipv6": ipv6});
    for query in ["BETA.ipx", "2A:02-00-00-00-00-02", &ipv4, &ipv6] {
        let said = alpha.ipx(&["resolve", "--json", query]).succeeds();
        assert_eq!(serde_json::from_str::<Value>(&said).unwrap(), expected);
    }
    assert_eq!(
        alpha.ipx(&["resolve", "beta"]).succeeds(),
        format!(
            "address  {}\nname     beta\nIPv4     {ipv4}\nIPv6     {ipv6}\n",
            beta.address
        )
    );
    for (query, why) in [
        ("192.0.2.1", "an ordinary IP address"),
        ("198.18.0.77", "not the stand-in of any node"),
        ("2a.0200", "give 12 hex digits"),
    ] {
        let said = alpha.ipx(&["resolve", query]).start().fails(1);
        assert!(said.contains(why), "{said}");
    }
}

#[test]
fn a_station_does_not_get_a_name_that_resolves_to_another() {
    let lan = Lan::default();
    let (alpha, tap) = (lan.node_with(1, "", &["--name", "alpha"]), lan.add_tap());
    let [station, everyone] = ["0000002a.020000000099", "0000002a.ffffffffffff"].map(wire::address);
    // The station claims alpha's own name, and a name that would clear a terminal.
    let names = ["alpha".into(), "\x1b[2J".into()];
    let claims = wire::sap_response(&names, station);
    let frame = wire::ipx_frame(station, everyone, [wire::SAP_SOCKET; 2], &claims);
    tap.send(&frame).unwrap();
    eventually("the claims are heard", || {
        alpha.ipx(&["services"]).succeeds().contains("[2J")
    });
    let said = alpha.ipx(&["resolve", "2a.020000000099"]).succeeds();
    assert!(said.contains("name     -\n"), "{said}");
}
