//! `ipx cat`: like netcat, but with a socket in the ipxtap daemon's stack. Besides TCP and UDP, it
//! offers raw IPX packets and SPX, Novell's reliable transport protocol.
//!
//! This file opens the socket. [`tcp::relay`], [`spx::relay`] or [`datagram::relay`] then copies
//! the data.

mod datagram;
mod progress;
mod protocol;
mod spx;
mod spx_socket;
mod stdio;
mod tcp;

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::error::ErrorKind as Usage;
use clap::{ArgGroup, Args, ValueEnum};
use ipxsock::{Client, Endpoint, Host, Scope, UdpSocket};
use ipxstack::address::Node;

use self::datagram::Mode;
use self::protocol::{Protocol, RESERVED_SOCKETS};
use self::spx_socket::{SpxListener, SpxStream};
use crate::diagnostics::daemon::DaemonConnection;
use crate::raw_socket::RawSocket;

const USAGE: &str = "\
ipx cat [-u] [--family ipx|inet] HOST PORT
       ipx cat -l [-k] [-u] [--family ipx|inet|any] PORT
       ipx cat --ipx|--spx HOST SOCKET
       ipx cat -l [-k] --ipx|--spx SOCKET";

const EXAMPLES: &str = "\
Examples:
  ipx cat -l 9000 > copy
  ipx cat 2a.020000000002 9000 < file
  echo hello | ipx cat -u 2a.020000000002 7
  echo anyone | ipx cat -uv 0.ffffffffffff 7
  ipx cat -l --spx 5000 > copy
  echo hello | ipx cat --ipx 2a.020000000002 869c

A TCP connection ends when both sides have finished sending, or, if stdin is a terminal, when the
peer has. With -u or --ipx, each read of stdin is one datagram, a listener answers the latest sender,
and a client that sends to a broadcast address prints everyone's replies. SPX has no half-close, so
a side that has sent data disconnects after the end of stdin, once the peer has been silent for
--wait. When stdin or stdout is a file, a terminal on stderr shows the progress of a transfer.
Unless stdin is a terminal, exit status 0 means that the peer's TCP or SPX acknowledged all data. It
does not mean that the peer's program stored it.";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Family {
    /// IPX
    Ipx,
    /// The daemon's own IPv4, not the host's
    Inet,
    /// Both IPX and the daemon's own IPv4
    Any,
}

/// Connects stdin and stdout to a TCP, UDP, raw IPX or SPX socket
#[derive(Args)]
#[command(override_usage = USAGE, after_help = EXAMPLES)]
#[command(group = ArgGroup::new("not-tcp").args(["udp", "ipx", "spx"]))]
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

    /// Uses raw IPX packets. PORT is then an IPX socket number, in hex
    #[arg(long)]
    ipx: bool,

    /// Uses SPX, Novell's reliable transport. PORT is then an IPX socket number, in hex
    #[arg(long)]
    spx: bool,

    /// With --ipx, the packet type for the IPX header, in decimal
    #[arg(long, value_name = "N", default_value_t = 4, requires = "ipx", conflicts_with_all = ["udp", "spx"])]
    packet_type: u8,

    /// The network layer [default: that of HOST's address, or with -l, any]
    #[arg(long, ignore_case = true, conflicts_with_all = ["ipx", "spx"])]
    family: Option<Family>,

    /// With -u, --ipx or --spx, how long to wait for more answers after the end of stdin [default: 1]
    #[arg(short, long, value_name = "SECONDS", requires = "not-tcp", value_parser = crate::args::seconds::any)]
    wait: Option<Duration>,

    /// Prints the listening port and each peer's address to stderr
    #[arg(short, long)]
    verbose: bool,

    /// HOST and PORT, or with -l only PORT
    #[arg(required = true, num_args = 1..=2, value_name = "HOST PORT")]
    target: Vec<String>,
}

impl Cat {
    pub fn run(self) -> anyhow::Result<()> {
        if self.listen && !self.spx && self.wait.is_some() {
            usage_error("a datagram listener runs until it is stopped: leave out --wait");
        }
        let parse_port = |text, min| {
            (self.protocol().parse_port(text, min)).unwrap_or_else(|error| usage_error(&error))
        };
        // The second argument of `parse_port` is the lowest valid port. A listener may ask for port
        // 0, which means any free one.
        match (self.listen, &self.target[..]) {
            (true, [port]) => self.listen_on(parse_port(port, 0)),
            (false, [host, port]) => self.connect_to(host, parse_port(port, 1)),
            (true, _) => usage_error("with -l, give only a PORT"),
            (false, _) => usage_error("give HOST and PORT, or -l to listen"),
        }
    }

