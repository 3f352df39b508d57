//! Programs that talk over TCP: fast or slowly, to the end or not.

use std::time::Duration;

use ipxstack::address::{Endpoint, Scope};
use ipxstack::tcp::{Event, KeepAlive, ListenerId, Options, StreamId, Tcp};
use ipxstack::{Error, Instant};

use super::Programs;
use crate::checks::{Ledger, Violation};
use crate::scenario::Scenario;
use crate::simulation::{Node, host};

const PORT: u16 = 80;
const FIRST_CLIENT_PORT: u16 = 10_000;
const CLIENT: usize = 0;
const SERVER: usize = 1;

/// One TCP connection, and what each end does with it.
#[derive(Debug, Clone)]
pub struct Conversation {
    /// When the client connects.
    pub start: Duration,
    /// The client, and then the server.
    pub roles: [Role; 2],
}

/// What one end of a conversation does.
#[derive(Debug, Clone)]
pub struct Role {
    /// The node that it runs on.
    pub node: usize,
    /// The options of its socket.
    pub options: Options,
    /// How much it writes.
    pub len: usize,
    /// The most that it writes at once, and its rest after each write.
    pub writes: (usize, Duration),
    /// The same for reading.
    pub reads: (usize, Duration),
    /// How it finishes.
    pub ending: Ending,
}

impl Role {
    /// Writes `len` bytes and reads to the end, both as fast as it can.
    pub fn eager(node: usize, len: usize) -> Self {
        Self {
            node,
            options: Options::default(),
            len,
            writes: (usize::MAX, Duration::ZERO),
            reads: (usize::MAX, Duration::ZERO),
            ending: Ending::HalfClose,
        }
    }
}

/// How one end of a conversation finishes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It shuts down after its last write, and closes at end-of-file.
    HalfClose,
    /// It closes after its last write and end-of-file, so the peer must close first.
    AfterPeer,
    /// It closes after its last write, so the peer must have nothing to say.
    Leave,
    /// It closes this long after it began, whatever is left to do.
    Quit(Duration),
    /// It aborts this long after it began.
    Abort(Duration),
}

impl Ending {
    fn patience(self) -> Option<Duration> {
        match self {
            Self::Quit(after) | Self::Abort(after) => Some(after),
            _ => None,
        }
    }
}

/// When a program will next try to read, or to write.
#[derive(Clone, Copy, PartialEq)]
enum Next {
    At(Instant),
    OnEvent,
    Never,
}

impl Next {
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

/// A program with a connection open.
struct Talker {
    stream: StreamId,
    read: Next,
    write: Next,
    gives_up: Option<Instant>,
}

struct Talk<'a> {
    number: usize,
    plan: &'a Conversation,
    /// The client's address, once it has connected.
    client: Option<Endpoint>,
    accepted: bool,
    talkers: [Option<Talker>; 2],
    /// What each end writes.
    ledgers: [Ledger; 2],
    /// An end gave up, so the other may see an error.
    excused: bool,
}

impl Talk<'_> {
    fn begin(&mut self, now: Instant, tcp: &mut Tcp, end: usize, stream: StreamId) {
        let role = &self.plan.roles[end];
        let mut options = role.options;
        // A reset is sent only once, so only a keep-alive is sure to find a peer that has left.
        if self.plan.roles[1 - end].ending.patience().is_some() {
            let idle = Duration::from_secs(30);
            options.keep_alive = Some(KeepAlive {
                idle,
                interval: idle,
                probes: 4,
            });
        }
        tcp.set_options(stream, options);
        self.talkers[end] = Some(Talker {
            stream,
            read: Next::At(now),
            write: Next::At(now),
            gives_up: role.ending.patience().map(|after| now + after),
        });
    }

    fn act(&mut self, now: Instant, tcp: &mut Tcp, end: usize) -> Result<(), Violation> {
        let Some(mut talker) = self.talkers[end].take() else {
            return Ok(());
        };
        let role = &self.plan.roles[end];
        let outcome = talker.read(now, tcp, role, &mut self.ledgers[1 - end])?;
        let outcome = outcome.and_then(|()| talker.write(now, tcp, role, &mut self.ledgers[end]));
        let gives_up = talker.gives_up.is_some_and(|time| time <= now);
        let done = talker.write == Next::Never
            && (talker.read == Next::Never || role.ending == Ending::Leave);
        self.excused |= gives_up;
        match outcome {
            Err(error) if !self.excused => return Err(Violation::Broken(self.number, error)),
            Err(_) => tcp.close(talker.stream),
            _ if gives_up && matches!(role.ending, Ending::Abort(_)) => tcp.abort(talker.stream),
            _ if gives_up || done => {
                self.ledgers[end].closed = true;
                tcp.close(talker.stream);
            }
            _ => self.talkers[end] = Some(talker),
        }
        Ok(())
    }

    fn is_finished(&self) -> bool {
        let delivered = |end: usize| {
            self.ledgers[end].ended.is_some() || self.plan.roles[1 - end].ending == Ending::Leave
        };
        self.talkers.iter().all(Option::is_none)
            && (self.excused || (delivered(CLIENT) && delivered(SERVER)))
    }
}

impl Talker {
    /// The inner error is the connection's.
    fn read(
        &mut self,
        now: Instant,
        tcp: &mut Tcp,
        role: &Role,
        ledger: &mut Ledger,
    ) -> Result<Result<(), Error>, Violation> {
        let (most, rest) = role.reads;
        while self.read.is_due(now) {
            let mut checked = Ok(());
            let result = tcp.receive_with(self.stream, |[first, second]| {
                let first = &first[..first.len().min(most)];
                let second = &second[..second.len().min(most - first.len())];
                checked = ledger.on_read(first).and_then(|()| ledger.on_read(second));
                first.len() + second.len()
            });
            checked?;
            self.read = match result {
                Ok(0) => ledger.on_end(now).map(|()| Next::Never)?,
                Ok(_) => Next::At(now + rest),
                Err(Error::WouldBlock) => Next::OnEvent,
                Err(error) => return Ok(Err(error)),
            };
        }
        Ok(Ok(()))
    }

