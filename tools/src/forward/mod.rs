//! `ipx forward`: a TCP or UDP proxy between IP and IPX, in either direction.

mod tcp;
mod udp;

use crate::args::host_port::{HostPort, ResolvedAddress};

const EXAMPLES: &str = "\
Examples:
  ipx forward localhost:8080 0000002a.020000000002.ipx:80
  ipx forward ipx:22 localhost:22
  ipx forward -u ipx:53 192.0.2.53:53

A HOST that ends in .ipx is an IPX node, ipx alone is this node, and any other HOST is on IP.
Under `ipx run`, the forwarder survives a restart of the daemon. Otherwise it exits when the daemon
stops, unless it forwards TCP from IP to IPX.";

/// Forwards a port between IP and IPX, in either direction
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
