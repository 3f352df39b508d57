//! What every part of the daemon works with during its turn.

pub(crate) mod addresses;
pub(crate) mod answer;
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

/// How long to wait before trying again what no event will announce, such as a free descriptor.
pub(crate) const RETRY_DELAY: Duration = Duration::from_millis(100);

pub(crate) struct Context {
    pub stack: Stack,
    pub addresses: Addresses,
    pub registry: Registry,
    pub now: Instant,
    /// Holds one message at a time, the longest datagram included.
    pub scratch: Vec<u8>,
    pub warnings: Warnings,
    pub descriptor_budget: DescriptorBudget,
}

impl Context {
    /// Fails if a socket's descriptor leaves the daemon too few others.
    pub fn check_descriptor_budget(&mut self, socket: &impl AsRawFd) -> Result<(), Failure> {
        (self
            .descriptor_budget
            .check(self.now, socket, descriptor_budget::RESERVE_AFTER_SOCKET))
        .inspect_err(|failure| {
            self.warnings.warn(format_args!(
                "callers must wait, and programs get no new socket: {failure}"
            ))
        })
    }
}
