//! What every part of the daemon works with during its turn.

use std::time::Duration;

use ipxstack::{Instant, Stack};
use mio::Registry;

use crate::addresses::Addresses;
use crate::throttle::Throttle;

/// How long to wait before trying again what no event will announce, such as a free descriptor.
pub(crate) const PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Context {
    pub stack: Stack,
    pub addresses: Addresses,
    pub registry: Registry,
    pub now: Instant,
    /// Holds one message at a time, the longest datagram included.
    pub scratch: Vec<u8>,
    pub warnings: Throttle,
}
