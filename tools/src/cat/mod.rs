//! `ipx cat`: like netcat, but with a socket on the node.
//!
//! This file opens the socket. [`tcp::relay`] or [`udp::relay`] then copies the data.

mod progress;
mod stdio;
mod tcp;
mod udp;

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::error::ErrorKind as Usage;
use clap::{Args, ValueEnum};
use ipxsock::{Binding, Client, Endpoint, Host, Scope};

const USAGE: &str = "\
ipx cat [-u] [--family ipx|inet] HOST PORT
       ipx cat -l [-k] [-u] [--family ipx|inet|any] PORT";

const EXAMPLES: &str = "\
Examples:
  ipx cat -l 9000 > copy
  ipx cat 2a.020000000002 9000 < file
  echo hello | ipx cat -u 2a.020000000002 7

A TCP connection ends when both sides have finished sending, or, if stdin is a terminal, when the
peer has. With -u, each read of stdin is one datagram, and a listener answers the latest sender.
When stdin or stdout is a file, a terminal on stderr shows the progress of a TCP transfer.
Unless stdin is a terminal, exit status 0 means that the peer's TCP acknowledged all data. It
does not mean that the peer's program stored it.";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Family {
    /// IPX
    Ipx,
    /// The stack's own IPv4
    Inet,
    /// Both IPX and the stack's own IPv4
    Any,
}

/// Connects stdin and stdout to a TCP or UDP socket
#[derive(Args)]
#[command(override_usage = USAGE, after_help = EXAMPLES)]
pub struct Cat {
    /// Listens instead of connecting
    #[arg(short, long)]
    listen: bool,

    /// Keeps accepting connections, and closes each when its peer finishes sending
    #[arg(short, long, requires = "listen")]
    keep: bool,

    /// Uses UDP instead of TCP
    #[arg(short, long)]
    udp: bool,

    /// The network layer [default: HOST's family; any when listening]
    #[arg(long, ignore_case = true)]
    family: Option<Family>,

    /// With -u, how long to wait for more answers after the end of stdin
    #[arg(short, long, value_name = "SECONDS", default_value = "1", requires = "udp", conflicts_with = "listen", value_parser = crate::args::seconds::any)]
    wait: Duration,

    /// Prints the listening port and each TCP peer's address to stderr
    #[arg(short, long)]
    verbose: bool,

    /// HOST and PORT, or with -l only PORT
    #[arg(required = true, num_args = 1..=2, value_name = "HOST PORT")]
    target: Vec<String>,
}

impl Cat {
    pub fn run(self) -> anyhow::Result<()> {
        match (self.listen, &self.target[..]) {
            (true, [port]) => self.listen_on(parse_port(port, 0)),
            (false, [host, port]) => self.connect_to(host, parse_port(port, 1)),
            (true, _) => usage_error("with -l, give only a PORT"),
            (false, _) => usage_error("give HOST and PORT, or -l to listen"),
        }
    }

    fn connect_to(&self, host: &str, port: u16) -> anyhow::Result<()> {
        let ipv4 = host.parse::<Ipv4Addr>().ok();
        match (self.family, ipv4) {
            (Some(Family::Inet), None) => {
                usage_error("with --family inet, give HOST as an IPv4 address")
            }
            (Some(Family::Ipx), Some(_)) => {
                usage_error("with --family ipx, give HOST as an IPX address")
            }
            _ => {}
        }
        let client = Client::from_env()?;
        let remote = ipv4
            .map_or_else(|| client.resolve(host), |ipv4| Ok(Host::Inet(ipv4)))?
            .port(port);
        if self.udp {
            let socket = client.bind(Scope::Family(remote.host.family()).port(0))?;
            client
                .associate(&socket, remote)
                .map_err(|error| cannot_reach(remote, &error))?;
            return udp::relay(&socket, Some(remote), Some(self.wait));
        }
        let stream = client
            .connect(remote)
            .map_err(|error| cannot_reach(remote, &error))?;
        self.log_verbose(format_args!("connected to {remote}"));
        tcp::relay(&client, &stream, false)
    }

    fn listen_on(&self, port: u16) -> anyhow::Result<()> {
        let binding = match self.family {
            Some(Family::Ipx) => Scope::Family(ipxsock::Family::Ipx),
            Some(Family::Inet) => Scope::Family(ipxsock::Family::Inet),
            Some(Family::Any) | None => Scope::Unspec,
        }
        .port(port);
        let client = Client::from_env()?;
        let unavailable = || {
            format!(
                "cannot listen on port {port} (choose another, or stop the program that uses it)"
            )
        };
        if self.udp {
            let socket = client.bind(binding).with_context(unavailable)?;
            self.report_port(socket.binding(), port);
            return udp::relay(&socket, None, None);
        }
        let listener = client.listen(binding).with_context(unavailable)?;
        self.report_port(listener.binding(), port);
        loop {
            let stream = listener.accept()?;
            self.log_verbose(format_args!("connection from {}", stream.peer_addr()));
            if !self.keep {
                drop(listener);
                return tcp::relay(&client, &stream, false);
            }
            match tcp::relay(&client, &stream, true) {
                Err(error) if error.is::<tcp::ConnectionError>() => eprintln!("ipx: {error:#}"),
                result => result?,
            }
        }
    }

    /// Prints the listening port. If the node chose the port, it is printed even without
    /// `--verbose`, since the user needs it.
    fn report_port(&self, binding: Binding, asked_for: u16) {
        if self.verbose || asked_for == 0 {
            eprintln!("ipx: listening on port {}", binding.port);
        }
    }

    fn log_verbose(&self, message: std::fmt::Arguments) {
        if self.verbose {
            eprintln!("ipx: {message}");
        }
    }
}

fn cannot_reach(remote: Endpoint, error: &io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        io::ErrorKind::ConnectionRefused => "nothing listens on that port",
        io::ErrorKind::NetworkUnreachable => "check the address against the links in `ipx status`",
        _ => "check that the peer is running, and on this network",
    };
    anyhow!("cannot reach {remote}: {error}; {remedy}")
}

fn usage_error(message: &str) -> ! {
    Cat::augment_args(clap::Command::new("ipx cat"))
        .error(Usage::InvalidValue, message)
        .exit()
}

fn parse_port(text: &str, min: u16) -> u16 {
    let port = text.parse().ok().filter(|&port| port >= min);
    port.unwrap_or_else(|| {
        usage_error(&format!(
            "{text:?} is not a port: give a number from {min} to 65535"
        ))
    })
}
