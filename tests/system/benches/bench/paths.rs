//! One TCP stream on paths other than the plain TAP links of `stream.rs`: `ether:` links (packet
//! sockets), the gateway (a TUN device for the kernel's TCP), jumbo frames and a router.

use ipxtests::{Lan, Run, eventually};

use crate::hosts::Hosts;
use crate::iperf::Report;
use crate::row::Row;

const JUMBO_MTU: u16 = 9000;

pub fn run(runs: u64) -> Vec<Row> {
    let rate = |hosts: Hosts| Report::between(&hosts, &[]).rate();
    let against_linux = |name, ours: &dyn Fn() -> f64| {
        Row::against_linux(name, "Mbit/s", runs, |_| ours(), |_| rate(Hosts::linux()))
    };
    vec![
        against_linux("One stream, `ether:` on veth", &|| rate(on_veth())),
        against_linux("One stream from a gateway", &|| through_gateway(&[])),
        against_linux("One stream to a gateway", &|| {
            through_gateway(&["--reverse"])
        }),
        Row::against_linux(
            "One stream, MTU 9,000",
            "Mbit/s",
            runs,
            |_| rate(jumbo_nodes()),
            |_| rate(Hosts::linux().with_linux_mtu(JUMBO_MTU)),
        ),
        Row::against(
            "One stream through a router",
            "Mbit/s",
            runs,
            |_| through_router(),
            ("one stream, direct", |_| rate(Hosts::ipx())),
        ),
    ]
}

fn on_veth() -> Hosts {
    let lan = Lan::default();
    let nodes = [1, 2].map(|number| {
        let plug = format!(
            "ip link add veth{number} up master br0 type veth peer name eth{number}
             ip link set eth{number} up"
        );
        lan.host.shell(&plug).succeeds();
        let link = format!("ether:eth{number},network=2a");
        lan.start(number, lan.daemon(number).args(["--link", &link]))
    });
    Hosts::of(nodes, lan)
}

/// The client uses the kernel's TCP behind a gateway, and the server uses ours.
fn through_gateway(flags: &[&str]) -> f64 {
    let hosts = Hosts::ipx();
    // Select CUBIC on the gateway's routes, as `Hosts::linux` does. iperf3's flag is not enough,
    // because it is applied after `connect`. If the machine's default is BBR, the socket then keeps
    // BBR's pacing timer.
    let script = "set -e
        ip route replace 198.18.0.0/15 dev ipx0 congctl cubic
        ip route replace fd49:5058:1791::/48 dev ipx0 metric 1 congctl cubic
        exec iperf3 \"$@\"";
    let client = hosts.nodes()[0].ipx(&["run", "--netns", "--", "sh", "-c", script, "sh"]);
    let commands = [client, hosts.server("iperf3")];
    Report::of(commands, &hosts.server_name(), flags).rate()
}

fn jumbo_nodes() -> Hosts {
    let lan = Lan::default();
    let nodes = [1, 2].map(|number| lan.node_with(number, &format!("mtu={JUMBO_MTU}"), &[]));
    Hosts::of(nodes, lan)
}

fn through_router() -> f64 {
    let lan = Lan::default();
    lan.host
        .shell("ip link add br1 up type bridge mcast_snooping 0")
        .succeeds();
    let start = |number, flags: &str| {
        lan.start(
            number,
            lan.daemon(number)
                .args(["--path-mtu", "1500"])
                .args(flags.split(' ')),
        )
    };
    let _router = start(
        3,
        "--internal-network a3 --link tap:r0,bridge=br0,network=2a --link tap:r1,bridge=br1,network=2b",
    );
    let nodes = [
        start(1, "--link tap:tap1,bridge=br0,network=2a"),
        start(2, "--link tap:tap2,bridge=br1,network=2b"),
    ];
    for node in &nodes {
        eventually("it has the routes", || {
            ["0000002a", "0000002b"]
                .iter()
                .all(|network| node.ipx(&["routes"]).succeeds().contains(network))
        });
    }
    Report::between(&Hosts::of(nodes, lan), &[]).rate()
}
