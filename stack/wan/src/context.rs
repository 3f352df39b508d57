//! What a port works with during one call.

use std::collections::VecDeque;

use super::streams::Streams;
use super::{Counters, Event, PortError, PortIo, Router, StreamId};
use ipxstack::network::LinkId;
use ipxstack::{Instant, Random};

/// What a port of any kind has.
pub struct PortState {
    pub router: Option<Router>,
    pub streams: Streams,
    pub random: Random,
    pub links: Vec<LinkId>,
    pub events: VecDeque<Event>,
    pub counters: Counters,
    /// The latest failure, until a link comes up, or a circuit on a port without IPX.
    pub error: Option<PortError>,
    /// A packet has left a queue since the owner last asked.
    pub made_room: bool,
}

impl PortState {
    pub fn with<'a>(&'a mut self, io: &'a mut dyn PortIo) -> Context<'a> {
        Context {
            now: io.now(),
            io,
            port: self,
        }
    }
}

pub struct Context<'a> {
    pub now: Instant,
    pub io: &'a mut dyn PortIo,
    pub port: &'a mut PortState,
}

impl Context<'_> {
    pub fn report(&mut self, error: PortError) {
        self.port.error = Some(error.clone());
        self.port.events.push_back(Event::Error(error));
    }

    /// Asks for a pipe. What is written to it waits until it is open.
    pub fn open(&mut self, target: &str) -> StreamId {
        let stream = self.port.streams.add();
        (self.port.events).push_back(Event::Open(stream, target.into()));
        stream
    }

    /// Gives up a pipe, once its last bytes have gone.
    pub fn close(&mut self, stream: StreamId) {
        self.port.streams.close(self.now, stream);
    }

    /// Where bytes for `stream` are appended.
    pub fn output(&mut self, stream: StreamId) -> &mut Vec<u8> {
        self.port.streams.output(stream)
    }

    /// Whether a packet that is given to `stream` now would go out at once.
    pub fn is_ready(&mut self, stream: StreamId) -> bool {
        self.port.streams.is_ready(self.io, stream)
    }
}
