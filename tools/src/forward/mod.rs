//! `ipx forward`: joins a port on IP to one on IPX, either way.

mod tcp;
mod udp;

use crate::args::host_port::{HostPort, ResolvedAddress};

const EXAMPLES: &str = "\
Examples:
  ipx forward localhost:8080 0000002a.020000000002.ipx:80
  ipx forward ipx:22 localhost:22
  ipx forward -u ipx:53 192.0.2.53:53

A .ipx name means IPX, a bare ipx means this node, and anything else means the host's ordinary IP.
Under `ipx run` it outlasts a restart of the daemon. Otherwise it exits then, unless it carries TCP
onto IPX.";

/// Forwards a port between IP and IPX, either way
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Forward {
    /// Forwards UDP instead of TCP
    #[arg(short, long)]
    udp: bool,

    /// Where to listen, as HOST:PORT
    from: HostPort,

    /// Where to connect, as HOST:PORT
    to: HostPort,
}

impl Forward {
    pub fn run(self) -> anyhow::Result<()> {
        let (from, to) = (
            ResolvedAddress::resolve(&self.from)?,
            ResolvedAddress::resolve(&self.to)?,
        );
        match self.udp {
            true => udp::forward(&from, &to),
            false => tcp::forward(&from, &to),
        }
    }
}
