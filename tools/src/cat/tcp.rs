//! Copies between stdio and a TCP connection, in both directions at once.

use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::Duration;

use ipxsock::{Client, TcpStream};
use nix::poll::PollFlags;

use super::progress::Progress;
use super::stdio::{read_input, wait_for, write_output};

const BUFFER_SIZE: usize = 128 << 10;

/// After the end of stdin, how often to ask the daemon whether the peer has acknowledged all data.
const ACK_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// An error of the connection with the named peer, as opposed to an error of stdin or stdout.
/// With `--keep`, `ipx cat` goes on to the next connection after such an error.
#[derive(Debug, thiserror::Error)]
#[error("the connection with {0} broke, and the transfer is incomplete")]
pub(super) struct ConnectionError(pub String, #[source] pub io::Error);

struct Relay<'a> {
    client: &'a Client,
    stream: &'a TcpStream,
    progress: Progress,
    incoming: Vec<u8>,
    outgoing: Vec<u8>,
    /// The part of `outgoing` that has not been written to the connection yet.
    unsent: Range<usize>,
    /// The total number of bytes written to the connection.
    written: u64,
    /// Stdin has not reached end-of-file.
    is_stdin_open: bool,
    /// The peer's end-of-file has not been read yet.
    is_receiving: bool,
    /// We have not shut down our direction yet. That waits until stdin has ended, and the peer has
    /// acknowledged all data.
    is_sending: bool,
}

/// Copies data until both directions have ended. With `ends_with_peer` (for `--keep`), or if stdin
/// is a terminal, it also stops when the peer has finished sending and stdin has no data ready.
pub(super) fn relay(
    client: &Client,
    stream: &TcpStream,
    ends_with_peer: bool,
) -> anyhow::Result<()> {
    // Until the peer has acknowledged all data, closing must reset the connection. Otherwise the
    // peer would mistake our failure or death for the end of the data.
    client.set_reset_on_close(stream, true)?;
    stream.set_nonblocking(true)?;
    let relay = Relay {
        client,
        stream,
        progress: Progress::new(),
        incoming: vec![0; BUFFER_SIZE],
        outgoing: vec![0; BUFFER_SIZE],
        unsent: 0..0,
        written: 0,
        is_stdin_open: true,
        is_receiving: true,
        is_sending: true,
    };
    relay.run(ends_with_peer || io::stdin().is_terminal())
}

impl Relay<'_> {
    fn run(mut self, ends_with_peer: bool) -> anyhow::Result<()> {
        while self.is_receiving || self.is_sending {
            let mut events = PollFlags::empty();
            events.set(PollFlags::POLLIN, self.is_receiving);
            events.set(PollFlags::POLLOUT, !self.unsent.is_empty());
            let wants_input = self.is_stdin_open && self.unsent.is_empty();
            // With `ends_with_peer`, once the peer has finished sending, look at stdin without
            // waiting, and stop if it has no data.
            let is_final_poll = ends_with_peer && wants_input && !self.is_receiving;
            let ack_poll_interval =
                (self.is_sending && !self.is_stdin_open).then_some(ACK_POLL_INTERVAL);
            let timeout = is_final_poll
                .then_some(Duration::ZERO)
                .or(ack_poll_interval);
            let ready = wait_for(wants_input, self.stream.as_fd(), events, timeout)?;

            if ready.socket && self.is_receiving {
                self.receive()?;
            }
            if ready.stdin {
                self.unsent = 0..read_input(&mut self.outgoing)?;
                self.is_stdin_open = !self.unsent.is_empty();
            } else if is_final_poll {
                return Ok(self.client.set_reset_on_close(self.stream, false)?);
            } else if ready.socket && events.is_empty() {
                // No events were requested, so this is a hang-up. It is an error, because our
                // direction has not ended yet.
                return Err(self.connection_error(ErrorKind::ConnectionReset.into()));
            }
            self.send()?;
        }
        Ok(())
    }

    fn receive(&mut self) -> anyhow::Result<()> {
        let read = self.stream.read(&mut self.incoming);
        match self.unless_blocked(read)? {
            Some(0) => self.is_receiving = false,
            Some(len) => {
                self.progress
                    .suspend_for(|| write_output(&self.incoming[..len]))?;
                self.progress.received.inc(len as u64);
            }
            None => {}
        }
        Ok(())
    }

    /// Writes as much of `unsent` as the connection takes. Once stdin has ended and all data is
    /// acknowledged, shuts down our direction.
    fn send(&mut self) -> anyhow::Result<()> {
        if !self.unsent.is_empty() {
            let sent = self.stream.write(&self.outgoing[self.unsent.clone()]);
            let len = self.unless_blocked(sent)?.unwrap_or(0);
            self.unsent.start += len;
            self.written += len as u64;
            self.progress.sent.set_position(self.written);
        }
        if self.is_sending && !self.is_stdin_open && self.is_all_acknowledged() {
            self.is_sending = false;
            self.client.set_reset_on_close(self.stream, false)?;
            self.stream.shutdown(Shutdown::Write)?;
        }
        Ok(())
    }

    /// Asks the daemon whether the peer has acknowledged all that we wrote. The peer's end-of-file
    /// does not show that, since the peer may finish sending first. If the request fails, this
    /// returns `false`, and the next read or poll reports the cause.
    fn is_all_acknowledged(&self) -> bool {
        let is_all = |bytes| bytes >= self.written;
        self.written == 0 || self.client.acknowledged(self.stream).is_ok_and(is_all)
    }

    /// Turns `WouldBlock` into `None`, and any other error into a [`ConnectionError`].
    fn unless_blocked(&self, result: io::Result<usize>) -> anyhow::Result<Option<usize>> {
        match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            result => result
                .map(Some)
                .map_err(|error| self.connection_error(error)),
        }
    }

    fn connection_error(&self, error: io::Error) -> anyhow::Error {
        ConnectionError(self.stream.peer_addr().to_string(), error).into()
    }
}
