//! Routers between two bridges.

use super::*;

/// Starts alpha on `br0` and beta on `br1`. A router will number those networks 2a and 2b.
fn two_lans() -> (Lan, Node, Node) {
    let lan = Lan::default();
    lan.host.shell("ip link add br1 up type bridge").succeeds();
    let alpha = start(
        &lan,
        1,
        "--name alpha --link tap:tap1,bridge=br0,node=020000000001",
    );
    let beta = start(
        &lan,
        2,
        "--name beta --link tap:tap2,bridge=br1,node=020000000002,frame=802.2",
    );
    (lan, alpha, beta)
}

/// Starts router `n` between the two bridges. It is named `gwN`, has the internal network `aN`, and
/// captures to `N.pcap`.
fn router(lan: &Lan, n: u8) -> Node {
    let link = |bridge, network| {
        format!("--link tap:r{n}{bridge},bridge={bridge},network={network},node=02000000000{n}")
    };
    let (links, file) = (
        [link("br0", "2a"), link("br1", "2b")].join(" "),
        lan.path(&format!("{n}.pcap")),
    );
    start(
        lan,
        n,
        &format!(
            "--name gw{n} --internal-network a{n} {links} --pcap {}",
            file.display()
        ),
    )
}

#[test]
fn a_router_joins_two_lans_and_tshark_reads_its_rip_and_sap() {
    let (lan, alpha, beta) = two_lans();
    let (router, _server) = (router(&lan, 3), web_server(&lan, &beta));
    assert_eq!(router.address, "000000a3.000000000001");
    wait_for_name(&alpha, "beta");
    assert_fetches_page(&alpha, "beta");
    assert_carries_data(&mut connection(&beta, &router, "gw3"));
    assert_eq!(alpha.status()["address"], "0000002a.020000000001");
    let route = |it: &Value| {
        json!([
            it["network"],
            it["hops"],
            it["ticks"],
            it["next_hop"],
            it["link"]
        ])
    };
    let expected = json!([
        ["0000002a", 0, 1, null, "tap:tap1"],
        ["0000002b", 1, 2, "020000000003", "tap:tap1"],
        ["000000a3", 1, 2, "020000000003", "tap:tap1"],
    ]);
    assert_eq!(
        Value::from_iter(list(&alpha, "routes").iter().map(route)),
        expected
    );

    stop(router);
    eventually("the withdrawal has arrived", || {
        (list(&alpha, "routes").len(), list(&alpha, "services").len()) == (1, 1)
    });
    let fields = "ipx.src ipx.hops ipx.len ipxrip.route_vector ipxrip.hops ipxsap.server.name ipxsap.server.type \
                  ipxsap.server.network ipxsap.server.intermediate_networks";
    let seen = tshark(
        &lan,
        &lan.path("3.pcap"),
        "eth.src == 02:00:00:00:00:03",
        fields,
    );
    // The router advertises two routes at 1 hop. When it stops, it withdraws them and two names, at
    // 16 hops. The last line is a packet that it forwarded from beta, at the path MTU of 576.
    for line in [
        "0000002a.020000000003 0 48 0x0000002b,0x000000a3 1,1",
        "0000002a.020000000003 0 48 0x0000002b,0x000000a3 16,16",
        "0000002a.020000000003 0 160 beta,gw3 0x1791,0x1791 0x0000002b,0x000000a3 16,16",
        "0000002b.020000000002 1 576",
    ] {
        assert!(
            seen.iter().any(|it| it == line),
            "{line} is not among {seen:#?}"
        );
    }
    let len = |line: &String| line.split(' ').nth(2).unwrap().parse::<u16>().unwrap();
    assert_eq!(seen.iter().map(len).max(), Some(576));
}

#[test]
fn a_connection_moves_to_another_router_when_its_own_stops() {
    let (lan, alpha, beta) = two_lans();
    let first = router(&lan, 3);
    let mut ends = connection(&alpha, &beta, "beta");
    let second = router(&lan, 4);
    assert_carries_data(&mut ends);
    stop(first);
    assert_carries_data(&mut ends);
    assert!(second.counter("ipxForwPackets") > 20_000 / 576);
}
