//! Connects the state machine of ISO transport (`ipxstack-itot`) to its sockets and to the clock.
//! Nothing in this file waits for the network.
//!
//! A transport connection has one TCP connection for normal data, and may have a *second* one for
//! expedited (urgent) data. The second is called the *forward* connection if the client opens it,
//! and the *reverse* connection if the server does. A [`Channel`] names one of the two TCP
//! connections.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipxstack_itot::{self as itot, Channel, Failure, RequestError, SecondConnection};
use nix::poll::PollFlags;

use crate::Address;
use crate::socket::{ListeningSocket, Stream};

/// A socket and the events to poll it for. The `Arc` keeps the descriptor open during the poll,
/// even if another thread makes the driver drop the socket.
pub(crate) type PollEntry = (Arc<dyn AsFd + Send + Sync>, PollFlags);

/// One of the two TCP connections. `stream` is `None` while it does not exist.
#[derive(Debug, Default)]
struct Slot {
    stream: Option<Arc<Stream>>,
    has_sent_fin: bool,
}

/// One transport connection's state machine, with its TCP sockets.
#[derive(Debug)]
pub(crate) struct Driver {
    /// The protocol's state machine, which does no I/O itself.
    pub machine: itot::Connection,
    pub peer: Address,
    /// The TCP sockets, indexed by [`Channel`].
    slots: [Slot; 2],
    /// The socket on which a client accepts the reverse connection.
    reverse_listener: Option<Arc<ListeningSocket>>,
    /// The first error from a TCP socket.
    tcp_error: Option<io::Error>,
    /// Time zero of the state machine's clock.
    started: Instant,
}

impl Driver {
    pub fn new(
        machine: itot::Connection,
        stream: Stream,
        reverse_listener: Option<ListeningSocket>,
    ) -> Self {
        let mut driver = Self {
            machine,
            peer: stream.peer.clone(),
            slots: Default::default(),
            reverse_listener: reverse_listener.map(Arc::new),
            tcp_error: None,
            started: Instant::now(),
        };
        driver.slots[Channel::Normal as usize].stream = Some(Arc::new(stream));
        driver
    }

    fn stream(&self, channel: Channel) -> Option<&Arc<Stream>> {
        self.slots[channel as usize].stream.as_ref()
    }

    /// Makes the TCP socket for normal data send a reset when it is closed, so that a crash cannot
    /// look like an orderly close to the peer. The setting is turned off when we send our FIN.
    pub fn reset_on_close(&self) -> io::Result<()> {
        (self.stream(Channel::Normal)).map_or(Ok(()), |stream| stream.set_reset_on_close(true))
    }

    /// Closes the socket that listens for the reverse connection.
    pub fn stop_listening(&mut self) {
        self.reverse_listener = None;
    }

    /// Takes over the TCP connection of `forward`, a newly accepted connection that has turned out
    /// to be this driver's forward connection.
    pub fn join(&mut self, forward: &mut Self) -> Result<(), RequestError> {
        self.machine.join(&mut forward.machine)?;
        self.slots[Channel::Expedited as usize] =
            std::mem::take(&mut forward.slots[Channel::Normal as usize]);
        Ok(())
    }

    /// Sends one message (TSDU). What TCP does not accept at once is buffered.
    pub fn send(&mut self, tsdu: &[u8]) -> Result<(), RequestError> {
        let stream = self.slots[Channel::Normal as usize].stream.as_ref();
        let mut result = Ok(0);
        self.machine.send_with(tsdu, |parts| {
            result = stream.map_or(Ok(0), |stream| stream.write(parts));
            *result.as_ref().unwrap_or(&0)
        })?;
        if let Some(error) = result.err().filter(|error| !is_transient(error)) {
            self.tcp_error.get_or_insert(error);
            self.machine.output_failed(Channel::Normal);
        }
        Ok(())
    }

