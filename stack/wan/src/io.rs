//! The interface through which a port reaches the clock, the stack and its byte streams.

use ipxstack::link::Direction;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};

slotmap::new_key_type! {
    /// A byte stream: a TCP connection, or a serial device while it is open.
    pub struct StreamId;
}

/// What a port needs of its owner.
pub trait PortIo {
    /// The time.
    fn now(&self) -> Instant;

    /// The node that the port's links belong to.
    fn stack(&mut self) -> &mut Stack;

    /// Writes as much as `stream` takes without blocking, and returns how much that was.
    fn write(&mut self, stream: StreamId, bytes: &[u8]) -> usize;

    /// Takes a link from the stack.
    fn remove_link(&mut self, link: LinkId) {
        self.stack().remove_link(link);
    }

    /// Sees an IPXWAN packet, since the stack's own capture does not.
    fn capture(&mut self, _direction: Direction, _packet: &[u8]) {}
}
