//! `ipx stations`: prints the IPX stations from which each link has received packets. A station is
//! any machine or program with an IPX address.

use ipxcontrol::Failure;
use ipxcontrol::network::{NetworkReply, NetworkRequest, Station};
use serde_json::json;

use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::table::{self, or_dash};

const EXAMPLES: &str = "\
Examples:
  ipx stations
  ipx stations --json | jq -r '.[].node'

A station is listed once it has sent an IPX packet that reached the link, even if the node dropped
that packet. AGE is the time since its latest packet. REMOTE is the UDP address of a DOSBox client.";

/// Shows the stations that have been heard on each link, with their framing and age
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Stations {
    /// Prints JSON
    #[arg(long)]
    json: bool,
}

impl Stations {
    pub fn run(self) -> anyhow::Result<()> {
        let stations = read(&DaemonConnection::open()?)?;
        if self.json {
            let row = |station: Station| {
                let node = station.node;
                json!({
                    "node": node.to_string(),
                    "network": station.network.map(|network| network.to_string()),
                    "address": station.network.map(|network| format!("{network}.{node}")),
                    "framing": station.framing,
                    "link": station.link,
                    "age": station.age,
                    "packets": station.packets,
                    "remote": station.remote,
                })
            };
            let rows = Vec::from_iter(stations.into_iter().map(row));
            return Ok(table::print_json(&rows)?);
        }
        let row = |station: Station| {
            [
                station.node.to_string(),
                or_dash(station.network),
                or_dash(station.framing),
                station.link,
                format!("{} s", station.age),
                station.packets.to_string(),
                or_dash(station.remote),
            ]
        };
        // `>` aligns a column to the right.
        let headings = [
            "NODE", "NETWORK", "FRAMING", "LINK", ">AGE", ">PACKETS", "REMOTE",
        ];
        Ok(table::print(headings, stations.into_iter().map(row))?)
    }
}

/// Reads the stations of all links.
pub fn read(daemon: &DaemonConnection) -> Result<Vec<Station>, Failure> {
    daemon.read_table(
        Vec::new(),
        |stations: &[Station]| NetworkRequest::Stations {
            after: (stations.last()).map(|station| (station.link_id, station.node)),
        },
        |reply| match reply {
            NetworkReply::Stations(stations) => Some(stations),
            _ => None,
        },
    )
}
