//! `ipx capture`: prints the node's traffic live, or writes it to a pcap file.

mod describe;

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use ipxcontrol::network::{Captured, NetworkRequest};
use ipxcontrol::{Failure, FdKind, Request};
use ipxtap::CaptureWriter;
use serde_json::json;

use self::describe::{Description, describe};
use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::interrupt::{Interrupt, WaitResult};

const EXAMPLES: &str = "\
Examples:
  ipx capture
  ipx capture -c 100 -w capture.pcap
  ipx capture -w - | wireshark -k -i -

Only root and the daemon's user may capture, since it shows every user's traffic. Times are UTC.";

/// Shows what the node's links send and receive
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Capture {
    /// Writes a pcap file instead of text; - means stdout
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,

    /// Stops after this many packets [default: at Ctrl-C]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,

    /// Prints a line of JSON for each packet
    #[arg(long, conflicts_with = "write")]
    json: bool,
}

impl Capture {
    pub fn run(self) -> anyhow::Result<()> {
        let (_, mut attachments) =
            DaemonConnection::open()?.request(&Request::Network(NetworkRequest::Capture))?;
        let socket = attachments
            .take(FdKind::ProgramEnd)
            .ok_or_else(Failure::unexpected)?;
        let mut socket = File::from(std::os::fd::OwnedFd::from(socket));
        let mut file = self.write.as_deref().map(create).transpose()?;
        // Catch Ctrl-C only after opening the file. Opening a named pipe blocks until it has a
        // reader, and the user must be able to interrupt that.
        let interrupt = Interrupt::catch()?;
        eprintln!("ipx: capturing");

        let (mut buffer, mut count, mut missed) = (vec![0; Captured::MAX_LEN], 0, 0);
        let mut is_stopping = false;
        while Some(count) != self.count {
            if !is_stopping && interrupt.wait(&socket, None)? == WaitResult::Interrupted {
                // After the shutdown, reads return the frames that are already queued, and then
                // end-of-file.
                socket2::SockRef::from(&socket).shutdown(std::net::Shutdown::Read)?;
                is_stopping = true;
            }
            let len = socket.read(&mut buffer)?;
            if len == 0 {
                ensure!(is_stopping, "the daemon has stopped, after {count} packets");
                break;
            }
            let packet: Captured = ipxcontrol::decode(&buffer[..len])?;
            (count, missed) = (count + 1, missed + packet.missed);
            match &mut file {
                Some(file) => file
                    .write(packet.time, &packet.frame)
                    .and_then(|()| file.flush())?,
                None => writeln!(io::stdout(), "{}", self.line(&packet))?,
            }
        }
        let packets = if count == 1 { "packet" } else { "packets" };
        match missed {
            0 => eprintln!("ipx: {count} {packets}"),
            _ => eprintln!(
                "ipx: {count} {packets}, and {missed} missed because the output was too slow"
            ),
        }
        Ok(())
    }

    fn line(&self, packet: &Captured) -> String {
        let Description {
            source,
            destination,
            protocol,
            summary,
        } = describe(&packet.frame);
        let (link, direction) = (&packet.link, if packet.is_outgoing { "out" } else { "in" });
        if self.json {
            let line = json!({
                "time": packet.time.as_secs_f64(),
                "link": link,
                "direction": direction,
                "length": packet.frame.len(),
                "source": source,
                "destination": destination,
                "protocol": protocol,
                "summary": summary,
                "missed": packet.missed,
            });
            return line.to_string();
        }
        let (seconds, micros) = (packet.time.as_secs(), packet.time.subsec_micros());
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        format!(
            "{hour:02}:{minute:02}:{second:02}.{micros:06} {link} {direction:<3} {source:<27} > {destination:<27} {protocol} {summary}"
        )
    }
}

fn create(path: &Path) -> anyhow::Result<CaptureWriter> {
    if path == Path::new("-") {
        ensure!(
            !io::stdout().is_terminal(),
            "a pcap file is not text: pipe it to a program, such as `wireshark -k -i -`"
        );
        return Ok(CaptureWriter::new(
            io::stdout().as_fd().try_clone_to_owned()?.into(),
        )?);
    }
    CaptureWriter::create(path).with_context(|| format!("cannot write {}", path.display()))
}
