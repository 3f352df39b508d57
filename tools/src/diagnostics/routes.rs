//! `ipx routes`: prints the node's routing table, which it learns through RIP, IPX's Routing
//! Information Protocol.

use ipxcontrol::network::{NetworkReply, NetworkRequest, Route};
use serde_json::json;

use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::table::{self, or_dash};

const EXAMPLES: &str = "\
Examples:
  ipx routes
  ipx routes --json | jq -r '.[].network'

A network with no next hop is directly connected. Ticks measure delay, in units of 55 ms.";

/// Shows the networks that the node can reach: the RIP table
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Routes {
    /// Prints JSON
    #[arg(long)]
    json: bool,
}

impl Routes {
    pub fn run(self) -> anyhow::Result<()> {
        let routes = DaemonConnection::open()?.read_table(
            Vec::new(),
            |routes: &[Route]| NetworkRequest::Routes {
                after: routes.last().map(|route| route.network),
            },
            |reply| match reply {
                NetworkReply::Routes(routes) => Some(routes),
                _ => None,
            },
        )?;
        if self.json {
            let row = |Route {
                           network,
                           ticks,
                           path,
                       }| {
                json!({
                    "network": network.to_string(),
                    "hops": path.hops,
                    "ticks": ticks,
                    "next_hop": path.via.map(|node| node.to_string()),
                    "link": path.link,
                    "expires_in": path.expires_in,
                })
            };
            return Ok(table::print_json(&Vec::from_iter(
                routes.into_iter().map(row),
            ))?);
        }
        let row = |Route {
                       network,
                       ticks,
                       path,
                   }| {
            [
                network.to_string(),
                path.hops.to_string(),
                ticks.to_string(),
                or_dash(path.via),
                // A router's internal network, a virtual one inside it, has no link. Nor has a
                // route that a program on the node advertises by RIP.
                path.link.unwrap_or("internal".into()),
                or_dash(path.expires_in.map(|seconds| format!("{seconds} s"))),
            ]
        };
        // `>` aligns a column to the right.
        let headings = ["NETWORK", ">HOPS", ">TICKS", "NEXT HOP", "LINK", ">EXPIRES"];
        Ok(table::print(headings, routes.into_iter().map(row))?)
    }
}
