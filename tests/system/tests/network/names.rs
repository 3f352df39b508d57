//! Resolving node names, through the C library and through the gateway's DNS server.

use super::*;

#[test]
fn a_look_up_waits_for_a_name_that_is_not_advertised_yet() {
    let lan = Lan::default();
    let beta = lan.node_with(2, "", &["--name", "beta"]);
    beta.daemon.signal(Signal::SIGSTOP);
    for (number, mode) in [(3, &["run"][..]), (4, &["run", "--netns"])] {
        let alpha = lan.node(number);
        let capture = alpha.ipx(&["capture"]).start().wait_for("capturing");
        let look_up = alpha
            .ipx(mode)
            .args(["--", "getent", "ahostsv4", "Beta.ipx"])
            .start();
        // Alpha asks by SAP for the service type of ipxtap's host names, and beta cannot answer
        // yet.
        capture.wait_for("query: type 1791");
        beta.daemon.signal(Signal::SIGCONT);
        assert!(look_up.succeeds().starts_with(b"198.1"));
        beta.daemon.signal(Signal::SIGSTOP);
    }
}

#[test]
fn a_look_up_of_an_unknown_name_fails() {
    let lan = Lan::default();
    let alpha = lan.node(1);
    let curls = [&["run"][..], &["run", "--netns"]].map(|mode| {
        alpha
            .ipx(mode)
            .args(["--", "curl", "-sS", "http://nobody.ipx/"])
            .start()
    });
    let error = alpha.ipx(&["ping", "nobody"]).start().fails(1);
    assert!(
        error.contains("no IPX node is known as \"nobody\""),
        "{error}"
    );
    // curl exits with 6 if it cannot resolve the host.
    curls.into_iter().for_each(|curl| _ = curl.fails(6));
}

#[test]
fn the_hosts_table_overrides_sap_and_a_reverse_look_up_gives_the_address() {
    let lan = Lan::default();
    let text = "[hosts]\nBETA = '2a.0200.0000.0009'\n[stand-ins]\n198.18.0.9 = 'beta'\n198.18.0.2 = '2a.020000000002'";
    let config = lan.file("alpha.toml", text);
    let alpha = lan.node_with(1, "", &["--config", config.to_str().unwrap()]);
    let _beta = lan.node_with(2, "", &["--name", "beta"]);
    eventually("beta is advertised", || list(&alpha, "services").len() == 1);
    let getent = |database, key| alpha.run(&["getent", database, key]).succeeds();
    assert!(getent("ahostsv4", "beta.ipx").starts_with("198.18.0.9 "));
    let reverse = getent("hosts", "198.18.0.2");
    assert_eq!(
        Vec::from_iter(reverse.split_whitespace()),
        ["198.18.0.2", "0000002a.020000000002.ipx"]
    );
}

#[test]
fn two_claims_to_a_name_are_reported() {
    let lan = Lan::default();
    let (alpha, first) = (lan.node(1), lan.node_with(3, "", &["--name", "beta"]));
    wait_for_name(&alpha, "beta");
    let _second = lan.node_with(2, "", &["--name", "BETA"]);
    for node in [&alpha, &first] {
        wait_for_log(
            node,
            "0000002a.020000000002 claims the name \"BETA\", which 0000002a.020000000003 has",
        );
    }
    assert_eq!(
        alpha
            .ipx(&["services"])
            .succeeds()
            .matches("conflict")
            .count(),
        2
    );
    assert_eq!(
        alpha.client().resolve("beta").unwrap().to_string(),
        first.address
    );
}
