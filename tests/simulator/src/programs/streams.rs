//! TCP programs. They read and write at various speeds, and close in various ways.

use std::time::Duration;

use ipxstack::address::{Endpoint, Scope};
use ipxstack::tcp::{Event, KeepAlive, ListenerId, Options, StreamId, Tcp};
use ipxstack::{Error, Instant};

use super::Programs;
use crate::checks::{StreamChecker, Violation};
use crate::node::{Node, host};

const PORT: u16 = 80;
const FIRST_CLIENT_PORT: u16 = 10_000;
const CLIENT: usize = 0;
const SERVER: usize = 1;

/// One TCP connection, and what each peer does with it.
#[derive(Debug, Clone)]
pub struct Transfer {
    /// When the client connects.
    pub start: Duration,
    /// The client, and then the server.
    pub peers: [Peer; 2],
}

/// The behaviour of the client or the server of a transfer.
#[derive(Debug, Clone)]
pub struct Peer {
    /// The index of the peer's node.
    pub node: usize,
    /// The options of the peer's socket.
    pub options: Options,
    /// The total number of bytes that the peer writes.
    pub len: usize,
    /// The largest size of one write, and the pause after each write.
    pub writes: (usize, Duration),
    /// Each write has `MSG_OOB`, which makes its last byte urgent.
    pub writes_urgent: bool,
    /// The largest size of one read, and the pause after each read.
    pub reads: (usize, Duration),
    /// When and how the peer closes.
    pub close_mode: CloseMode,
}

impl Peer {
    /// A peer that writes `len` bytes and reads until end-of-file, without pauses.
    pub fn unpaced(node: usize, len: usize) -> Self {
        Self {
            node,
            options: Options::default(),
            len,
            writes: (usize::MAX, Duration::ZERO),
            writes_urgent: false,
            reads: (usize::MAX, Duration::ZERO),
            close_mode: CloseMode::HalfClose,
        }
    }
}

/// When and how a peer closes its socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CloseMode {
    /// Shut down writing after the last write, and close at end-of-file.
    HalfClose,
    /// Close after both the last write and end-of-file. The other peer must close first.
    AfterPeer,
    /// Close after the last write. The other peer must not write anything.
    AfterWriting,
    /// Close this long after opening, even if the transfer is incomplete.
    Quit(Duration),
    /// Reset the connection this long after opening.
    Abort(Duration),
}

impl CloseMode {
    /// The time after which the peer gives up, if it ever does.
    fn time_limit(self) -> Option<Duration> {
        match self {
            Self::Quit(after) | Self::Abort(after) => Some(after),
            _ => None,
        }
    }
}

/// When a program will next try to read, or to write.
#[derive(Clone, Copy, PartialEq)]
enum NextAttempt {
    At(Instant),
    OnEvent,
    Never,
}

impl NextAttempt {
    fn time(self) -> Option<Instant> {
        match self {
            Self::At(time) => Some(time),
            _ => None,
        }
    }

    fn is_due(self, now: Instant) -> bool {
        self.time().is_some_and(|time| time <= now)
    }
}

/// The state of a peer whose socket is open.
struct Socket {
    stream: StreamId,
    read: NextAttempt,
    write: NextAttempt,
    gives_up_at: Option<Instant>,
}

/// The progress of one [`Transfer`]. Its arrays are indexed by `CLIENT` and `SERVER`.
struct Connection<'a> {
    number: usize,
    config: &'a Transfer,
    /// The client's address, once it has connected.
    client: Option<Endpoint>,
    accepted: bool,
    sockets: [Option<Socket>; 2],
    /// A checker for the data that each peer writes.
    checkers: [StreamChecker; 2],
    /// One peer gave up, so the other is allowed to see an error.
    allows_errors: bool,
}