    /// The poll events that the state machine waits for on `channel`. While the second connection
    /// is being set up, it waits for a `connect` to complete, or for a connection to `accept`.
    pub fn interest(&self, channel: Channel) -> PollFlags {
        let mut events = PollFlags::empty();
        events.set(PollFlags::POLLIN, self.machine.wants_input(channel));
        events.set(PollFlags::POLLOUT, !self.machine.output(channel).is_empty());
        match (channel, self.machine.second_connection()) {
            (Channel::Expedited, Some(SecondConnection::Connect)) => PollFlags::POLLOUT,
            (Channel::Expedited, Some(SecondConnection::Accept)) => PollFlags::POLLIN,
            _ => events,
        }
    }

    /// What to poll for `channel`. A socket without events of interest is left out, because `poll`
    /// would report its hang-up again and again.
    pub fn poll_entry(&self, channel: Channel) -> Option<PollEntry> {
        let events = Some(self.interest(channel)).filter(|events| !events.is_empty())?;
        match self.stream(channel) {
            Some(stream) => Some((stream.clone(), events)),
            None => Some((self.reverse_listener.clone()?, events)),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let since_start = Duration::from_micros(self.machine.deadline()?.as_micros());
        self.started.checked_add(since_start)
    }

    /// Handles a socket that `poll` has reported ready.
    pub fn on_ready(&mut self, channel: Channel) {
        match (channel, self.machine.second_connection()) {
            (Channel::Expedited, Some(SecondConnection::Connect)) => {
                match self.stream(channel).map(|stream| stream.connect_result()) {
                    Some(Ok(())) => self.machine.second_opened(),
                    Some(Err(error)) => self.fail_second(error),
                    None => {}
                }
            }
            (Channel::Expedited, Some(SecondConnection::Accept)) => self.accept_second(),
            _ => self.read(channel),
        }
    }

    pub fn read(&mut self, channel: Channel) {
        let Some(stream) = &self.slots[channel as usize].stream else {
            return;
        };
        let mut result = Err(ErrorKind::WouldBlock.into());
        self.machine.receive_with(channel, |room| {
            result = stream.read(room);
            *result.as_ref().unwrap_or(&0)
        });
        // The last argument of `input_ended` is true for end-of-file, and false for an error.
        match result {
            Ok(0) => self.machine.input_ended(channel, true),
            Err(error) if !is_transient(&error) => {
                self.tcp_error.get_or_insert(error);
                self.machine.input_ended(channel, false);
            }
            _ => {}
        }
    }

    fn accept_second(&mut self) {
        match self.reverse_listener.as_ref().map(|socket| socket.accept()) {
            // RFC 2126 §4.2.2: both connections are between the same pair of hosts.
            Some(Ok(stream)) if stream.peer.has_same_host(&self.peer) => {
                self.slots[Channel::Expedited as usize].stream = Some(Arc::new(stream));
                self.machine.second_opened();
            }
            Some(Ok(other_host)) => log::warn!(
                "dropped a reverse connection from {}, which is not the peer's host",
                other_host.peer
            ),
            Some(Err(error)) if !is_transient(&error) => self.fail_second(error),
            _ => {}
        }
    }

    /// Tells the state machine that the second TCP connection could not be set up. If the transport
    /// connection can work without a second connection, the error is only logged.
    fn fail_second(&mut self, error: io::Error) {
        self.slots[Channel::Expedited as usize] = Slot::default();
        self.machine.second_failed();
        // Two cases can do without this connection. With the option `non_blocking` (unrelated to
        // `O_NONBLOCK`), expedited data also travels on the first connection. With `may_be_joined`,
        // this end is a server that now expects the client to open the second connection instead.
        match self.machine.terms().non_blocking || self.machine.may_be_joined() {
            true => log::warn!("no second connection to {}: {error}", self.peer),
            false => drop(self.tcp_error.get_or_insert(error)),
        }
    }

    /// Advances the state machine, and does all the I/O it asks for that can be done without
    /// blocking.
    pub fn run(&mut self) {
        loop {
            (self.machine).advance(ipxstack::Instant::ZERO + self.started.elapsed());
            let mut has_progressed = self.start_second();
            for channel in Channel::BOTH {
                has_progressed |= self.write(channel);
            }
            if !has_progressed {
                break;
            }
        }
        if self.machine.outcome().is_some() {
            // The transport connection has ended, so close all of its sockets.
            (self.slots, self.reverse_listener) = Default::default();
        }
    }

    /// Starts to connect the second TCP connection, if the state machine wants it. Returns whether
    /// the state machine must be advanced again.
    fn start_second(&mut self) -> bool {
        let second = Channel::Expedited as usize;
        // `may_be_joined` means that this server expects the client to open the second connection.
        // If the slot still has a socket, it is an attempt at a reverse connection that has timed
        // out, so drop it.
        if self.machine.may_be_joined() {
            self.slots[second] = Slot::default();
        }
        if self.machine.second_connection() == Some(SecondConnection::Connect)
            && self.slots[second].stream.is_none()
            && let Some(first) = self.stream(Channel::Normal)
        {
            match first.connect_again() {
                Ok(stream) => self.slots[second].stream = Some(Arc::new(stream)),
                Err(error) => {
                    self.fail_second(error);
                    return true;
                }
            }
        }
        false
    }

    /// Writes pending output or the FIN. Returns whether the state machine must be advanced again.
    fn write(&mut self, channel: Channel) -> bool {
        let slot = &mut self.slots[channel as usize];
        let Some(stream) = &slot.stream else {
            return false;
        };
        let output = self.machine.output(channel);
        let is_connecting =
            channel == Channel::Expedited && self.machine.second_connection().is_some();
        if output.is_empty() {
            if self.machine.should_send_fin(channel) && !is_connecting && !slot.has_sent_fin {
                slot.has_sent_fin = true;
                // An error can be ignored here, because the next read reports it.
                let _ = stream.send_fin();
            }
            return false;
        }
        match stream.write(&[IoSlice::new(output)]) {
            Ok(len) => self.machine.written(channel, len),
            Err(error) if is_transient(&error) => return false,
            Err(error) => {
                self.tcp_error.get_or_insert(error);
                self.machine.output_failed(channel);
            }
        }
        true
    }

    /// The error for a connection that has failed.
    pub fn failure_error(&self, failure: Failure) -> io::Error {
        let kind = match failure {
            Failure::Network | Failure::ExpeditedLost if self.tcp_error.is_some() => {
                return self.with_tcp_error(failure);
            }
            Failure::Refused(_) | Failure::Negotiation(_) => ErrorKind::ConnectionRefused,
            Failure::Malformed(_) | Failure::Unexpected(_) | Failure::TooLong(_) => {
                ErrorKind::InvalidData
            }
            Failure::Truncated | Failure::Closed(_) => ErrorKind::UnexpectedEof,
            Failure::TimedOut(_) => ErrorKind::TimedOut,
            _ => ErrorKind::ConnectionAborted,
        };
        io::Error::new(kind, failure)
    }

    /// The error for an application's call, such as a send, that the state machine has refused.
    pub fn request_error(&self, error: RequestError) -> io::Error {
        match (error, self.machine.outcome()) {
            (RequestError::Invalid(_), _) => invalid_input(error),
            (_, Some(Err(failure))) => self.failure_error(failure),
            _ => self.with_tcp_error(error),
        }
    }

    /// An error whose message is `what`, followed by the first TCP error if there was one.
    fn with_tcp_error(&self, what: impl std::fmt::Display) -> io::Error {
        match &self.tcp_error {
            Some(error) => io::Error::new(error.kind(), format!("{what}: {error}")),
            None => io::Error::new(ErrorKind::BrokenPipe, what.to_string()),
        }
    }
}

pub(crate) fn invalid_input(error: RequestError) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, error)
}

pub(crate) fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
