//! `ipx doctor`: checks what commonly goes wrong in a set-up, and gives a remedy for each fault.
//!
//! Each check is a function that returns [`Finding`]s. [`links`] has the checks of the node's
//! networks, and [`host`] those of this machine and this shell. Start reading at [`Doctor::run`].

mod finding;
mod host;
mod links;

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::Path;

use anyhow::bail;
use ipxcontrol::{Failure, Status, location};
use ipxstack::wire::sap::Name;

use self::finding::{Finding, Level};
use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::table;

const EXAMPLES: &str = "\
Examples:
  ipx doctor
  ipx doctor curl
  ipx doctor --json | jq '.[] | select(.level != \"ok\")'

Run it as the user, and in the shell, where something fails. It changes no setting. Before it reports
a fault of a link, it broadcasts an echo request and a diagnostic request, so that quiet stations
answer. The exit status is 1 if a finding is an error, and 0 if there are only warnings.";

/// Checks the set-up, and says how to repair it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Doctor {
    /// Prints JSON
    #[arg(long)]
    json: bool,

    /// Also says how `ipx run` would run this program
    #[arg(value_hint = clap::ValueHint::CommandName)]
    program: Option<OsString>,
}

impl Doctor {
    pub fn run(self) -> anyhow::Result<()> {
        let control = location::find(location::path_variable);
        // This check forks, so it must run before any other check starts a thread.
        let program = self.program.as_deref().map(check_program);
        let mut findings = match DaemonConnection::open() {
            Ok(daemon) => check_node(&daemon, &control)?,
            Err(failure) => vec![host::explain_no_connection(&control, &failure)],
        };
        findings.extend(host::check_proxies());
        findings.extend(program);

        match self.json {
            true => table::print_json(&findings)?,
            false => (findings.iter()).try_for_each(|it| writeln!(io::stdout(), "{it}"))?,
        }
        match findings
            .iter()
            .filter(|it| it.level == Level::Error)
            .count()
        {
            0 => Ok(()),
            1 => bail!("1 check failed"),
            errors => bail!("{errors} checks failed"),
        }
    }
}

/// The checks that need the daemon.
fn check_node(daemon: &DaemonConnection, control: &Path) -> anyhow::Result<Vec<Finding>> {
    let status = daemon.status()?;
    let answers = format!("the daemon answers at {}", control.display());
    let mut findings = vec![Finding::ok("daemon", answers)];
    findings.extend(links::check(daemon, &status.links)?);
    // Of the IPv4 ranges that are reached through the node, the first is the pool of stand-ins, the
    // addresses that represent IPX nodes.
    findings.extend(daemon.0.ranges.first().copied().map(host::check_pool));
    findings.extend(check_advertised_names(daemon, &status)?);
    findings.push(host::check_resolver(&daemon.0.ranges));
    Ok(findings)
}

/// Checks that peers can find this node by name, and that no two nodes claim one name.
fn check_advertised_names(
    daemon: &DaemonConnection,
    status: &Status,
) -> Result<Vec<Finding>, Failure> {
    let mut findings = vec![match &status.name {
        Some(name) => Finding::ok("names", format!("this node is {name}.ipx")),
        None => Finding::warning(
            "names",
            "this node has no name, so peers must use its address",
            "give the daemon --name NAME, or name = \"NAME\" in its configuration file",
        ),
    }];
    let mut contested = daemon.services()?;
    contested.retain(|service| service.is_contested);
    if let Some(first) = contested.first() {
        let name = Name::new(&first.key.name);
        findings.push(Finding::warning(
            "names",
            format!("several nodes claim the name \"{name}\": `ipx services` marks every conflict"),
            "rename one of them, or give the right address in [hosts]",
        ));
    }
    Ok(findings)
}

fn check_program(program: &OsStr) -> Finding {
    match crate::run::explain(program) {
        Ok(method) => Finding::ok("program", method),
        Err(error) => Finding::from_error("program", &format!("{error:#}")),
    }
}