impl Connection<'_> {
    fn start_peer(&mut self, now: Instant, tcp: &mut Tcp, end: usize, stream: StreamId) {
        let peer = &self.config.peers[end];
        let mut options = peer.options;
        // A reset is not retransmitted. If it is lost, only a keep-alive detects that the other
        // peer has gone.
        if self.config.peers[1 - end].close_mode.time_limit().is_some() {
            let idle = Duration::from_secs(30);
            options.keep_alive = Some(KeepAlive {
                idle,
                interval: idle,
                probes: 4,
            });
        }
        tcp.set_options(stream, options);
        self.sockets[end] = Some(Socket {
            stream,
            read: NextAttempt::At(now),
            write: NextAttempt::At(now),
            gives_up_at: peer.close_mode.time_limit().map(|after| now + after),
        });
    }

    /// Lets one peer read, write and close, as far as it can at `now`.
    fn step(&mut self, now: Instant, tcp: &mut Tcp, end: usize) -> Result<(), Violation> {
        let Some(mut socket) = self.sockets[end].take() else {
            return Ok(());
        };
        let peer = &self.config.peers[end];
        let outcome = socket.read(now, tcp, peer, &mut self.checkers[1 - end])?;
        let outcome = outcome.and_then(|()| socket.write(now, tcp, peer, &mut self.checkers[end]));
        let gives_up = socket.gives_up_at.is_some_and(|time| time <= now);
        let done = socket.write == NextAttempt::Never
            && (socket.read == NextAttempt::Never || peer.close_mode == CloseMode::AfterWriting);
        self.allows_errors |= gives_up;
        match outcome {
            Err(error) if !self.allows_errors => return Err(Violation::Broken(self.number, error)),
            Err(_) => tcp.close(socket.stream),
            _ if gives_up && matches!(peer.close_mode, CloseMode::Abort(_)) => {
                tcp.abort(socket.stream)
            }
            _ if gives_up || done => {
                self.checkers[end].closed = true;
                tcp.close(socket.stream);
            }
            _ => self.sockets[end] = Some(socket),
        }
        Ok(())
    }

    fn is_finished(&self) -> bool {
        let delivered = |end: usize| {
            self.checkers[end].eof_time.is_some()
                || self.config.peers[1 - end].close_mode == CloseMode::AfterWriting
        };
        self.sockets.iter().all(Option::is_none)
            && (self.allows_errors || (delivered(CLIENT) && delivered(SERVER)))
    }
}

impl Socket {
    /// Reads while a read is due. The outer error is a failed check, and the inner one is an error
    /// of the connection.
    fn read(
        &mut self,
        now: Instant,
        tcp: &mut Tcp,
        peer: &Peer,
        checker: &mut StreamChecker,
    ) -> Result<Result<(), Error>, Violation> {
        let (max_len, pause) = peer.reads;
        while self.read.is_due(now) {
            if let Some(distance) = tcp.bytes_before_urgent(self.stream) {
                checker.on_urgent_mark(distance)?;
            }
            let mut checked = Ok(());
            let result = tcp.receive_with(self.stream, |[first, second]| {
                let first = &first[..first.len().min(max_len)];
                let second = &second[..second.len().min(max_len - first.len())];
                checked = checker
                    .on_read(first)
                    .and_then(|()| checker.on_read(second));
                first.len() + second.len()
            });
            checked?;
            self.read = match result {
                Ok(0) => checker.on_eof(now).map(|()| NextAttempt::Never)?,
                Ok(_) => NextAttempt::At(now + pause),
                Err(Error::WouldBlock) => NextAttempt::OnEvent,
                Err(error) => return Ok(Err(error)),
            };
        }
        Ok(Ok(()))
    }

    fn write(
        &mut self,
        now: Instant,
        tcp: &mut Tcp,
        peer: &Peer,
        checker: &mut StreamChecker,
    ) -> Result<(), Error> {
        let (max_len, pause) = peer.writes;
        while self.write.is_due(now) {
            let data = checker.next_to_write(max_len.min(peer.len - checker.written));
            if data.is_empty() {
                self.write = NextAttempt::Never;
                if !matches!(
                    peer.close_mode,
                    CloseMode::AfterPeer | CloseMode::AfterWriting
                ) {
                    checker.closed = true;
                    tcp.shutdown(self.stream);
                }
                break;
            }
            self.write = match tcp.send(self.stream, data) {
                Err(Error::WouldBlock) => NextAttempt::OnEvent,
                written => {
                    checker.written += written?;
                    if peer.writes_urgent {
                        tcp.set_urgent(self.stream, Some(0));
                        checker.urgent_written.insert(checker.written - 1);
                    }
                    NextAttempt::At(now + pause)
                }
            };
        }
        Ok(())
    }
}

pub struct Streams<'a> {
    connections: Vec<Connection<'a>>,
}

