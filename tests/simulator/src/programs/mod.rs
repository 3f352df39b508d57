//! The simulated programs: [`Streams`] for TCP and [`Datagrams`] for UDP.
//!
//! Like a real program, each one acts only on an event from the stack or on its own timer. So if
//! the stack fails to raise an event, the program stalls and the run fails.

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
    /// Runs the programs on `node` until they would block.
    fn run_programs(&mut self, now: Instant, node: &mut Node) -> Result<(), Violation>;

    /// The earliest timer of the programs on `node`.
    fn deadline(&self, node: usize) -> Option<Instant>;

    /// Checks, at the end of the run, that every program has finished.
    fn check_finished(&self) -> Result<(), Violation>;
}
