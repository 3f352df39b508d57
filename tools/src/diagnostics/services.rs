//! `ipx services`: prints the names and services that the node knows from SAP, IPX's Service
//! Advertising Protocol.

use ipxcontrol::network::Service;
use ipxstack::wire::sap::Name;
use serde_json::json;

use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::table::{self, or_dash};
use crate::diagnostics::well_known::{self, hex_with_name};

const EXAMPLES: &str = "\
Examples:
  ipx services
  ipx services --json | jq -r '.[] | select(.conflict) | .name'

Any node can advertise any name. If two advertise the same one, both are marked as a conflict, and
the name resolves to the node that advertised it first.";

/// Shows the names and services that are advertised: the SAP table
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Services {
    /// Prints JSON
    #[arg(long)]
    json: bool,
}

impl Services {
    pub fn run(self) -> anyhow::Result<()> {
        let services = DaemonConnection::open()?.services()?;
        if self.json {
            let row = |Service {
                           key,
                           is_contested,
                           path,
                       }| {
                json!({
                    "name": Name::new(&key.name).to_string(),
                    "type": format!("{:04x}", key.service_type),
                    "type_name": well_known::service(key.service_type),
                    "address": key.address.to_string(),
                    "socket": format!("{:04x}", key.socket),
                    "hops": path.hops,
                    "link": path.link,
                    "expires_in": path.expires_in,
                    "conflict": is_contested,
                })
            };
            return Ok(table::print_json(&Vec::from_iter(
                services.into_iter().map(row),
            ))?);
        }
        let row = |Service {
                       key,
                       is_contested,
                       path,
                   }| {
            [
                Name::new(&key.name).to_string(),
                hex_with_name(key.service_type, well_known::service(key.service_type)),
                key.address.to_string(),
                hex_with_name(key.socket, well_known::socket(key.socket)),
                path.hops.to_string(),
                // A service has no link only if it is on the internal network, a virtual network
                // inside a router.
                path.link.unwrap_or("internal".into()),
                or_dash(path.expires_in.map(|seconds| format!("{seconds} s"))),
                if is_contested { "conflict" } else { "" }.into(),
            ]
        };
        // `>` aligns a column to the right.
        let headings = [
            "NAME", "TYPE", "ADDRESS", "SOCKET", ">HOPS", "LINK", ">EXPIRES", "",
        ];
        Ok(table::print(headings, services.into_iter().map(row))?)
    }
}
