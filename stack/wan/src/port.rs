//! The front door of one wide-area port.

use std::collections::VecDeque;

use super::context::{Common, Context};
use super::line::Line;
use super::pipes::Pipes;
use super::xot::Xot;
use super::{
    Agreement, Counters, PipeId, PortConfig, Problem, Protocol, Router, State, Status, earliest,
};
use ipxstack::link::Direction;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Random, Stack};

/// What a port needs of its owner.
pub trait Host {
    /// The time.
    fn now(&self) -> Instant;

    /// The node that the port's links belong to.
    fn stack(&mut self) -> &mut Stack;

    /// Writes as much as `pipe` takes without blocking, and returns how much that was.
    fn write(&mut self, pipe: PipeId, bytes: &[u8]) -> usize;

    /// Takes a link from the stack.
    fn remove_link(&mut self, link: LinkId) {
        self.stack().remove_link(link);
    }

    /// Sees an IPXWAN packet, since the stack's own capture does not.
    fn capture(&mut self, _direction: Direction, _packet: &[u8]) {}
}

/// Something for the owner to do, or to log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// Open this pipe to this target of the port's settings, and answer with [`Port::opened`] or
    /// [`Port::closed`].
    Open(PipeId, String),
    /// Close this pipe, or stop opening it.
    Close(PipeId),
    /// An IPX link has come up.
    Up(Agreement),
    /// A link or a call has failed.
    Trouble(Problem),
}

/// What one kind of port does. Each call serves the one of that name on [`Port`].
pub(super) trait Engine: Send {
    /// Returns whether there is room for the caller.
    fn accept(&mut self, cx: &mut Context, pipe: PipeId) -> bool;

    fn opened(&mut self, _cx: &mut Context, _pipe: PipeId) {}

    fn wants_input(&self, _pipes: &Pipes, _pipe: PipeId) -> bool {
        true
    }

    fn receive(&mut self, cx: &mut Context, pipe: PipeId, bytes: &[u8]);

    fn closed(&mut self, cx: &mut Context, pipe: PipeId, problem: Problem);

    fn poll(&mut self, cx: &mut Context);

    fn transmit(&mut self, cx: &mut Context);

    fn deadline(&self) -> Option<Instant>;

    fn stop(&mut self, cx: &mut Context);

    fn status(&self) -> Vec<Status>;
}

/// A serial line, or an attachment to X.25 over TCP.
///
/// On each turn its owner gives it what the pipes have brought, [polls](Self::poll) it, polls the
/// stack, lets it [transmit](Self::transmit), and serves its [events](Self::next_event).
pub struct Port {
    engine: Box<dyn Engine>,
    common: Common,
}

impl Port {
    /// A port that starts at the next poll. Without a router it carries no IPX.
    pub fn new(
        stack: &mut Stack,
        config: PortConfig,
        router: Option<Router>,
        seed: [u8; 16],
    ) -> Self {
        let mut links = Vec::new();
        let engine: Box<dyn Engine> = match config.protocol {
            Protocol::Line(line) => Box::new(Line::new(line, config.link)),
            Protocol::Xot(xot) => {
                let xot = Xot::new(stack, *xot, config.link, router.is_some());
                links.extend(xot.ip_link());
                Box::new(xot)
            }
        };
        let common = Common {
            router,
            pipes: Pipes::new(config.speed),
            random: Random::new(seed),
            links,
            events: VecDeque::new(),
            counters: Counters::default(),
            problem: None,
            made_room: false,
        };
        Self { engine, common }
    }

    /// A caller has connected. Without a pipe, there is no room for it: close the connection.
    pub fn accept(&mut self, host: &mut dyn Host) -> Option<PipeId> {
        let pipe = self.common.pipes.add();
        self.common.pipes.opened(pipe, None);
        if (self.engine).accept(&mut self.common.with(host), pipe) {
            return Some(pipe);
        }
        self.common.pipes.remove(pipe);
        self.common.counters.refused_connections += 1;
        None
    }

    /// A pipe that was asked for is ready. `speed` is that of its device, for a port that was given none.
    pub fn opened(&mut self, host: &mut dyn Host, pipe: PipeId, speed: Option<u32>) {
        if self.common.pipes.is_in_use(pipe) {
            self.common.pipes.opened(pipe, speed);
            self.engine.opened(&mut self.common.with(host), pipe);
        }
    }

    /// Whether to read from `pipe`. While this is false, what it brings would only pile up.
    pub fn wants_input(&self, pipe: PipeId) -> bool {
        self.engine.wants_input(&self.common.pipes, pipe)
    }

    /// Takes in bytes from a pipe, in pieces of any size.
    pub fn receive(&mut self, host: &mut dyn Host, pipe: PipeId, bytes: &[u8]) {
        if self.common.pipes.is_in_use(pipe) {
            self.common.counters.in_octets += bytes.len() as u64;
            (self.engine).receive(&mut self.common.with(host), pipe, bytes);
        }
    }

    /// A pipe has ended or could not be opened, for `reason`. The owner has closed it.
    pub fn closed(&mut self, host: &mut dyn Host, pipe: PipeId, reason: &str) {
        let was_in_use = self.common.pipes.is_in_use(pipe);
        self.common.pipes.remove(pipe);
        if was_in_use {
            let problem = Problem::Pipe(reason.into());
            (self.engine).closed(&mut self.common.with(host), pipe, problem);
        }
    }

    /// Runs the timers that are due.
    pub fn poll(&mut self, host: &mut dyn Host) {
        self.engine.poll(&mut self.common.with(host));
    }

    /// Takes the stack's packets, and writes what the pipes have room for. Returns whether a sender
    /// that found a link busy may now have room.
    pub fn transmit(&mut self, host: &mut dyn Host) -> bool {
        self.engine.transmit(&mut self.common.with(host));
        let Common { pipes, events, .. } = &mut self.common;
        pipes.flush_all(host, |pipe| events.push_back(Event::Close(pipe)));
        std::mem::take(&mut self.common.made_room)
    }

    /// Ends every circuit in good order, so that peers drop their routes at once. All that is left
    /// is to remove its [links](Self::links) from the stack.
    pub fn stop(&mut self, host: &mut dyn Host) {
        self.engine.stop(&mut self.common.with(host));
        self.common.pipes.flush_all(host, |_| {});
    }

    /// The next thing to do or to log.
    pub fn next_event(&mut self) -> Option<Event> {
        self.common.events.pop_front()
    }

    /// When it next needs a turn, unless a pipe has news or room sooner.
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.engine.deadline(), self.common.pipes.deadline()])
    }

    /// Its links in the stack.
    pub fn links(&self) -> &[LinkId] {
        &self.common.links
    }

    /// One entry for each IPX circuit, or one for the port if it has none.
    pub fn status(&self) -> Vec<Status> {
        let mut entries = self.engine.status();
        for entry in &mut entries {
            if entry.state != State::Up {
                entry.problem.clone_from(&self.common.problem);
            }
            // It has not failed, so its first try is just ahead.
            if entry.state == State::Down && entry.problem.is_none() {
                entry.state = State::Connecting;
            }
        }
        entries
    }

    /// What it has seen.
    pub fn counters(&self) -> &Counters {
        &self.common.counters
    }
}
