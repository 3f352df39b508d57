//! The front door of one wide-area port.

use std::collections::VecDeque;

use ipxstack::network::LinkId;
use ipxstack::{Instant, Random, Stack};

use crate::context::PortState;
use crate::line::Line;
use crate::protocol::PortProtocol;
use crate::streams::Streams;
use crate::xot::Xot;
use crate::{
    Counters, Event, PortConfig, PortError, PortIo, Protocol, Router, State, Status, StreamId,
    earliest,
};

/// A serial line, or an attachment to X.25 over TCP.
///
/// On each turn its owner gives it what the pipes have brought, [polls](Self::poll) it, polls the
/// stack, lets it [transmit](Self::transmit), and serves its [events](Self::next_event).
pub struct Port {
    protocol: Box<dyn PortProtocol>,
    state: PortState,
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
        let protocol: Box<dyn PortProtocol> = match config.protocol {
            Protocol::Line(line) => Box::new(Line::new(line, config.link)),
            Protocol::Xot(xot) => {
                let xot = Xot::new(stack, *xot, config.link, router.is_some());
                links.extend(xot.ip_link());
                Box::new(xot)
            }
        };
        let state = PortState {
            router,
            streams: Streams::new(config.speed),
            random: Random::new(seed),
            links,
            events: VecDeque::new(),
            counters: Counters::default(),
            error: None,
            made_room: false,
        };
        Self { protocol, state }
    }

    /// A caller has connected. Without a pipe, there is no room for it: close the connection.
    pub fn accept(&mut self, io: &mut dyn PortIo) -> Option<StreamId> {
        let stream = self.state.streams.add();
        self.state.streams.opened(stream, None);
        if (self.protocol).accept(&mut self.state.with(io), stream) {
            return Some(stream);
        }
        self.state.streams.remove(stream);
        self.state.counters.refused_connections += 1;
        None
    }

    /// A pipe that was asked for is ready. `speed` is that of its device, for a port that was given none.
    pub fn opened(&mut self, io: &mut dyn PortIo, stream: StreamId, speed: Option<u32>) {
        if self.state.streams.is_in_use(stream) {
            self.state.streams.opened(stream, speed);
            self.protocol.opened(&mut self.state.with(io), stream);
        }
    }

    /// Whether to read from `stream`. While this is false, what it brings would only pile up.
    pub fn wants_input(&self, stream: StreamId) -> bool {
        self.protocol.wants_input(&self.state.streams, stream)
    }

    /// Takes in bytes from a pipe, in pieces of any size.
    pub fn receive(&mut self, io: &mut dyn PortIo, stream: StreamId, bytes: &[u8]) {
        if self.state.streams.is_in_use(stream) {
            self.state.counters.in_octets += bytes.len() as u64;
            (self.protocol).receive(&mut self.state.with(io), stream, bytes);
        }
    }

    /// A pipe has ended or could not be opened, for `reason`. The owner has closed it.
    pub fn closed(&mut self, io: &mut dyn PortIo, stream: StreamId, reason: &str) {
        let was_in_use = self.state.streams.is_in_use(stream);
        self.state.streams.remove(stream);
        if was_in_use {
            let error = PortError::Stream(reason.into());
            (self.protocol).closed(&mut self.state.with(io), stream, error);
        }
    }

    /// Runs the timers that are due.
    pub fn poll(&mut self, io: &mut dyn PortIo) {
        self.protocol.poll(&mut self.state.with(io));
    }

    /// Takes the stack's packets, and writes what the pipes have room for. Returns whether a sender
    /// that found a link busy may now have room.
    pub fn transmit(&mut self, io: &mut dyn PortIo) -> bool {
        self.protocol.transmit(&mut self.state.with(io));
        let PortState {
            streams, events, ..
        } = &mut self.state;
        streams.flush_all(io, |stream| events.push_back(Event::Close(stream)));
        std::mem::take(&mut self.state.made_room)
    }

    /// Ends every circuit in good order, so that peers drop their routes at once. All that is left
    /// is to remove its [links](Self::links) from the stack.
    pub fn stop(&mut self, io: &mut dyn PortIo) {
        self.protocol.stop(&mut self.state.with(io));
        self.state.streams.flush_all(io, |_| {});
    }

    /// The next thing to do or to log.
    pub fn next_event(&mut self) -> Option<Event> {
        self.state.events.pop_front()
    }

    /// When it next needs a turn, unless a pipe has news or room sooner.
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.protocol.deadline(), self.state.streams.deadline()])
    }

    /// Its links in the stack.
    pub fn links(&self) -> &[LinkId] {
        &self.state.links
    }

    /// One entry for each IPX circuit, or one for the port if it has none.
    pub fn status(&self) -> Vec<Status> {
        let mut entries = self.protocol.status();
        for entry in &mut entries {
            if entry.state != State::Up {
                entry.error.clone_from(&self.state.error);
            }
            // It has not failed, so its first try is just ahead.
            if entry.state == State::Down && entry.error.is_none() {
                entry.state = State::Connecting;
            }
        }
        entries
    }

    /// What it has seen.
    pub fn counters(&self) -> &Counters {
        &self.state.counters
    }
}
