//! `ipx demo`: runs two nodes (ipxtap daemons), alpha and beta, in this process, and shows their
//! traffic. It needs no privilege or setup.
//!
//! [`nodes`] starts the daemons, [`services`] runs servers on beta, and [`sniffer`] prints the
//! frames. The client on alpha is in this file.

mod nodes;
mod services;
mod sniffer;

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use ipxsock::{Client, Host, Scope};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use self::nodes::{ALPHA, BETA, Nodes};
use self::services::{ECHO_PORT, HTTP_PORT};
use self::sniffer::Sniffer;

/// Large enough to need three fragments on Ethernet.
const DATAGRAM_LEN: usize = 4000;

const TIMEOUT: Duration = Duration::from_secs(10);

const EXAMPLES: &str = "\
Examples:
  ipx demo
  ipx demo --keep --pcap demo.pcap";

/// Runs two nodes, and shows an HTTP request and a fragmented datagram between them
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Demo {
    /// Writes the frames to a capture file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,

    /// Keeps the nodes running until Ctrl-C, and prints commands to try
    #[arg(long)]
    keep: bool,
}

impl Demo {
    pub fn run(self) -> anyhow::Result<()> {
        // Block Ctrl-C from here on, so that the nodes' temporary files are always removed.
        let interrupt = ipxtap::signalfd_for_sigint_and_sigterm()?;
        let sniffer = Sniffer::default();
        let nodes = Nodes::start(sniffer.observer(), self.pcap.clone())?;
        services::start(&Client::open(nodes.control_path(BETA))?)?;
        let alpha = Client::open(nodes.control_path(ALPHA))?;

        let out = &mut io::stdout();
        writeln!(out, "Two IPX nodes in this process, on one Ethernet cable:")?;
        writeln!(
            out,
            "  {:<5}  {}\n  {:<5}  {}",
            ALPHA.name, ALPHA.address, BETA.name, BETA.address
        )?;

        writeln!(
            out,
            "\nalpha fetches a page from beta. TCP runs on IPX socket 0x9091 (bare ACKs not shown):"
        )?;
        let page = fetch(&alpha).context("the fetch failed")?;
        sniffer.print_new(out, TIMEOUT, sniffer::connection_has_ended)?;
        writeln!(out, "  The page says: {}", page.trim())?;

        writeln!(
            out,
            "\nalpha sends {DATAGRAM_LEN} bytes to beta's UDP echo. IPXF, on socket 0x9093, cuts them to fit:"
        )?;
        echo(&alpha).context("the echo failed")?;
        // The reply has arrived, so there are no more frames to wait for.
        sniffer.print_new(out, TIMEOUT, |_| true)?;
        writeln!(out, "  All {DATAGRAM_LEN} bytes came back intact.")?;

        let (frames, ipx_frames) = sniffer.finish();
        writeln!(
            out,
            "\n{frames} frames crossed the cable: {ipx_frames} IPX, {} anything else.",
            frames - ipx_frames
        )?;
        if let Some(pcap) = &self.pcap {
            writeln!(out, "They are in {}.", pcap.display())?;
        }
        if self.keep {
            print_suggestions(out, &nodes)?;
            let mut interrupted = [PollFd::new(interrupt.as_fd(), PollFlags::POLLIN)];
            while poll(&mut interrupted, PollTimeout::NONE) == Err(nix::errno::Errno::EINTR) {}
        }
        nodes.stop()
    }
}

/// Returns the body of beta's page.
fn fetch(alpha: &Client) -> anyhow::Result<String> {
    let mut stream = alpha.connect(Host::Ipx(BETA.address).port(HTTP_PORT))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(format!("GET / HTTP/1.0\r\nHost: {}.ipx\r\n\r\n", BETA.address).as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (_, body) = response
        .split_once("\r\n\r\n")
        .context("the answer is not HTTP")?;
    Ok(body.to_owned())
}

fn echo(alpha: &Client) -> anyhow::Result<()> {
    // The pattern repeats with a prime period, so that a misplaced fragment changes the data.
    let sent: Vec<u8> = (0..DATAGRAM_LEN).map(|n| (n % 251) as u8).collect();
    let socket = alpha.bind(Scope::Unspec.port(0))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.send_to(&sent, Host::Ipx(BETA.address).port(ECHO_PORT))?;
    let mut buffer = vec![0; 2 * DATAGRAM_LEN];
    let (len, _) = socket.recv_from(&mut buffer)?;
    ensure!(
        buffer[..len] == sent,
        "the reply differs from the datagram that was sent"
    );
    Ok(())
}

fn print_suggestions(out: &mut impl Write, nodes: &Nodes) -> io::Result<()> {
    let (ipx, beta) = (std::env::current_exe()?, BETA.address);
    let ipx = ipx.display();
    writeln!(
        out,
        "
The nodes stay up until Ctrl-C. In another terminal, try:
  export IPX_CONTROL={}
  {ipx} run -- curl http://{beta}.ipx/
  echo hello | {ipx} cat -u {beta} {ECHO_PORT}
  {ipx} status
To be on beta instead, use IPX_CONTROL={}",
        nodes.control_path(ALPHA).display(),
        nodes.control_path(BETA).display(),
    )
}
