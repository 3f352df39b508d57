//! `ipx resolve`: prints a node's IPX address, its name and its stand-ins, given any one of them.
//!
//! A stand-in is the IPv4 or IPv6 address that represents an IPX node to programs that know only
//! IP.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::bail;
use ipxcontrol::{Failure, Reply, Request, Role, ipv6_stand_in};
use ipxstack::address::{Host, IpxAddress, strip_ipx_suffix};
use serde::Serialize;

use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::table::{self, or_dash};

const EXAMPLES: &str = "\
Examples:
  ipx resolve beta
  ipx resolve fd49:5058:1791:0:2a:200:0:2
  ipx resolve --json 2a.020000000002 | jq -r .ipv4

The stand-ins are the IP addresses that represent the node to programs. If the node has no IPv4
stand-in yet, this command leases one. Any station can advertise any name, so a name proves nothing
unless it is in the [hosts] table of the daemon's configuration file.";

/// Prints a node's IPX address, name and stand-in IP addresses
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Resolve {
    /// Prints JSON
    #[arg(long)]
    json: bool,

    /// A name or an IPX address, with or without .ipx, or a stand-in
    #[arg(value_name = "NAME-OR-ADDRESS")]
    query: String,
}

/// The command's result. The field names are also the keys in the output of `--json`.
#[derive(Serialize)]
struct Resolved {
    address: String,
    name: Option<String>,
    ipv4: Ipv4Addr,
    ipv6: Ipv6Addr,
}

impl Resolve {
    pub fn run(self) -> anyhow::Result<()> {
        let daemon = DaemonConnection::open()?;
        let address = self.find_address(&daemon)?;
        // IPv4 stand-ins are leased from a pool. `Outbound` says that a local program wants this
        // one, so it does not count against the quota for hosts that contact us.
        let role = Role::Outbound;
        let ((Reply::Name(name), _), (Reply::StandIn(ipv4), _)) = (
            daemon.request(&Request::NameOf { address })?,
            daemon.request(&Request::LeaseStandIn { address, role })?,
        ) else {
            return Err(Failure::unexpected().into());
        };
        let resolved = Resolved {
            address: address.to_string(),
            name,
            ipv4,
            ipv6: ipv6_stand_in(address),
        };
        if self.json {
            return Ok(table::print_json(&resolved)?);
        }
        let (name, ipv6) = (or_dash(resolved.name), resolved.ipv6);
        Ok(writeln!(
            io::stdout(),
            "address  {address}\nname     {name}\nIPv4     {ipv4}\nIPv6     {ipv6}"
        )?)
    }

    fn find_address(&self, daemon: &DaemonConnection) -> anyhow::Result<IpxAddress> {
        let query = &*self.query;
        let request = match query.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => Request::Identify { address },
            Err(_) => Request::Resolve {
                name: strip_ipx_suffix(query).unwrap_or(query).into(),
            },
        };
        match daemon.request(&request)? {
            (Reply::Host { host, .. }, _) => match host {
                Host::Ipx(address) => Ok(address),
                Host::Inet(_) => bail!("{host} is on the stack's own IPv4, and is not a stand-in"),
            },
            _ => Err(Failure::unexpected().into()),
        }
    }
}