    fn protocol(&self) -> Protocol {
        match self {
            Self { udp: true, .. } => Protocol::Udp,
            Self { ipx: true, .. } => Protocol::Ipx,
            Self { spx: true, .. } => Protocol::Spx,
            _ => Protocol::Tcp,
        }
    }

    fn wait(&self) -> Duration {
        self.wait.unwrap_or(Duration::from_secs(1))
    }

    fn connect_to(&self, host: &str, port: u16) -> anyhow::Result<()> {
        let (protocol, ipv4) = (self.protocol(), host.parse::<Ipv4Addr>().ok());
        match (self.family, ipv4) {
            (Some(Family::Inet), None) => {
                usage_error("with --family inet, give HOST as an IPv4 address")
            }
            (Some(Family::Ipx), Some(_)) => {
                usage_error("with --family ipx, give HOST as an IPX address")
            }
            (_, Some(_)) if protocol.has_socket_numbers() => {
                usage_error("with --ipx or --spx, give HOST as an IPX address")
            }
            _ => {}
        }
        let client = Client::from_env()?;
        let peer = ipv4
            .map_or_else(|| client.resolve(host), |ipv4| Ok(Host::Inet(ipv4)))?
            .port(port);
        let cannot_reach = |error| cannot_reach(protocol, peer, &error);
        let report_connection =
            || self.log_verbose(format_args!("connected to {}", protocol.format(peer)));
        let socket = match protocol {
            Protocol::Tcp => {
                let stream = client.connect(peer).map_err(cannot_reach)?;
                report_connection();
                // `false`: keep sending stdin even after the peer has finished sending, unless
                // stdin is a terminal.
                return tcp::relay(&client, &stream, false);
            }
            Protocol::Spx => {
                let daemon = DaemonConnection::open()?.0;
                let stream = SpxStream::connect(&daemon, peer).map_err(cannot_reach)?;
                report_connection();
                return spx::relay(&daemon, &stream, self.wait());
            }
            Protocol::Udp => {
                datagram::Socket::Udp(udp_client(&client, peer).map_err(cannot_reach)?)
            }
            // 0 asks for any free socket number.
            Protocol::Ipx => self.raw_socket(DaemonConnection::open()?, 0)?.0,
        };
        let wait = self.wait();
        self.relay_datagrams(socket, Mode::Client { peer, wait })
    }

    fn listen_on(&self, port: u16) -> anyhow::Result<()> {
        let binding = match self.family {
            Some(Family::Ipx) => Scope::Family(ipxsock::Family::Ipx),
            Some(Family::Inet) => Scope::Family(ipxsock::Family::Inet),
            Some(Family::Any) | None => Scope::Unspec,
        }
        .port(port);
        let unavailable = || {
            let port = self.protocol().format_port(port);
            format!("cannot listen on {port} (choose another, or stop the program that uses it)")
        };
        match self.protocol() {
            Protocol::Tcp => {
                let client = Client::from_env()?;
                let listener = client.listen(binding).with_context(unavailable)?;
                self.report_port(listener.binding().port, port);
                self.serve(
                    move || Ok(listener.accept().map(|it| (it.peer_addr(), it))?),
                    |stream| tcp::relay(&client, stream, self.keep),
                )
            }
            Protocol::Spx => {
                let daemon = DaemonConnection::open()?.0;
                let listener = SpxListener::open(&daemon, port).with_context(unavailable)?;
                self.report_port(listener.number, port);
                self.serve(
                    move || Ok(listener.accept().map(|it| (it.peer, it))?),
                    |stream| spx::relay(&daemon, stream, self.wait()),
                )
            }
            Protocol::Udp => {
                let socket = Client::from_env()?
                    .bind(binding)
                    .with_context(unavailable)?;
                self.report_port(socket.binding().port, port);
                self.relay_datagrams(datagram::Socket::Udp(socket), Mode::Listener)
            }
            Protocol::Ipx => {
                let opened = self.raw_socket(DaemonConnection::open()?, port);
                let (socket, number) = opened.with_context(unavailable)?;
                self.report_port(number, port);
                self.relay_datagrams(socket, Mode::Listener)
            }
        }
    }

