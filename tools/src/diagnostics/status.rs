//! `ipx status`: prints the node's links and counters.

use std::collections::BTreeMap;
use std::io::{self, Write};

use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::{prometheus, table};

const EXAMPLES: &str = "\
Examples:
  ipx status
  ipx status --json | jq .counters.tcpInErrs
  ipx status --prometheus > ipxtap.prom";

/// Shows the node's links and counters
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Status {
    /// Prints JSON, with every counter
    #[arg(long)]
    json: bool,

    /// Prints every counter in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,

    /// Also shows the counters that are zero
    #[arg(short, long)]
    all: bool,
}

impl Status {
    pub fn run(self) -> anyhow::Result<()> {
        let status = DaemonConnection::open()?.status()?;
        if self.prometheus {
            return Ok(io::stdout().write_all(prometheus::render(&status).as_bytes())?);
        }
        if self.json {
            return Ok(table::print_json(&status)?);
        }
        let out = &mut io::stdout().lock();
        writeln!(
            out,
            "address   {}",
            status.address.as_deref().unwrap_or("-")
        )?;
        writeln!(out, "name      {}", status.name.as_deref().unwrap_or("-"))?;
        writeln!(out, "path MTU  {}", status.path_mtu)?;
        for link in status.links {
            let addresses: Vec<_> = link.address.into_iter().chain(link.ipv4).collect();
            writeln!(
                out,
                "\n{}:{}  {}  {}  MTU {}",
                link.kind,
                link.target,
                link.state,
                addresses.join("  "),
                link.mtu
            )?;
            let impairments = link.impairments.iter();
            let impairments = Vec::from_iter(impairments.map(|(key, it)| format!("{key}={it}")));
            let details = [
                (
                    "frame",
                    (!link.frames.is_empty()).then(|| link.frames.join(", ")),
                ),
                ("peer", link.peer),
                ("remote", link.remote),
                ("role", link.role),
                ("delay", link.delay_ms.map(|delay| format!("{delay} ms"))),
                ("reason", link.reason),
                (
                    "impair",
                    (!impairments.is_empty()).then(|| impairments.join(",")),
                ),
            ];
            for (name, value) in details {
                value.map_or(Ok(()), |value| writeln!(out, "  {name:<8}{value}"))?;
            }
            self.print_counters(out, &link.counters)?;
        }
        writeln!(out, "\ncounters")?;
        Ok(self.print_counters(out, &status.counters)?)
    }

    fn print_counters(
        &self,
        out: &mut impl Write,
        counters: &BTreeMap<String, u64>,
    ) -> io::Result<()> {
        let mut shown = counters
            .iter()
            .filter(|(_, count)| self.all || **count > 0)
            .peekable();
        if shown.peek().is_none() {
            writeln!(out, "  all zero")?;
        }
        shown.try_for_each(|(name, count)| writeln!(out, "  {name:<24}{count:>14}"))
    }
}
