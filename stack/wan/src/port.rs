//! [`Port`], the entry point of this crate.

use std::collections::VecDeque;

use ipxstack::drops::DropCounts;
use ipxstack::link::Capture;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Random, Stack};

use crate::context::PortState;
use crate::line::Line;
use crate::protocol::PortProtocol;
use crate::streams::Streams;
use crate::xot::Xot;
use crate::{
    Counters, Event, PortConfig, PortError, PortIo, Protocol, Router, State, Status, Step,
    StreamId, earliest,
};

/// One WAN attachment, like a port of a router: a serial line that runs PPP or Frame Relay, or an
/// endpoint of X.25 over TCP (XOT). The port does no I/O itself. Its *driver* opens, reads and
/// writes its *streams*, which are serial devices or TCP connections.
///
/// In each iteration of its event loop, the driver passes received bytes to
/// [`receive`](Self::receive), calls [`poll`](Self::poll), polls the stack, calls
/// [`transmit`](Self::transmit), and handles the [events](Self::next_event).
pub struct Port {
    protocol: Box<dyn PortProtocol>,
    state: PortState,
}

impl Port {
    /// Creates a port, which starts work at the next poll. Without a `router` it cannot run IPXWAN,
    /// the handshake between two routers. It then carries IPX only if PPP's IPX Control Protocol
    /// (IPXCP) gives the link a network number. `seed` must be random, and is used for back-off
    /// jitter and PPP's magic numbers.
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
            drops: DropCounts::default(),
            capture: Capture::default(),
            error: None,
            made_room: false,
        };
        Self { protocol, state }
    }

    /// Tells the port of an incoming TCP connection, and returns its stream. `None` means that the
    /// port does not listen or has no room, and the driver must close the connection.
    pub fn accept(&mut self, io: &mut dyn PortIo) -> Option<StreamId> {
        let stream = self.state.streams.add();
        self.state.streams.opened(stream, None);
        if (self.protocol).accept(&mut self.state.context(io), stream) {
            return Some(stream);
        }
        self.state.streams.remove(stream);
        self.state.counters.refused_connections += 1;
        None
    }

    /// Reports that a stream requested by [`Event::Open`] is open. `speed` is the speed of its
    /// device in bit/s, and is used if the port has no configured speed.
    pub fn opened(&mut self, io: &mut dyn PortIo, stream: StreamId, speed: Option<u32>) {
        if self.state.streams.is_in_use(stream) {
            self.state.streams.opened(stream, speed);
            self.protocol.opened(&mut self.state.context(io), stream);
        }
    }

    /// Whether the driver should read from `stream`. On XOT, a received packet may have to be
    /// answered or forwarded, so this is false while the buffer for that output is full. The buffer
    /// is the stream's own or, for a switched (forwarded) call, that of the call's other stream.
    pub fn wants_input(&self, stream: StreamId) -> bool {
        self.protocol.wants_input(&self.state.streams, stream)
    }

    /// Processes bytes that were read from `stream`. They need not end at a frame boundary.
    pub fn receive(&mut self, io: &mut dyn PortIo, stream: StreamId, bytes: &[u8]) {
        if self.state.streams.is_in_use(stream) {
            self.state.counters.in_octets += bytes.len() as u64;
            (self.protocol).receive(&mut self.state.context(io), stream, bytes);
        }
    }

    /// Reports that a stream has ended or could not be opened. The driver has already closed it.
    pub fn closed(&mut self, io: &mut dyn PortIo, stream: StreamId, reason: &str) {
        let was_in_use = self.state.streams.is_in_use(stream);
        self.state.streams.remove(stream);
        if was_in_use {
            let error = PortError::Stream(reason.into());
            (self.protocol).closed(&mut self.state.context(io), stream, error);
        }
    }

    /// Runs the timers that are due.
    pub fn poll(&mut self, io: &mut dyn PortIo) {
        self.protocol.poll(&mut self.state.context(io));
    }

    /// Takes outgoing packets from the stack, and writes as many as the streams accept. Returns
    /// whether room has become free on a link, so that sockets that were blocked should try again.
    pub fn transmit(&mut self, io: &mut dyn PortIo) -> bool {
        self.protocol.transmit(&mut self.state.context(io));
        let PortState {
            streams, events, ..
        } = &mut self.state;
        streams.flush_all(io, |stream| events.push_back(Event::Close(stream)));
        std::mem::take(&mut self.state.made_room)
    }

    /// Closes every circuit, and tells the peers if the protocol allows, so that they drop their
    /// routes at once. Afterwards the driver must remove the port's remaining [links](Self::links)
    /// from the stack.
    pub fn stop(&mut self, io: &mut dyn PortIo) {
        self.protocol.stop(&mut self.state.context(io));
        self.state.streams.flush_all(io, |_| {});
    }

    /// The next event for the driver.
    pub fn next_event(&mut self) -> Option<Event> {
        self.state.events.pop_front()
    }

    /// When the driver must next poll the port, unless a stream becomes readable or writable
    /// sooner.
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.protocol.deadline(), self.state.streams.deadline()])
    }

    /// The links that the port has added to the stack: one for each IPX circuit that is up, and one
    /// for IP if the port carries IP.
    pub fn links(&self) -> &[LinkId] {
        &self.state.links
    }

    /// One entry for each IPX circuit, including one that is being opened or waits for a retry. If
    /// there is no such circuit, one entry for the port.
    pub fn status(&self) -> Vec<Status> {
        let mut entries = self.protocol.status();
        for entry in &mut entries {
            let is_opening = entry
                .stream
                .is_some_and(|it| !self.state.streams.is_open(it));
            match (entry.state, &self.state.error) {
                // Nothing has failed yet, so the first attempt is about to start.
                (State::Down, None) => entry.state = State::Connecting(Step::Opening),
                (State::Connecting(_), _) if is_opening => {
                    entry.state = State::Connecting(Step::Opening);
                }
                // An earlier attempt's error says nothing about the current one.
                (State::Connecting(_) | State::Up, _) => {}
                (_, error) => entry.error.clone_from(error),
            }
        }
        entries
    }

    /// The port's counters.
    pub fn counters(&self) -> &Counters {
        &self.state.counters
    }

    /// The counts of the packets that the port has dropped.
    pub fn drops(&self) -> &DropCounts {
        &self.state.drops
    }

    /// The capture of the packets that the port drops, for the driver to enable and to empty.
    pub fn capture(&mut self) -> &mut Capture {
        &mut self.state.capture
    }
}
