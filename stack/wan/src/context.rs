//! The state that a port shares with its protocol, and the context that is passed to each protocol
//! method.
//!
//! A *port* is one WAN attachment, such as a serial line. Its *driver* is the code outside this
//! crate that does the I/O on the port's *streams*: serial devices or TCP connections.

use std::collections::VecDeque;

use super::streams::Streams;
use super::{Counters, Event, PortError, PortIo, Router, StreamId};
use ipxstack::drops::{DropCounts, DropReason};
use ipxstack::link::{Capture, Direction, Discarded};
use ipxstack::network::LinkId;
use ipxstack::wire::Malformed;
use ipxstack::{Instant, Random};

/// The part of a port's state that does not depend on its protocol.
pub struct PortState {
    /// This node's identity in IPXWAN, the handshake by which two routers start a link. `None` if
    /// the port cannot run IPXWAN, for example because the node is not a router.
    pub router: Option<Router>,
    pub streams: Streams,
    pub random: Random,
    /// The links that this port has added to the stack.
    pub links: Vec<LinkId>,
    /// The events that the driver has not taken yet.
    pub events: VecDeque<Event>,
    pub counters: Counters,
    /// How many packets the port has dropped, for each reason.
    pub drops: DropCounts,
    /// The dropped packets, while a capture is running.
    pub capture: Capture,
    /// The latest error, for `ipx status`. It returns to `None` when an IPX link comes up or, on an
    /// X.25 port that does not carry IPX, when a circuit opens.
    pub error: Option<PortError>,
    /// Whether, since the last [`Port::transmit`](crate::Port::transmit), a packet has left a
    /// link's output queue or a link has been removed. The node's sockets that were blocked by a
    /// full link should then try again.
    pub made_room: bool,
}

impl PortState {
    /// Combines this state with the driver's `io` and the current time, to handle one event.
    pub fn context<'a>(&'a mut self, io: &'a mut dyn PortIo) -> Context<'a> {
        Context {
            now: io.now(),
            io,
            port: self,
        }
    }

    /// Counts a packet that the port drops, and shows it to any running capture.
    pub fn discard(&mut self, direction: Direction, reason: DropReason, what: Discarded) {
        self.drops.add(&reason);
        self.capture.dropped(direction, reason, what);
    }

    /// Counts a received frame as dropped. A capture gets the reason but not the frame's bytes,
    /// because it cannot show the frames of WAN protocols.
    pub fn discard_received(&mut self, reason: DropReason) {
        self.discard(Direction::In, reason, Discarded::Unknown);
    }

    /// Drops a received packet that the parser of `protocol` has refused.
    pub fn discard_malformed(&mut self, protocol: &'static str, problem: Malformed) {
        self.discard_received(DropReason::WanMalformed { protocol, problem });
    }
}

/// Everything that the port's protocol (PPP, Frame Relay or X.25) needs while it handles one event.
pub struct Context<'a> {
    pub now: Instant,
    pub io: &'a mut dyn PortIo,
    pub port: &'a mut PortState,
}

impl Context<'_> {
    /// Records `error` for `ipx status`, and passes it to the driver to log.
    pub fn report(&mut self, error: PortError) {
        self.port.error = Some(error.clone());
        self.port.events.push_back(Event::Error(error));
    }

    /// Asks the driver to open a stream to `target`. Output is buffered until the stream is open.
    pub fn open(&mut self, target: &str) -> StreamId {
        let stream = self.port.streams.add();
        (self.port.events).push_back(Event::Open(stream, target.into()));
        stream
    }

    /// Closes a stream after its buffered output has been written, or after `streams::LINGER` if
    /// that is sooner. A stream that is still being opened does not wait.
    pub fn close(&mut self, stream: StreamId) {
        self.port.streams.close(self.now, stream);
    }

    /// The output buffer of `stream`.
    pub fn output(&mut self, stream: StreamId) -> &mut Vec<u8> {
        self.port.streams.output(stream)
    }

    /// Whether a packet that is written to `stream` now would be sent without delay.
    pub fn can_send(&mut self, stream: StreamId) -> bool {
        self.port.streams.can_send(self.io, stream)
    }
}