    fn write(
        &mut self,
        now: Instant,
        tcp: &mut Tcp,
        role: &Role,
        ledger: &mut Ledger,
    ) -> Result<(), Error> {
        let (most, rest) = role.writes;
        while self.write.is_due(now) {
            let data = ledger.next_to_write(most.min(role.len - ledger.written));
            if data.is_empty() {
                self.write = Next::Never;
                if !matches!(role.ending, Ending::AfterPeer | Ending::Leave) {
                    ledger.closed = true;
                    tcp.shutdown(self.stream);
                }
                break;
            }
            self.write = match tcp.send(self.stream, data) {
                Err(Error::WouldBlock) => Next::OnEvent,
                written => {
                    ledger.written += written?;
                    Next::At(now + rest)
                }
            };
        }
        Ok(())
    }
}

pub struct Streams<'a> {
    talks: Vec<Talk<'a>>,
}

impl<'a> Streams<'a> {
    pub fn new(scenario: &'a Scenario, nodes: &mut [Node]) -> Self {
        for node in nodes {
            let listening =
                node.stack
                    .tcp_listen(Scope::Unspec.port(PORT), 128, Options::default());
            listening.expect("the port is free");
        }
        let talk = |(number, plan)| Talk {
            number,
            plan,
            client: None,
            accepted: false,
            talkers: [None, None],
            ledgers: [CLIENT, SERVER].map(|end| Ledger::new(number, end)),
            excused: false,
        };
        Self {
            talks: scenario
                .conversations
                .iter()
                .enumerate()
                .map(talk)
                .collect(),
        }
    }

    /// When each conversation's last end-of-file was read.
    pub fn endings(&self) -> Vec<Option<Duration>> {
        let last = |talk: &Talk| talk.ledgers.iter().filter_map(|ledger| ledger.ended).max();
        (self
            .talks
            .iter()
            .map(|talk| Some(last(talk)? - Instant::ZERO)))
        .collect()
    }

    fn accept(&mut self, now: Instant, tcp: &mut Tcp, listener: ListenerId) {
        while let Some(stream) = tcp.accept(listener) {
            let client = tcp.flow(stream).map(|flow| flow.remote);
            match self
                .talks
                .iter_mut()
                .find(|talk| talk.client == client && !talk.accepted)
            {
                Some(talk) => {
                    talk.accepted = true;
                    talk.begin(now, tcp, SERVER, stream);
                }
                // A late copy of an ACK can cash the same SYN cookie twice.
                None => tcp.abort(stream),
            }
        }
    }

    fn wake(&mut self, now: Instant, node: usize, stream: StreamId) {
        let ends = self
            .talks
            .iter_mut()
            .flat_map(|talk| talk.plan.roles.iter().zip(&mut talk.talkers));
        let here = ends.filter_map(|(role, talker)| talker.as_mut().filter(|_| role.node == node));
        for talker in here.filter(|talker| talker.stream == stream) {
            for next in [&mut talker.read, &mut talker.write] {
                if *next == Next::OnEvent {
                    *next = Next::At(now);
                }
            }
        }
    }
}

impl Programs for Streams<'_> {
    fn serve(&mut self, now: Instant, node: &mut Node) -> Result<(), Violation> {
        while let Some(event) = node.stack.tcp().next_event() {
            match event {
                Event::Listener(listener) => self.accept(now, node.stack.tcp(), listener),
                Event::Stream(stream) => self.wake(now, node.index, stream),
            }
        }
        for talk in &mut self.talks {
            let [client, server] = &talk.plan.roles;
            if client.node == node.index
                && talk.client.is_none()
                && Instant::ZERO + talk.plan.start <= now
            {
                let port = FIRST_CLIENT_PORT + talk.number as u16;
                let (local, remote) = (Scope::Unspec.port(port), host(server.node).port(PORT));
                let stream = node
                    .stack
                    .tcp_connect(now, local, remote, client.options)
                    .map_err(|error| Violation::Refused(node.index, error))?;
                talk.client = Some(host(node.index).port(port));
                talk.begin(now, node.stack.tcp(), CLIENT, stream);
            }
            for end in [CLIENT, SERVER] {
                if talk.plan.roles[end].node == node.index {
                    talk.act(now, node.stack.tcp(), end)?;
                }
            }
        }
        Ok(())
    }

    fn alarm(&self, node: usize) -> Option<Instant> {
        let alarm = |talk: &Talk, end: usize| match &talk.talkers[end] {
            _ if talk.plan.roles[end].node != node => None,
            Some(t) => [t.read.time(), t.write.time(), t.gives_up]
                .into_iter()
                .flatten()
                .min(),
            None => {
                (end == CLIENT && talk.client.is_none()).then(|| Instant::ZERO + talk.plan.start)
            }
        };
        let all = self
            .talks
            .iter()
            .flat_map(|talk| [alarm(talk, CLIENT), alarm(talk, SERVER)]);
        all.flatten().min()
    }

    fn verdict(&self) -> Result<(), Violation> {
        let unfinished = self.talks.iter().find(|talk| !talk.is_finished());
        unfinished.map_or(Ok(()), |talk| Err(Violation::Unfinished(talk.number)))
    }
}