    /// Relays one connection, or with `--keep` one after another. `accept` owns the listener, so
    /// dropping `accept` stops listening.
    fn serve<Stream>(
        &self,
        accept: impl Fn() -> anyhow::Result<(Endpoint, Stream)>,
        relay: impl Fn(&Stream) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        loop {
            let (peer, stream) = accept()?;
            let peer = self.protocol().format(peer);
            self.log_verbose(format_args!("connection from {peer}"));
            if !self.keep {
                drop(accept);
                return relay(&stream);
            }
            match relay(&stream) {
                Err(error) if error.is::<tcp::ConnectionError>() => eprintln!("ipx: {error:#}"),
                result => result?,
            }
        }
    }

    /// Opens a raw IPX socket, and returns it with its socket number, IPX's equivalent of a port.
    /// If `number` is 0, the daemon chooses one.
    fn raw_socket(
        &self,
        DaemonConnection(daemon): DaemonConnection,
        number: u16,
    ) -> anyhow::Result<(datagram::Socket, u16)> {
        let socket = RawSocket::open(&daemon, number)?;
        let number = socket.number();
        let socket = datagram::Socket::Raw {
            socket,
            daemon: daemon.into(),
            packet_type: self.packet_type,
            connected_to: None,
        };
        Ok((socket, number))
    }

    fn relay_datagrams(&self, socket: datagram::Socket, mode: Mode) -> anyhow::Result<()> {
        datagram::relay(socket, mode, |sender, len| {
            let sender = self.protocol().format(sender);
            self.log_verbose(format_args!("{len} bytes from {sender}"));
        })
    }

    /// Prints the listening port. If the daemon chose the port, it is printed even without
    /// `--verbose`, since the user needs it.
    fn report_port(&self, port: u16, asked_for: u16) {
        if self.verbose || asked_for == 0 {
            eprintln!("ipx: listening on {}", self.protocol().format_port(port));
        }
    }

    fn log_verbose(&self, message: std::fmt::Arguments) {
        if self.verbose {
            eprintln!("ipx: {message}");
        }
    }
}

/// Opens a UDP socket that receives the replies of `peer`. Fails if there is no route to it.
fn udp_client(client: &Client, peer: Endpoint) -> io::Result<UdpSocket> {
    let open = || client.bind(Scope::Family(peer.host.family()).port(0));
    let socket = open()?;
    client.associate(&socket, peer)?;
    // `associate` is UDP's `connect`, so `socket` now receives only from `peer`. Replies to a
    // broadcast come from the stations' own addresses, and would be dropped. So for a broadcast,
    // `associate` serves only to check the route, and an unconnected socket is returned.
    match is_broadcast(peer.host)? {
        true => open(),
        false => Ok(socket),
    }
}

fn is_broadcast(host: Host) -> io::Result<bool> {
    Ok(match host {
        Host::Ipx(address) => address.node == Node::BROADCAST,
        Host::Inet(address) => {
            let subnets = DaemonConnection::open()?.0.ranges;
            // A /31 has no broadcast address (RFC 3021 §2.1).
            let mut subnets = subnets.iter().filter(|subnet| subnet.prefix_len() < 31);
            address.is_broadcast() || subnets.any(|subnet| subnet.broadcast() == address)
        }
    })
}

fn cannot_reach(protocol: Protocol, peer: Endpoint, error: &io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        io::ErrorKind::ConnectionRefused => "nothing listens on that port",
        io::ErrorKind::NetworkUnreachable => "check the address against the links in `ipx status`",
        io::ErrorKind::AddrNotAvailable if protocol == Protocol::Spx => RESERVED_SOCKETS,
        io::ErrorKind::TimedOut if protocol == Protocol::Spx => {
            "SPX cannot refuse a call, so check that a program listens on that socket"
        }
        _ => "check that the peer is running, and on this network",
    };
    anyhow!("cannot reach {}: {error}; {remedy}", protocol.format(peer))
}

fn usage_error(message: &str) -> ! {
    Cat::augment_args(clap::Command::new("ipx cat"))
        .error(Usage::InvalidValue, message)
        .exit()
}
