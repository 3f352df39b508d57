//! Tests of SAP, IPX's Service Advertising Protocol, and of the host names that it carries.
//!
//! The last argument of `sap_entry` and `name_from` is the hop count, where 16 withdraws the entry.
//! An entry expires after 180 s. A route is (network, hops, ticks).

use super::*;

// SAP operations. The code of each response is one more than that of its query.
const GENERAL_QUERY: u8 = 1;
const NEAREST_QUERY: u8 = 3;

fn query(operation: u8, kind: u16) -> Vec<u8> {
    packet(
        0,
        (BETA, 0x4002),
        (EVERYONE, SAP),
        &[[0, operation], kind.to_be_bytes()].concat(),
    )
}

#[test]
fn a_host_advertises_its_name_every_minute_and_when_asked() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(0, &name_from(NEAR, "other", 1));
    let own = sap_entry(HOST_NAME, b"alpha", ALPHA, TCP, 1);
    assert_eq!(
        services_in(&host.wait(120_000), 0),
        [own.clone(), own.clone()]
    );
    for (operation, kind) in [
        (GENERAL_QUERY, 0xffff),
        (GENERAL_QUERY, HOST_NAME),
        (NEAREST_QUERY, HOST_NAME),
    ] {
        let answer = packet(
            EXCHANGE_TYPE,
            (ALPHA, SAP),
            (BETA, 0x4002),
            &[&[0, operation + 1], &own[..]].concat(),
        );
        assert_eq!(host.receives(0, &query(operation, kind))[0].packet, answer);
    }
    assert_eq!(host.receives(0, &query(GENERAL_QUERY, FILE_SERVER)), []);
}

#[test]
fn a_name_resolves_in_any_case_until_it_is_withdrawn_or_old() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(0, &name_from("0.020000000002", "Beta", 1));
    assert_eq!(
        ["BETA", "beta", "bet"].map(|name| host.stack.resolve(name)),
        [Some(address(BETA)), Some(address(BETA)), None]
    );
    host.receives(0, &name_from(BETA, "Beta", 16));
    assert_eq!(host.stack.resolve("beta"), None);
    host.receives(0, &name_from(BETA, "Beta", 1));
    host.wait(181_000);
    assert_eq!(host.stack.resolve("beta"), None);
}

#[test]
fn a_name_resolves_only_once_there_is_a_route_to_it() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(
        0,
        &services_from(
            NEAR,
            &sap_entry(FILE_SERVER, b"FS1", "7.000000000001", NCP, 2),
        ),
    );
    assert_eq!(host.stack.resolve("fs1"), None);
    host.receives(0, &routes_from(NEAR, &[(7, 1, 2)]));
    assert_eq!(host.stack.resolve("fs1"), Some(address("7.000000000001")));
}

#[test]
fn the_earlier_claim_to_a_name_holds_while_its_host_answers() {
    for (answers, holder) in [(true, NEAR), (false, BETA)] {
        let mut host = TestNode::host(link(ALPHA));
        host.receives(0, &name_from(NEAR, "beta", 1));
        let challenge = host.receives(0, &name_from(BETA, "BETA", 1));
        // The host sends a general query for host names, to see whether the first claimant is
        // alive.
        assert_eq!(challenge[0].packet[30..], [0, 1, 0x17, 0x91]);
        assert!(
            host.log()
                .contains("020000000002 claims the name \"BETA\", which 0000002a.020000000099 has")
        );
        assert_eq!(host.stack.resolve("beta"), Some(address(NEAR)));
        let contested = host
            .stack
            .services(None)
            .filter(|(it, _)| host.stack.has_name_conflict(it));
        assert_eq!(contested.count(), 2);
        if answers {
            host.receives(0, &name_from(NEAR, "beta", 1));
        }
        host.wait(12_000);
        assert_eq!(host.stack.resolve("beta"), Some(address(holder)));
    }
}

#[test]
fn a_claim_to_our_own_name_is_reported() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(0, &name_from(BETA, "alpha", 1));
    host.wait(20_000);
    assert_eq!(host.counter("sapNameConflicts"), 1);
    assert_eq!(host.stack.resolve("alpha"), Some(address(ALPHA)));
}

#[test]
fn a_router_relays_services_and_names_the_nearest() {
    let mut router = TestNode::router();
    router.receives(1, &routes_from(BEYOND, &[(7, 1, 9), (8, 2, 3)]));
    // B is the nearest server: its route has more hops than A's, but fewer ticks.
    let server = |name, at, hops| sap_entry(FILE_SERVER, name, at, NCP, hops);
    let both = [
        server(b"A", "7.000000000001", 1),
        server(b"B", "8.000000000001", 2),
    ];
    let sent = router.receives(1, &services_from(BEYOND, &both.concat()));
    let relayed = [
        server(b"A", "7.000000000001", 2),
        server(b"B", "8.000000000001", 3),
    ];
    assert_eq!(
        (services_in(&sent, 0), services_in(&sent, 1)),
        (relayed.to_vec(), vec![])
    );
    assert_eq!(
        services_in(&router.receives(0, &query(GENERAL_QUERY, FILE_SERVER)), 0),
        relayed
    );
    assert_eq!(
        router.receives(0, &query(NEAREST_QUERY, FILE_SERVER))[0].packet[30..],
        [&[0, 4], &relayed[1][..]].concat()
    );
}

#[test]
fn many_look_ups_make_two_queries_a_second() {
    let mut host = TestNode::host(link(ALPHA));
    let mut queries = 0;
    for _ in 0..190 {
        host.stack.ask_for_hosts(host.now);
        queries += host.wait(10).len();
    }
    assert_eq!(queries, 4);
}

#[test]
fn a_name_from_the_network_is_printed_escaped() {
    let name = ipxstack::wire::sap::Name::new(b"a\x1b[2J\\\xff\0old memory");
    assert_eq!(name.to_string(), r"a\x1b[2J\\\xff");
}

#[test]
fn many_claims_to_a_name_cannot_evict_the_first() {
    let mut host = TestNode::host(link(ALPHA));
    host.receives(
        0,
        &services_from(NEAR, &sap_entry(FILE_SERVER, b"FS1", NEAR, NCP, 1)),
    );
    for number in 1..=100 {
        let entry = sap_entry(FILE_SERVER, b"FS1", &format!("2a.{number:012x}"), NCP, 1);
        host.receives(0, &services_from(BETA, &entry));
    }
    // At most 64 entries may share a name, and there were 101.
    assert_eq!(host.counter("sapTableOverflows"), 37);
    assert_eq!(host.stack.resolve("fs1"), Some(address(NEAR)));
}

#[test]
fn a_host_has_its_name_on_every_link_that_has_no_number() {
    let mut host = TestNode::new(Role::Host, vec![link("0.020000000001"); 6]);
    let (sent, own) = (
        host.wait(100),
        sap_entry(HOST_NAME, b"alpha", "0.020000000001", TCP, 1),
    );
    for link in 0..6 {
        assert_eq!(services_in(&sent, link), std::slice::from_ref(&own));
        assert_eq!(
            services_in(&host.receives(link, &query(GENERAL_QUERY, HOST_NAME)), link),
            std::slice::from_ref(&own)
        );
    }
}
