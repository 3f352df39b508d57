//! The state that all parts of the daemon share.
//!
//! The event loop owns one [`Context`], and passes it to links, sockets, gateways and the control
//! socket in each iteration. The submodules hold helpers that those parts have in common:
//! translating addresses (`addresses`), answering requests (`answer`), running a function that may
//! block (`background`), and registering descriptors with epoll (`registry` and `token`).

pub(crate) mod addresses;
pub(crate) mod answer;
pub(crate) mod background;
pub(crate) mod registry;
pub(crate) mod token;

use std::os::fd::AsRawFd;
use std::time::Duration;

use ipxcontrol::Failure;
use ipxstack::{Instant, Stack};
use mio::Registry;

use crate::context::addresses::Addresses;
use crate::host::descriptor_budget::{self, DescriptorBudget};
use crate::host::warnings::Warnings;

/// The delay before retrying an operation that waits for something epoll cannot report, such as a
/// free descriptor.
pub(crate) const RETRY_DELAY: Duration = Duration::from_millis(100);

/// The size of a scratch buffer. It fits the largest frame, datagram or control socket request.
pub(crate) const SCRATCH_LEN: usize = 128 << 10;

pub(crate) struct Context {
    pub stack: Stack,
    pub addresses: Addresses,
    pub registry: Registry,
    /// The time at the start of this iteration of the event loop.
    pub now: Instant,
    /// A shared buffer of [`SCRATCH_LEN`] bytes, for one frame or message at a time.
    pub scratch: Vec<u8>,
    pub warnings: Warnings,
    pub descriptor_budget: DescriptorBudget,
}

impl Context {
    /// Fails, and logs a warning, if the newly opened `socket` took one of the last few
    /// descriptors, which the daemon reserves for its own work.
    pub fn check_descriptor_budget(&mut self, socket: &impl AsRawFd) -> Result<(), Failure> {
        (self
            .descriptor_budget
            .check(self.now, socket, descriptor_budget::RESERVE_AFTER_SOCKET))
        .inspect_err(|failure| {
            self.warnings.warn(format_args!(
                "incoming connections must wait, and programs cannot open sockets: {failure}"
            ))
        })
    }
}
