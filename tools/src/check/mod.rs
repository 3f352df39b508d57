//! `ipx check`: tests another implementation of RFC 1791 through its echo service.
//!
//! Start by reading a few of the [`checks`], which use the helpers in [`script`]. The
//! [`runner`] runs them, and [`report`] and [`junit`] write the verdicts. The checks send and
//! receive whole IPX packets through a [`divert`] socket of the daemon, so the daemon's own TCP and
//! UDP take no part.

mod checks;
mod divert;
mod junit;
mod report;
mod runner;
mod script;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::builder::{PathBufValueParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use ipxsock::{Client, Host, IpxAddress};
use ipxtap::CaptureWriter;
use wildmatch::WildMatch;

use self::divert::DivertSocket;
use self::runner::{Event, Run};
use self::script::Peer;
use crate::diagnostics::table;

const EXAMPLES: &str = "\
Examples:
  ipx check --list
  ipx check --only ipxf --only 'RFC 1791 2' beta
  ipx check --only udp --junit report.xml -w check.pcap 0000002a.020000000002

The peer must run an echo service on TCP and UDP, as `ipx serve` does. The exit status is 1 if a
\"must\" check fails, or if nobody answers. Only root and the daemon's user may run checks.";

/// Tests another implementation of TCP and UDP over IPX against the RFCs
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Check {
    /// The port of the peer's echo service
    #[arg(long, value_name = "N", default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,

    /// Runs only the check with this name, or those whose name or source (RFC and section) contains
    /// PATTERN; * matches any text
    #[arg(long, value_name = "PATTERN", value_parser = parse_pattern)]
    only: Vec<String>,

    /// Lists the checks, and runs none
    #[arg(long, conflicts_with_all = ["junit", "write"])]
    list: bool,

    /// Prints the results as JSON
    #[arg(long)]
    json: bool,

    /// Also writes the results to a file in JUnit's XML format
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(refuse_stdout))]
    junit: Option<PathBuf>,

    /// Writes the checks' packets to a pcap file
    #[arg(short, long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(refuse_stdout))]
    write: Option<PathBuf>,

    /// The peer's name or address, with or without .ipx
    #[arg(required_unless_present = "list")]
    host: Option<String>,
}

impl Check {
    pub fn run(self) -> anyhow::Result<()> {
        let is_selected = |check: &&script::Check| {
            self.only.is_empty() || self.only.iter().any(|pattern| matches(pattern, check))
        };
        let selected: Vec<_> = checks::all().filter(is_selected).collect();
        // clap requires a host unless `--list` is given.
        let Some(host) = self.host.as_ref().filter(|_| !self.list) else {
            return Ok(self.print_list(&selected)?);
        };
        let Host::Ipx(address) = Client::from_env()?.resolve(host)? else {
            bail!("{host} is not an IPX node");
        };
        let (wire, route) =
            DivertSocket::open(address, || create(&self.write, CaptureWriter::create))?;
        let junit_file = create(&self.junit, |path| File::create(path))?;
        let mut peer = Peer::new(
            Box::new(wire),
            address,
            self.port,
            route,
            fastrand::Rng::new(),
        );

        let run = self.run_with_progress(&mut peer, &selected)?;
        if let Some(file) = junit_file {
            let mut file = BufWriter::new(file);
            (junit::write(&mut file, &address.to_string(), &run.outcomes))
                .and_then(|()| file.flush())
                .context("cannot write the --junit file")?;
        }
        match self.json {
            true => table::print_json(&Vec::from_iter(run.outcomes.iter().map(report::to_json)))?,
            false => report::write_summary(&mut io::stdout(), &run.outcomes, peer.now())?,
        }
        exit_result(&run, address, self.port)
    }

