//! The interface through which a WAN [`Port`](crate::Port) reaches the clock, the stack and its
//! byte streams.

use ipxstack::link::Direction;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};

slotmap::new_key_type! {
    /// Identifies a byte stream: a TCP connection, or an open serial device.
    pub struct StreamId;
}

/// The services that a port needs from its driver, the code that runs the port and does its I/O.
pub trait PortIo {
    /// The current time.
    fn now(&self) -> Instant;

    /// The stack that the port's links belong to.
    fn stack(&mut self) -> &mut Stack;

    /// Writes as many bytes as `stream` accepts without blocking, and returns their number.
    fn write(&mut self, stream: StreamId, bytes: &[u8]) -> usize;

    /// Removes a link from the stack.
    fn remove_link(&mut self, link: LinkId) {
        self.stack().remove_link(link);
    }

    /// Records a packet of IPXWAN, the handshake that starts a link, for packet capture. These
    /// packets never pass through the stack, so the stack's own capture misses them.
    fn capture(&mut self, _direction: Direction, _packet: &[u8]) {}
}
