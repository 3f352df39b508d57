//! Copies between stdio and an SPX connection.
//!
//! SPX is Novell's reliable, message-oriented transport protocol. It has no half-close: a
//! disconnect ends both directions. So the end of stdin cannot be passed on at once, as it is for
//! TCP. Instead, when stdin ends, a side that has sent data waits until the peer has been silent
//! for a while, and then disconnects. A side that only receives leaves the disconnect to its peer.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::Duration;

use ipxcontrol::{ControlConnection, Header};
use nix::poll::PollFlags;

use super::progress::{Progress, bytes_left};
use super::protocol::Protocol;
use super::spx_socket::SpxStream;
use super::stdio::{read_input, wait_for, write_output};
use super::tcp::ConnectionError;

/// The most data in one message. With 30 bytes of IPX header and 12 of SPX header, it fills one
/// packet of 576 bytes, IPX's minimum MTU. A message therefore fits the receive buffer of a program
/// that reads packet by packet.
const MESSAGE_LEN: usize = 534;

struct Relay<'a> {
    stream: &'a SpxStream,
    progress: Progress,
    /// A message that has been read from stdin, and that the connection has not taken yet.
    unsent: Vec<u8>,
    is_stdin_open: bool,
    /// Whether this side sends data, and so must disconnect after the end of stdin. It becomes
    /// false once the disconnect has been requested.
    is_sender: bool,
}

/// Copies data until the connection ends. `wait` is how long the peer must be silent before a
/// sender disconnects.
pub(super) fn relay(
    daemon: &ControlConnection,
    stream: &SpxStream,
    wait: Duration,
) -> anyhow::Result<()> {
    stream.abort_on_close(daemon)?;
    let relay = Relay {
        stream,
        progress: Progress::new(),
        unsent: Vec::new(),
        is_stdin_open: true,
        // If stdin is a regular file, this side is a sender even if the file is empty. Otherwise it
        // would never disconnect, and a peer that only receives would wait forever.
        is_sender: bytes_left(io::stdin()).is_some(),
    };
    relay.run(wait)
}

impl Relay<'_> {
    fn run(mut self, wait: Duration) -> anyhow::Result<()> {
        let mut incoming = vec![0; Header::LEN + Header::MAX_MESSAGE];
        loop {
            let mut events = PollFlags::POLLIN;
            events.set(PollFlags::POLLOUT, !self.unsent.is_empty());
            let wants_input = self.is_stdin_open && self.unsent.is_empty();
            let timeout = (self.is_sender && !self.is_stdin_open).then_some(wait);
            let ready = wait_for(wants_input, self.stream.as_fd(), events, timeout)?;

            if ready.stdin {
                self.read_stdin()?;
            } else if !ready.socket {
                // The timeout has expired: stdin has ended, and the peer has been silent for
                // `wait`.
                self.stream.disconnect()?;
                self.is_sender = false;
            }
            match self.stream.receive(&mut incoming) {
                Ok(Some(data)) => {
                    self.progress.suspend_for(|| write_output(data))?;
                    self.progress.received.inc(data.len() as u64);
                }
                Ok(None) if self.unsent.is_empty() => return Ok(()),
                Ok(None) => return Err(self.connection_error(ErrorKind::BrokenPipe.into())),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(self.connection_error(error)),
            }
            // If the connection has ended, the message stays unsent. A later `receive` reports the
            // error, after the peer's last messages have been written to stdout.
            if !self.unsent.is_empty() && self.stream.send(&self.unsent).is_ok() {
                self.progress.sent.inc(self.unsent.len() as u64);
                self.unsent.clear();
            }
        }
    }

    fn read_stdin(&mut self) -> anyhow::Result<()> {
        self.unsent.resize(MESSAGE_LEN, 0);
        let len = read_input(&mut self.unsent)?;
        self.unsent.truncate(len);
        self.is_stdin_open = len > 0;
        self.is_sender |= len > 0;
        Ok(())
    }

    fn connection_error(&self, error: io::Error) -> anyhow::Error {
        ConnectionError(Protocol::Spx.format(self.stream.peer), error).into()
    }
}