    fn print_list(&self, selected: &[&script::Check]) -> io::Result<()> {
        if self.json {
            let items = selected.iter().map(|check| report::describe_json(check));
            return table::print_json(&Vec::from_iter(items));
        }
        let row = |it: &&script::Check| [it.name.into(), it.rule.source.into(), it.rule.text()];
        table::print(["NAME", "SOURCE", "THE PEER"], selected.iter().map(row))
    }

    /// Prints each verdict as it comes, unless the output is JSON. If stderr is a terminal, a
    /// progress bar there names the current check.
    fn run_with_progress(
        &self,
        peer: &mut Peer,
        selected: &[&'static script::Check],
    ) -> anyhow::Result<Run> {
        if !self.json {
            writeln!(
                io::stdout(),
                "Checking {}, port {}, from {}.",
                peer.address,
                self.port,
                peer.route.source
            )?;
        }
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}")?;
        let bar = ProgressBar::new(selected.len() as u64).with_style(style);
        let run = runner::run(peer, selected, |event| {
            match event {
                Event::Started(check) => bar.set_message(check.name),
                Event::Finished(_) if self.json => bar.inc(1),
                Event::Finished(outcome) => {
                    bar.inc(1);
                    bar.suspend(|| report::write_text(&mut io::stdout(), outcome))?;
                }
            }
            Ok(())
        });
        bar.finish_and_clear();
        Ok(run?)
    }
}

/// Turns the verdicts into the command's result, which is an error if a "must" check has failed or
/// the peer has stopped echoing.
fn exit_result(run: &Run, address: IpxAddress, port: u16) -> anyhow::Result<()> {
    let broken: Vec<_> = run
        .outcomes
        .iter()
        .filter(|it| it.breaks_a_must())
        .map(|it| it.check.name)
        .collect();
    ensure!(
        broken != [checks::ANSWERS],
        "{address} does not answer: check its address and its framing with `ipx stations`, and look \
         for its packets with `ipx capture`"
    );
    if let Some(check) = run.stopped_during {
        bail!(
            "{address} stopped echoing during the check {check}, or just before: it may have crashed"
        );
    }
    let names = broken.join(", ");
    // The liveness checks are the most basic uses of the echo service, so if one fails, the
    // service is probably missing.
    ensure!(
        !broken
            .iter()
            .any(|name| checks::LIVENESS_CHECKS.contains(name)),
        "{address} fails {names}: check that it runs an echo service on port {port}, or give --port"
    );
    ensure!(broken.is_empty(), "{address} fails {names}");
    Ok(())
}

/// Creates the file that a flag names, if it was given.
fn create<T>(
    path: &Option<PathBuf>,
    open: fn(&Path) -> io::Result<T>,
) -> anyhow::Result<Option<T>> {
    let create =
        |path: &PathBuf| open(path).with_context(|| format!("cannot write {}", path.display()));
    path.as_ref().map(create).transpose()
}

/// `ipx capture` takes `-` for stdout, but here stdout carries the verdicts, so `-` is refused.
fn refuse_stdout(path: PathBuf) -> Result<PathBuf, &'static str> {
    match path == Path::new("-") {
        true => Err("stdout is used for the verdicts: give the name of a file"),
        false => Ok(path),
    }
}

fn parse_pattern(pattern: &str) -> Result<String, &'static str> {
    match checks::all().any(|check| matches(pattern, check)) {
        true => Ok(pattern.into()),
        false => Err("no check has that in its name or source: see `ipx check --list`"),
    }
}

/// Whether the check's name or source contains `pattern`, in any letter case. If `pattern` is
/// exactly the name of a check, it matches only that check.
fn matches(pattern: &str, check: &script::Check) -> bool {
    if checks::all().any(|it| it.name == pattern) {
        return check.name == pattern;
    }
    // The section sign is hard to type, so it is ignored in both the pattern and the source.
    let pattern = WildMatch::new_case_insensitive(&format!("*{}*", pattern.replace('§', "")));
    pattern.matches(check.name) || pattern.matches(&check.rule.source.replace('§', ""))
}
