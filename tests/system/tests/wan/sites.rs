//! Starts routers and their LANs. All are in one network namespace, and the routers are linked over
//! loopback.

use ipxtests::{Lan, Node, Run, eventually};
use serde_json::Value;

/// The port of the test's `Relay`, which passes a calling router's connection on to the called one.
pub const RELAY_PORT: u16 = 1997;

/// The port that a called router listens on.
pub const LISTENER_PORT: u16 = 1998;

/// Starts node `number` with these flags, which are split at spaces.
pub fn daemon(lan: &Lan, number: u8, flags: &str) -> Node {
    lan.start(number, lan.daemon(number).args(flags.split_whitespace()))
}

/// Router 1 is WEST, with the internal network 10. Router 2 is EAST, with 20, and the higher number
/// makes it the master in IPXWAN, the handshake on a WAN link. The master assigns the link's
/// network number from its pool, which for EAST starts at 200.
pub fn router(lan: &Lan, number: u8, link: &str, flags: &str) -> Node {
    let name = ["west", "east"][usize::from(number) - 1];
    let identity = format!("--name {name} --internal-network {number}0");
    let pool = format!("--wan-pool {number}00-{number}0f");
    daemon(
        lan,
        number,
        &format!("{identity} {pool} --link {link} {flags}"),
    )
}

/// A router and a host on a LAN of their own.
pub struct Site {
    pub router: Node,
    pub host: Node,
}

impl Site {
    /// The host of site 1 is alpha, on network 11, and that of site 2 is beta, on 21.
    pub fn start(lan: &Lan, number: u8, link: &str) -> Self {
        let script = format!("ip link add br{number} up type bridge mcast_snooping 0");
        lan.host.shell(&script).succeeds();
        let tap = |name| format!("--link tap:{name}{number},bridge=br{number},network={number}1");
        let name = ["alpha", "beta"][usize::from(number) - 1];
        Self {
            host: daemon(lan, number + 10, &format!("--name {name} {}", tap("host"))),
            router: router(lan, number, link, &tap("router")),
        }
    }
}

/// The first entry under `links` in the node's status.
pub fn link_status(node: &Node) -> Value {
    node.status()["links"][0].clone()
}

#[track_caller]
pub fn await_up(node: &Node) -> Value {
    eventually("the link is up", || link_status(node)["state"] == "up");
    link_status(node)
}

pub fn has_route(node: &Node, network: &str) -> bool {
    (node.ipx(&["routes", "--json"]).succeeds()).contains(&format!("\"{network:0>8}\""))
}

/// Waits until the node has a route to `network`, and has learned `name` from SAP.
pub fn await_name(node: &Node, name: &str, network: &str) {
    eventually("the route and the name arrive", || {
        let services = node.ipx(&["services", "--json"]).succeeds();
        has_route(node, network) && services.to_lowercase().contains(name)
    });
}
