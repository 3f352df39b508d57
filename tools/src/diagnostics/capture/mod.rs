//! `ipx capture`: prints packets with the reasons for any drops, or writes them to a pcap file.
//!
//! Start with [`Capture::run`]. Packets come from the daemon (`live.rs`) or from a file (`file.rs`).
//! `describe/` decodes each one, `filter.rs` selects by what was decoded, and `print.rs` formats it.

mod describe;
mod file;
mod filter;
mod live;
mod packet;
mod print;

use std::fs;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use ipxtap::CaptureWriter;

use self::describe::describe;
use self::file::CaptureReader;
use self::filter::Filter;
use self::live::LiveCapture;
use self::packet::Packet;
use crate::diagnostics::interrupt::Interrupt;

const EXAMPLES: &str = "\
Examples:
  ipx capture
  ipx capture --drops -x
  ipx capture host beta and tcp port 8000
  ipx capture not rip and not sap
  ipx capture -c 100 -w capture.pcap
  ipx capture -w - | wireshark -k -i -
  ipx capture -w - | ipx capture -r - --drops

A filter has the terms `host HOST`, `port N` and `socket HEX`, each with an optional `src` or `dst` before it, and protocols such as \
tcp, udp, ipxf, spx, rip, sap, ping and ip. Combine them with `and`, `or`, `not` and parentheses, as in tcpdump.

Only root and the daemon's user may capture, since it shows every user's traffic. Times are UTC.";

/// Shows what the node's links send and receive, and why packets are dropped
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Capture {
    /// Shows only the packets that the node drops, each with its reason
    #[arg(long)]
    drops: bool,

    /// Adds a hex dump of each frame
    #[arg(short = 'x', long, conflicts_with = "write")]
    hex: bool,

    /// Reads a pcap or pcapng file, and needs no daemon; - means stdin
    #[arg(short, long, value_name = "FILE")]
    read: Option<PathBuf>,

    /// Writes a pcap file instead of text; - means stdout
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,

    /// Stops after this many packets. Without it, runs until Ctrl-C or the end of the file
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,

    /// Prints a line of JSON for each packet
    #[arg(long, conflicts_with = "write")]
    json: bool,

    /// Selects packets, such as `host beta and tcp port 80`
    #[arg(value_name = "FILTER")]
    filter: Vec<String>,
}

impl Capture {
    pub fn run(self) -> anyhow::Result<()> {
        let filter = Filter::from_arguments(&self.filter)?;
        if let Some(path) = &self.read {
            let mut reader = CaptureReader::open(path)?;
            let output = self.create_output()?;
            return self.copy(&filter, output, || reader.next_packet());
        }
        let mut live = LiveCapture::start(self.drops)?;
        let output = self.create_output()?;
        // Catch Ctrl-C only after opening the file. Opening a named pipe blocks until it has a
        // reader, and the user must be able to interrupt that.
        let interrupt = Interrupt::catch()?;
        eprintln!("ipx: capturing");
        self.copy(&filter, output, || live.next_packet(&interrupt))
    }

    /// Prints or writes the selected packets, and then says how many there were.
    fn copy(
        &self,
        filter: &Filter,
        mut output: Option<CaptureWriter>,
        mut next_packet: impl FnMut() -> anyhow::Result<Option<Packet>>,
    ) -> anyhow::Result<()> {
        // A packet is *missed* if the daemon could not queue it for us. The count arrives with the
        // next packet. If the filter rejects that one, `unreported_missed` carries the count on to
        // the next selected packet.
        let (mut count, mut total_missed, mut unreported_missed) = (0, 0, 0);
        while Some(count) != self.count
            && let Some(mut packet) = next_packet()?
        {
            total_missed += packet.missed;
            unreported_missed += packet.missed;
            let description = describe(&packet);
            if !filter.matches(&description.fields) || (self.drops && description.drop.is_none()) {
                continue;
            }
            packet.missed = std::mem::take(&mut unreported_missed);
            match &mut output {
                // The daemon reports some drops without the packet's bytes, and a pcap file cannot
                // hold those.
                Some(_) if packet.len == 0 => continue,
                Some(file) => {
                    file.write_start(packet.time, &packet.frame, packet.len)?;
                    file.flush()?;
                }
                None if self.json => {
                    let object = print::json(&packet, &description, self.hex);
                    writeln!(io::stdout(), "{object}")?;
                }
                None => print::text(&mut io::stdout().lock(), &packet, &description, self.hex)?,
            }
            count += 1;
        }
        let packets = if count == 1 { "packet" } else { "packets" };
        match total_missed {
            0 => eprintln!("ipx: {count} {packets}"),
            _ => eprintln!(
                "ipx: {count} {packets}, and {total_missed} missed because the output was too slow"
            ),
        }
        Ok(())
    }

    /// Opens the pcap file of `--write`, if that flag was given.
    fn create_output(&self) -> anyhow::Result<Option<CaptureWriter>> {
        let Some(path) = &self.write else {
            return Ok(None);
        };
        if path == Path::new("-") {
            ensure!(
                !io::stdout().is_terminal(),
                "a pcap file is not text: pipe it to a program, such as `wireshark -k -i -`"
            );
            let stdout = io::stdout().as_fd().try_clone_to_owned()?;
            return Ok(Some(CaptureWriter::new(stdout.into())?));
        }
        let identity = |path: &Path| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
        let input = self
            .read
            .as_deref()
            .and_then(|read| match read == Path::new("-") {
                true => identity(Path::new("/dev/stdin")),
                false => identity(read),
            });
        ensure!(
            input.is_none() || input != identity(path),
            "{} is the file that is being read: give -w another name",
            path.display()
        );
        let file = CaptureWriter::create(path);
        Ok(Some(file.with_context(|| {
            format!("cannot write {}", path.display())
        })?))
    }
}
