//! The programs on the nodes. Each acts only on an event or on its own alarm, as a real one does,
//! so an event that the stack forgets to raise shows as a stall.

mod datagrams;
mod streams;

pub use self::datagrams::Datagram;
pub use self::streams::{CloseMode, Peer, Transfer};

use ipxstack::Instant;

pub(crate) use self::datagrams::Datagrams;
pub(crate) use self::streams::Streams;
use crate::checks::Violation;
use crate::node::Node;

/// All the programs of one kind, on every node.
pub(crate) trait Programs {
    /// Lets those on `node` do what they can now.
    fn run_programs(&mut self, now: Instant, node: &mut Node) -> Result<(), Violation>;

    /// When one of those on `node` next wants to act unprompted.
    fn deadline(&self, node: usize) -> Option<Instant>;

    /// Checks, at the end of the run, that all of them have finished.
    fn check_finished(&self) -> Result<(), Violation>;
}
