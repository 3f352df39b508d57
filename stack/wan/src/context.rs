//! What a port works with during one call.

use std::collections::VecDeque;

use super::pipes::{PipeId, Pipes};
use super::{Counters, Event, Host, Problem, Router};
use ipxstack::network::LinkId;
use ipxstack::{Instant, Random};

/// What a port of any kind has.
pub struct Common {
    pub router: Option<Router>,
    pub pipes: Pipes,
    pub random: Random,
    pub links: Vec<LinkId>,
    pub events: VecDeque<Event>,
    pub counters: Counters,
    /// The latest failure, until a link comes up, or a circuit on a port without IPX.
    pub problem: Option<Problem>,
    /// A packet has left a queue since the owner last asked.
    pub made_room: bool,
}

impl Common {
    pub fn with<'a>(&'a mut self, host: &'a mut dyn Host) -> Context<'a> {
        Context {
            now: host.now(),
            host,
            port: self,
        }
    }
}

pub struct Context<'a> {
    pub now: Instant,
    pub host: &'a mut dyn Host,
    pub port: &'a mut Common,
}

impl Context<'_> {
    pub fn report(&mut self, problem: Problem) {
        self.port.problem = Some(problem.clone());
        self.port.events.push_back(Event::Trouble(problem));
    }

    /// Asks for a pipe. What is written to it waits until it is open.
    pub fn open(&mut self, target: &str) -> PipeId {
        let pipe = self.port.pipes.add();
        (self.port.events).push_back(Event::Open(pipe, target.into()));
        pipe
    }

    /// Gives up a pipe, once its last bytes have gone.
    pub fn close(&mut self, pipe: PipeId) {
        self.port.pipes.close(self.now, pipe);
    }

    /// Where bytes for `pipe` are appended.
    pub fn output(&mut self, pipe: PipeId) -> &mut Vec<u8> {
        self.port.pipes.output(pipe)
    }

    /// Whether a packet that is given to `pipe` now would go out at once.
    pub fn is_ready(&mut self, pipe: PipeId) -> bool {
        self.port.pipes.is_ready(self.host, pipe)
    }
}
