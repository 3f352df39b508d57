//! `ipx reload`: makes the daemon reload its configuration file, and waits for the result.

use std::os::fd::AsFd;
use std::path::PathBuf;

use ipxcontrol::{ControlConnection, Request, call, location};
use ipxtap::Settings;

const EXAMPLES: &str = "\
Examples:
  ipx reload

If the daemon refuses the file, it keeps its old settings, and this command prints the reason and
exits with status 1. Only root and the daemon's user may reload.";

/// Makes the daemon reload its configuration file
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Reload {
    /// Uses the control socket that this configuration file names, if it names one. The daemon
    /// still reloads the file that it was started with
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Reload {
    pub fn run(self) -> anyhow::Result<()> {
        let named = match &self.config {
            Some(config) => Settings::control_in(config)?,
            None => None,
        };
        let path = named.unwrap_or_else(|| location::find(location::path_variable));
        let connection = ControlConnection::open(&path)?;
        call(connection.socket.as_fd(), &Request::Reload)?;
        Ok(())
    }
}
