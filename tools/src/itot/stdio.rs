//! TSDUs on stdin and stdout: as they are, or one a line in hex.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use ipxitot::Tsdu;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::flags::{Flags, from_hex};

/// Each read becomes one TSDU. This fills two of the largest TPDUs of class 2.
const READ: usize = 2 * 65_526;

const EXPEDITED: char = '!';

/// A line with no digits is skipped, so an empty TSDU needs a sign.
const EMPTY: &str = "-";

pub(super) struct Input {
    stdin: BufReader<File>,
    is_hex: bool,
    max_tsdu: usize,
    lines: u64,
}

impl Input {
    pub fn new(flags: &Flags) -> io::Result<Self> {
        let stdin = io::stdin().as_fd().try_clone_to_owned()?.into();
        Ok(Self {
            stdin: BufReader::with_capacity(READ, stdin),
            is_hex: flags.hex,
            max_tsdu: flags.max_tsdu,
            lines: 0,
        })
    }

    /// Whether there is something to read, or the end, within `time`.
    pub fn is_ready(&self, time: Duration) -> bool {
        let mut stdin = [PollFd::new(self.stdin.get_ref().as_fd(), PollFlags::POLLIN)];
        !self.stdin.buffer().is_empty()
            || poll(&mut stdin, time.try_into().unwrap_or(PollTimeout::MAX)) != Ok(0)
    }

    pub fn next(&mut self) -> anyhow::Result<Option<Tsdu>> {
        if self.is_hex {
            return self.next_line();
        }
        let mut data = vec![0; READ.min(self.max_tsdu)];
        let len = self.stdin.read(&mut data).context("cannot read stdin")?;
        data.truncate(len);
        Ok((len > 0).then_some(Tsdu::Normal(data)))
    }

    fn next_line(&mut self) -> anyhow::Result<Option<Tsdu>> {
        // Room for "0x" and a space with every byte.
        let most = (self.max_tsdu as u64).saturating_mul(5).saturating_add(80);
        loop {
            let mut line = Vec::new();
            let read = (&mut self.stdin).take(most).read_until(b'\n', &mut line);
            self.lines += 1;
            match read.context("cannot read stdin")? as u64 {
                0 => return Ok(None),
                len if len == most => bail!("line {} of stdin is over --max-tsdu", self.lines),
                _ => {}
            }
            let line = String::from_utf8_lossy(&line);
            let line = line.trim_start_matches('\u{feff}').trim();
            let tsdu = match line.strip_prefix(EXPEDITED) {
                _ if line.is_empty() => continue,
                _ if line == EMPTY => Ok(Tsdu::Normal(Vec::new())),
                Some(digits) => from_hex(digits).map(Tsdu::Expedited),
                None => from_hex(line).map(Tsdu::Normal),
            };
            let error = |error| anyhow!("line {} of stdin: {error}", self.lines);
            return tsdu.map(Some).map_err(error);
        }
    }
}

pub(super) struct Output {
    /// Without std's buffer, which would look for the ends of lines.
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
            // It has no place in a file that is being copied.
            Tsdu::Expedited(data) => {
                eprintln!("ipx: expedited data {}", hex::encode(data));
                return Ok(());
            }
        };
        match self.stdout.write_all(&bytes) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(error.into()),
            written => written.context("cannot write stdout, so the transfer is incomplete"),
        }
    }
}
