//! `ipx ping`: Novell's echo.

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

use self::socket::{EchoSocket, Heard};
use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::interrupt::{Interrupt, Woken};
use crate::diagnostics::table;

const EXAMPLES: &str = "\
Examples:
  ipx ping beta
  ipx ping -c 3 0000002a.020000000002
  ipx ping -c 1 0.ffffffffffff          # everyone on this network

It fails if nothing answers.";

const HEADERS: usize = ipx::HEADER_LEN + echo::HEADER_LEN;

/// Asks a node to answer, with Novell's echo on socket 0x9086
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Ping {
    /// Stops after this many requests [default: at Ctrl-C]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,

    /// The time between requests
    #[arg(short, long, value_name = "SECONDS", default_value = "1", value_parser = crate::args::seconds::up_to_a_day)]
    interval: Duration,

    /// How long to wait for the last answer
    #[arg(short = 'W', long, value_name = "SECONDS", default_value = "3", value_parser = crate::args::seconds::up_to_a_day)]
    wait: Duration,

    /// The length of each packet, with its headers
    #[arg(short, long, value_name = "BYTES", default_value_t = 64, value_parser = clap::value_parser!(u16).range(HEADERS as i64..))]
    size: u16,

    /// Prints only the summary, as JSON
    #[arg(long)]
    json: bool,

    /// A name or an address, with or without .ipx
    host: String,
}

#[derive(Default)]
struct Tally {
    sent: u64,
    /// When each id was last sent, and whether it has been answered.
    requests: HashMap<u16, (Instant, bool)>,
    received: u64,
    duplicates: u64,
    unroutable: u64,
    /// The least, the sum and the most of the first answers' times, in milliseconds.
    times: Option<[f64; 3]>,
}

impl Tally {
    /// Counts a request that is about to leave, and returns its id.
    fn next_request(&mut self) -> u16 {
        self.sent += 1;
        let id = self.sent as u16;
        self.requests.insert(id, (Instant::now(), false));
        id
    }

    /// Returns the round trip in milliseconds, and whether the request had an answer already.
    fn answered(&mut self, id: u16) -> Option<(f64, bool)> {
        let (sent, is_answered) = self.requests.get_mut(&id)?;
        let (time, is_duplicate) = (
            sent.elapsed().as_micros() as f64 / 1000.0,
            std::mem::replace(is_answered, true),
        );
        if is_duplicate {
            self.duplicates += 1;
        } else {
            let [least, sum, most] = self.times.unwrap_or([time, 0.0, time]);
            self.times = Some([least.min(time), sum + time, most.max(time)]);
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
        let tally = self.exchange(&mut socket, to)?;
        self.summarise(&tally, to)?;
        ensure!(
            tally.unroutable < tally.sent,
            "there is no route to {to}: see `ipx routes`"
        );
        ensure!(
            tally.received > 0,
            "{to} does not answer: check that it is up, and that it knows Novell's echo"
        );
        Ok(())
    }

    fn exchange(&self, socket: &mut EchoSocket, to: IpxAddress) -> anyhow::Result<Tally> {
        let (interrupt, is_broadcast) = (Interrupt::catch()?, to.node == Node::BROADCAST);
        let pattern: Vec<_> = (0..usize::from(self.size) - HEADERS)
            .map(|n| n as u8)
            .collect();
        let (mut tally, mut next) = (Tally::default(), Instant::now());
        loop {
            let is_last_sent = Some(tally.sent) == self.count;
            let is_due = next <= Instant::now();
            if is_last_sent
                && (is_due || (tally.received + tally.unroutable == tally.sent && !is_broadcast))
            {
                return Ok(tally);
            }
            if is_due {
                socket.send(tally.next_request(), &pattern)?;
                let is_last = Some(tally.sent) == self.count;
                next = Instant::now() + if is_last { self.wait } else { self.interval };
            }
            let heard = match interrupt.wait(&*socket, Some(next - Instant::now()))? {
                Woken::Interrupted => return Ok(tally),
                Woken::TimedOut => continue,
                Woken::Readable => socket.receive()?,
            };
            if let Some(line) = self.note(heard, &mut tally, to, &pattern)?
                && !self.json
            {
                writeln!(io::stdout(), "{line}")?;
            }
        }
    }

    /// Counts what was heard, and returns its line if it has one.
    fn note(
        &self,
        heard: Heard,
        tally: &mut Tally,
        to: IpxAddress,
        pattern: &[u8],
    ) -> anyhow::Result<Option<String>> {
        Ok(match heard {
            Heard::Reply { from, id, data } => tally.answered(id).map(|(time, is_duplicate)| {
                let remark = match is_duplicate && to.node != Node::BROADCAST {
                    _ if data != pattern => " (damaged)",
                    true => " (duplicate)",
                    false => "",
                };
                let len = HEADERS + data.len();
                format!("{len} bytes from {from}: seq={id} time={time:.3} ms{remark}")
            }),
            Heard::Error(Errno::EMSGSIZE) => bail!(
                "{} bytes are more than the way to {to} carries: give a smaller --size",
                self.size
            ),
            Heard::Error(_) => {
                tally.unroutable += 1;
                Some(format!("no route to {to}: seq={}", tally.sent as u16))
            }
            Heard::Other => None,
        })
    }

    fn summarise(&self, tally: &Tally, to: IpxAddress) -> io::Result<()> {
        let Tally { sent, received, .. } = *tally;
        let times = (tally.times).map(|[least, sum, most]| {
            [
                least,
                (1000.0 * sum / received as f64).round() / 1000.0,
                most,
            ]
        });
        if self.json {
            return table::print_json(&json!({
                "address": to.to_string(),
                "sent": sent,
                "received": received,
                "duplicates": tally.duplicates,
                "rtt_ms": times.map(|[min, avg, max]| json!({"min": min, "avg": avg, "max": max})),
            }));
        }
        let lost = 100 * (sent - received) / sent.max(1);
        let times = times.map_or(String::new(), |[least, mean, most]| {
            format!(", min/avg/max {least:.3}/{mean:.3}/{most:.3} ms")
        });
        writeln!(
            io::stdout(),
            "{to}: {sent} sent, {received} received, {lost}% lost{times}"
        )
    }
}