impl<'a> Streams<'a> {
    pub fn new(transfers: &'a [Transfer], nodes: &mut [Node]) -> Self {
        for node in nodes {
            let listening =
                node.stack
                    .tcp_listen(Scope::Unspec.port(PORT), 128, Options::default());
            listening.expect("the port is free");
        }
        let connection = |(number, config)| Connection {
            number,
            config,
            client: None,
            accepted: false,
            sockets: [None, None],
            checkers: [CLIENT, SERVER].map(|end| StreamChecker::new(number, end)),
            allows_errors: false,
        };
        Self {
            connections: transfers.iter().enumerate().map(connection).collect(),
        }
    }

    /// For each transfer, the time at which its last end-of-file was read.
    pub fn finish_times(&self) -> Vec<Option<Duration>> {
        let last = |connection: &Connection| {
            connection
                .checkers
                .iter()
                .filter_map(|checker| checker.eof_time)
                .max()
        };
        (self
            .connections
            .iter()
            .map(|connection| Some(last(connection)? - Instant::ZERO)))
        .collect()
    }

    fn accept(&mut self, now: Instant, tcp: &mut Tcp, listener: ListenerId) {
        while let Some(stream) = tcp.accept(listener) {
            let client = tcp.flow(stream).map(|flow| flow.remote);
            match self
                .connections
                .iter_mut()
                .find(|connection| connection.client == client && !connection.accepted)
            {
                Some(connection) => {
                    connection.accepted = true;
                    connection.start_peer(now, tcp, SERVER, stream);
                }
                // A delayed duplicate of an ACK can carry a valid SYN cookie, and so open the same
                // connection a second time. No transfer expects that connection.
                None => tcp.abort(stream),
            }
        }
    }

    /// Handles an event on `stream`: a read or write that was waiting for one becomes due.
    fn wake(&mut self, now: Instant, node: usize, stream: StreamId) {
        let ends = self
            .connections
            .iter_mut()
            .flat_map(|connection| connection.config.peers.iter().zip(&mut connection.sockets));
        let here = ends.filter_map(|(peer, socket)| socket.as_mut().filter(|_| peer.node == node));
        for socket in here.filter(|socket| socket.stream == stream) {
            for next in [&mut socket.read, &mut socket.write] {
                if *next == NextAttempt::OnEvent {
                    *next = NextAttempt::At(now);
                }
            }
        }
    }
}

impl Programs for Streams<'_> {
    fn run_programs(&mut self, now: Instant, node: &mut Node) -> Result<(), Violation> {
        while let Some(event) = node.stack.tcp().next_event() {
            match event {
                Event::Listener(listener) => self.accept(now, node.stack.tcp(), listener),
                Event::Stream(stream) => self.wake(now, node.index, stream),
            }
        }
        for connection in &mut self.connections {
            let [client, server] = &connection.config.peers;
            if client.node == node.index
                && connection.client.is_none()
                && Instant::ZERO + connection.config.start <= now
            {
                let port = FIRST_CLIENT_PORT + connection.number as u16;
                let (local, remote) = (Scope::Unspec.port(port), host(server.node).port(PORT));
                let stream = node
                    .stack
                    .tcp_connect(now, local, remote, client.options)
                    .map_err(|error| Violation::Refused(node.index, error))?;
                connection.client = Some(host(node.index).port(port));
                connection.start_peer(now, node.stack.tcp(), CLIENT, stream);
            }
            for end in [CLIENT, SERVER] {
                if connection.config.peers[end].node == node.index {
                    connection.step(now, node.stack.tcp(), end)?;
                }
            }
        }
        Ok(())
    }

    fn deadline(&self, node: usize) -> Option<Instant> {
        let deadline = |connection: &Connection, end: usize| match &connection.sockets[end] {
            _ if connection.config.peers[end].node != node => None,
            Some(socket) => [socket.read.time(), socket.write.time(), socket.gives_up_at]
                .into_iter()
                .flatten()
                .min(),
            None => (end == CLIENT && connection.client.is_none())
                .then(|| Instant::ZERO + connection.config.start),
        };
        let all = self
            .connections
            .iter()
            .flat_map(|connection| [deadline(connection, CLIENT), deadline(connection, SERVER)]);
        all.flatten().min()
    }

    fn check_finished(&self) -> Result<(), Violation> {
        let unfinished = self
            .connections
            .iter()
            .find(|connection| !connection.is_finished());
        unfinished.map_or(Ok(()), |connection| {
            Err(Violation::Unfinished(connection.number))
        })
    }
}
