//! `ipx ping`: sends Novell echo requests, IPX's equivalent of ICMP echo, and reports the
//! round-trip times.

mod socket;

use std::collections::HashMap;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use ipxsock::Client;
use ipxstack::address::{Host, IpxAddress, Node};
use ipxstack::wire::{echo, ipx};
use nix::errno::Errno;
use serde_json::json;

use self::socket::{EchoSocket, Received};
use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::interrupt::{Interrupt, WaitResult};
use crate::diagnostics::table;

const EXAMPLES: &str = "\
Examples:
  ipx ping beta
  ipx ping -c 3 0000002a.020000000002
  ipx ping -c 1 0.ffffffffffff          # everyone on this network

The exit status is 1 if no reply arrives.";

const HEADERS_LEN: usize = ipx::HEADER_LEN + echo::HEADER_LEN;

/// Sends Novell echo requests to a node, on IPX socket 0x9086
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Ping {
    /// Stops after this many requests. Without it, runs until Ctrl-C
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,

    /// The time between requests
    #[arg(short, long, value_name = "SECONDS", default_value = "1", value_parser = crate::args::seconds::up_to_a_day)]
    interval: Duration,

    /// How long to wait for the last answer
    #[arg(short = 'W', long, value_name = "SECONDS", default_value = "3", value_parser = crate::args::seconds::up_to_a_day)]
    wait: Duration,

    /// The length of each packet, with its headers
    #[arg(short, long, value_name = "BYTES", default_value_t = 64, value_parser = clap::value_parser!(u16).range(HEADERS_LEN as i64..))]
    size: u16,

    /// Prints only the summary, as JSON
    #[arg(long)]
    json: bool,

    /// A name or an address, with or without .ipx
    host: String,
}

#[derive(Default)]
struct Statistics {
    sent: u64,
    /// For each request id, when it was last sent and whether it has been answered.
    requests: HashMap<u16, (Instant, bool)>,
    received: u64,
    duplicates: u64,
    /// The requests that the daemon could not send.
    unroutable: u64,
    /// The minimum, sum and maximum of the round-trip times in milliseconds, excluding duplicates.
    times: Option<[f64; 3]>,
}

impl Statistics {
    /// Counts a request that is about to be sent, and returns its id.
    fn next_request(&mut self) -> u16 {
        self.sent += 1;
        let id = self.sent as u16;
        self.requests.insert(id, (Instant::now(), false));
        id
    }

    /// Counts a reply. Returns the round-trip time in milliseconds, and whether the reply is a
    /// duplicate. Returns `None` if no request had this id.
    fn count_reply(&mut self, id: u16) -> Option<(f64, bool)> {
        let (sent, is_answered) = self.requests.get_mut(&id)?;
        let (time, is_duplicate) = (
            sent.elapsed().as_micros() as f64 / 1000.0,
            std::mem::replace(is_answered, true),
        );
        if is_duplicate {
            self.duplicates += 1;
        } else {
            let [min, sum, max] = self.times.unwrap_or([time, 0.0, time]);
            self.times = Some([min.min(time), sum + time, max.max(time)]);
            self.received += 1;
        }
        Some((time, is_duplicate))
    }
}

impl Ping {
    pub fn run(self) -> anyhow::Result<()> {
        let Host::Ipx(to) = Client::from_env()?.resolve(&self.host)? else {
            bail!("{} is not an IPX node", self.host);
        };
        let mut socket = EchoSocket::open(&DaemonConnection::open()?, to)?;
        let statistics = self.exchange(&mut socket, to)?;
        self.summarise(&statistics, to)?;
        ensure!(
            statistics.unroutable < statistics.sent,
            "there is no route to {to}: see `ipx routes`"
        );
        ensure!(
            statistics.received > 0,
            "{to} does not answer: check that it is up, and that it supports Novell's echo"
        );
        Ok(())
    }

    /// Sends the requests and prints the replies, until `--count` is reached or Ctrl-C.
    fn exchange(&self, socket: &mut EchoSocket, to: IpxAddress) -> anyhow::Result<Statistics> {
        let (interrupt, is_broadcast) = (Interrupt::catch()?, to.node == Node::BROADCAST);
        let pattern: Vec<_> = (0..usize::from(self.size) - HEADERS_LEN)
            .map(|n| n as u8)
            .collect();
        let (mut statistics, mut next_due) = (Statistics::default(), Instant::now());
        loop {
            let is_last_sent = Some(statistics.sent) == self.count;
            let is_due = next_due <= Instant::now();
            // After the last request, stop when `--wait` has passed or every request has been
            // answered or has failed. A broadcast always waits, because any number of stations may
            // answer.
            if is_last_sent
                && (is_due
                    || (statistics.received + statistics.unroutable == statistics.sent
                        && !is_broadcast))
            {
                return Ok(statistics);
            }
            if is_due {
                socket.send(statistics.next_request(), &pattern)?;
                let is_last = Some(statistics.sent) == self.count;
                next_due = Instant::now() + if is_last { self.wait } else { self.interval };
            }
            let received = match interrupt.wait(&*socket, Some(next_due - Instant::now()))? {
                WaitResult::Interrupted => return Ok(statistics),
                WaitResult::TimedOut => continue,
                WaitResult::Readable => socket.receive()?,
            };
            if let Some(line) = self.record(received, &mut statistics, to, &pattern)?
                && !self.json
            {
                writeln!(io::stdout(), "{line}")?;
            }
        }
    }

    /// Updates the statistics, and returns the line to print, if any.
    fn record(
        &self,
        received: Received,
        statistics: &mut Statistics,
        to: IpxAddress,
        pattern: &[u8],
    ) -> anyhow::Result<Option<String>> {
        Ok(match received {
            Received::Reply { from, id, data } => {
                statistics.count_reply(id).map(|(time, is_duplicate)| {
                    // Several replies to one broadcast are normal, and get no remark.
                    let remark = match is_duplicate && to.node != Node::BROADCAST {
                        _ if data != pattern => " (damaged)",
                        true => " (duplicate)",
                        false => "",
                    };
                    let len = HEADERS_LEN + data.len();
                    format!("{len} bytes from {from}: seq={id} time={time:.3} ms{remark}")
                })
            }
            Received::Error(Errno::EMSGSIZE) => bail!(
                "{} bytes exceed the MTU of the path to {to}: give a smaller --size",
                self.size
            ),
            Received::Error(_) => {
                statistics.unroutable += 1;
                Some(format!("no route to {to}: seq={}", statistics.sent as u16))
            }
            Received::Other => None,
        })
    }

    fn summarise(&self, statistics: &Statistics, to: IpxAddress) -> io::Result<()> {
        let Statistics { sent, received, .. } = *statistics;
        // Replace the sum by the mean, rounded to a microsecond.
        let times = (statistics.times)
            .map(|[min, sum, max]| [min, (1000.0 * sum / received as f64).round() / 1000.0, max]);
        if self.json {
            return table::print_json(&json!({
                "address": to.to_string(),
                "sent": sent,
                "received": received,
                "duplicates": statistics.duplicates,
                "rtt_ms": times.map(|[min, avg, max]| json!({"min": min, "avg": avg, "max": max})),
            }));
        }
        let lost = 100 * (sent - received) / sent.max(1);
        let times = times.map_or(String::new(), |[min, mean, max]| {
            format!(", min/avg/max {min:.3}/{mean:.3}/{max:.3} ms")
        });
        writeln!(
            io::stdout(),
            "{to}: {sent} sent, {received} received, {lost}% lost{times}"
        )
    }
}
