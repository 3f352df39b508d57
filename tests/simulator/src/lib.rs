//! A deterministic simulator: it runs whole stacks on a faulty Ethernet, in simulated time, and
//! checks what their programs see.
//!
//! A seed generates a [`Scenario`], which describes the nodes, the [`Faults`] and the programs.
//! [`Scenario::run`] returns a [`Report`], or the [`Violation`] that ended the run. The same
//! scenario always produces the same frames.
//!
//! Start reading at `scenario.rs`. Then `simulation.rs` has the event loop, `medium.rs` the
//! network, `programs/` the TCP and UDP programs, and `checks.rs` the invariants. [`spx`] is a
//! smaller simulation of SPX, Novell's reliable transport, on the same network.
#![forbid(unsafe_code)]

mod checks;
mod frame;
mod medium;
mod node;
mod programs;
mod random;
mod scenario;
mod simulation;
pub mod spx;

use std::panic::{self, AssertUnwindSafe};

pub use checks::Violation;
pub use frame::StrippedOptions;
pub use medium::{Faults, Line, Outage};
pub use node::NodeConfig;
pub use programs::{CloseMode, Datagram, Peer, Transfer};
pub use scenario::Scenario;
pub use simulation::Report;

/// A failed run.
#[derive(Debug, thiserror::Error)]
#[error("seed {seed}: {violation}\n  replay it with: cargo run -p ipxsim -- {seed} --trace")]
pub struct Failure {
    /// The scenario's seed.
    pub seed: u64,
    /// What went wrong.
    pub violation: Violation,
}

impl Scenario {
    /// Runs the scenario until no event is left.
    pub fn run(&self) -> Result<Report, Failure> {
        let run = AssertUnwindSafe(|| simulation::Simulation::new(self).run());
        let outcome = panic::catch_unwind(run).unwrap_or(Err(Violation::Panic));
        outcome.map_err(|violation| Failure {
            seed: self.seed,
            violation,
        })
    }
}
