//! Reads TSDUs (the messages of ISO transport) from stdin and writes them to stdout, as raw bytes
//! or as one line of hex each.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use ipxitot::Tsdu;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::flags::{Flags, from_hex};

/// The most bytes in one read of stdin. Without `--hex`, a read becomes one TSDU, or several if it
/// exceeds `--max-tsdu`. This size exactly fills two of the largest TPDUs (protocol packets) of
/// protocol class 2: 65,531 bytes each, less a header of 5.
const READ_SIZE: usize = 2 * 65_526;

/// With `--hex`, this starts a line of expedited (urgent) data.
const EXPEDITED: char = '!';

/// Stands for an empty TSDU. A blank line cannot, because blank lines are skipped.
const EMPTY: &str = "-";

pub(super) enum InputEvent {
    Tsdu(Tsdu),
    /// A blank line, or part of a line.
    Nothing,
    End,
}

pub(super) struct Input {
    stdin: BufReader<File>,
    is_hex: bool,
    max_tsdu: usize,
    /// With `--hex`, the line that is still incomplete.
    line: Vec<u8>,
    /// The number of complete lines so far, for error messages.
    lines: u64,
}

impl Input {
    pub fn new(flags: &Flags) -> io::Result<Self> {
        let stdin = io::stdin().as_fd().try_clone_to_owned()?.into();
        Ok(Self {
            stdin: BufReader::with_capacity(READ_SIZE, stdin),
            is_hex: flags.hex,
            max_tsdu: flags.max_tsdu,
            line: Vec::new(),
            lines: 0,
        })
    }

    /// Waits up to `time` for data or end-of-file on stdin, and returns whether either came.
    pub fn is_ready(&self, time: Duration) -> bool {
        let mut stdin = [PollFd::new(self.stdin.get_ref().as_fd(), PollFlags::POLLIN)];
        !self.stdin.buffer().is_empty()
            || poll(&mut stdin, time.try_into().unwrap_or(PollTimeout::MAX)) != Ok(0)
    }

    /// Makes at most one `read`, so it does not block if stdin [is ready](Self::is_ready).
    pub fn next(&mut self) -> anyhow::Result<InputEvent> {
        let buffer = self.stdin.fill_buf().context("cannot read stdin")?;
        let is_end = buffer.is_empty();
        if is_end && self.line.is_empty() {
            return Ok(InputEvent::End);
        }
        if !self.is_hex {
            let data = buffer[..buffer.len().min(self.max_tsdu)].to_vec();
            self.stdin.consume(data.len());
            return Ok(InputEvent::Tsdu(Tsdu::Normal(data)));
        }
        let len = (&*buffer).read_until(b'\n', &mut self.line)?;
        self.stdin.consume(len);
        // Allow five characters per byte: "0x", two digits and a space. The 80 more leave room for
        // a "!", white space and the line ending.
        if self.line.len() > self.max_tsdu.saturating_mul(5).saturating_add(80) {
            bail!("line {} of stdin is over --max-tsdu", self.lines + 1);
        }
        if !is_end && !self.line.ends_with(b"\n") {
            return Ok(InputEvent::Nothing);
        }
        self.lines += 1;
        parse(&String::from_utf8_lossy(&std::mem::take(&mut self.line)))
            .map_err(|error| anyhow!("line {} of stdin: {error}", self.lines))
    }
}

fn parse(line: &str) -> Result<InputEvent, &'static str> {
    // Some editors start a file with a byte order mark.
    let line = line.trim_start_matches('\u{feff}').trim();
    Ok(InputEvent::Tsdu(match line.strip_prefix(EXPEDITED) {
        _ if line.is_empty() => return Ok(InputEvent::Nothing),
        _ if line == EMPTY => Tsdu::Normal(Vec::new()),
        Some(digits) => Tsdu::Expedited(from_hex(digits)?),
        None => Tsdu::Normal(from_hex(line)?),
    }))
}

pub(super) struct Output {
    /// A `File` bypasses the line buffering of `io::stdout`, which would scan the data for
    /// newlines.
    stdout: File,
    is_hex: bool,
}

impl Output {
    pub fn new(flags: &Flags) -> io::Result<Self> {
        Ok(Self {
            stdout: io::stdout().as_fd().try_clone_to_owned()?.into(),
            is_hex: flags.hex,
        })
    }

    pub fn write(&mut self, tsdu: Tsdu) -> anyhow::Result<()> {
        let bytes = match tsdu {
            Tsdu::Normal(data) if !self.is_hex => data,
            Tsdu::Normal(data) if data.is_empty() => format!("{EMPTY}\n").into(),
            Tsdu::Normal(data) => format!("{}\n", hex::encode(data)).into(),
            Tsdu::Expedited(data) if self.is_hex => {
                format!("{EXPEDITED}{}\n", hex::encode(data)).into()
            }
            // Expedited data goes to stderr, so that it cannot corrupt a file that is being copied.
            Tsdu::Expedited(data) => {
                eprintln!("ipx: expedited data {}", hex::encode(data));
                return Ok(());
            }
        };
        match self.stdout.write_all(&bytes) {
            // Add no context, so that `main` exits without a message when the reader has gone.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(error.into()),
            written => written.context("cannot write stdout, so the transfer is incomplete"),
        }
    }
}
