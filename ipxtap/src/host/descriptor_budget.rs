//! Keeps the last few descriptors free, so that a daemon that has run out can still answer.
//!
//! A request brings a descriptor for its answer, and the state file and a device that comes back
//! take one too. The kernel gives out the lowest free number, so a number tells how many are left.

use std::os::fd::AsRawFd;
use std::time::Duration;

use ipxcontrol::Failure;
use ipxstack::Instant;
use nix::sys::resource::{Resource, getrlimit};

/// How long the limit is taken to stay as it was read.
const LIMIT_CACHE_TIME: Duration = Duration::from_millis(100);

/// How many a program's socket must leave.
pub(crate) const RESERVE_AFTER_SOCKET: u64 = 16;

/// Fewer, so that `ipx sockets` can still show who has the rest.
pub(crate) const RESERVE_AFTER_CONNECTION: u64 = 8;

/// The daemon's limit on descriptors. It is read again often, since `prlimit` is the remedy that
/// needs no restart, but not for a socket that merely takes the place of another.
#[derive(Default)]
pub(crate) struct DescriptorBudget {
    limit: u64,
    /// The highest number that has been found to be within it.
    highest: u64,
    valid_until: Option<Instant>,
}

impl DescriptorBudget {
    /// Fails if a descriptor that has just been opened is among the last `count`.
    pub fn check(
        &mut self,
        now: Instant,
        descriptor: &impl AsRawFd,
        reserve: u64,
    ) -> Result<(), Failure> {
        let needed = descriptor.as_raw_fd() as u64 + reserve;
        if needed > self.highest
            || needed >= self.limit
            || self.valid_until.is_none_or(|time| time <= now)
        {
            self.limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(limit, _)| limit);
            self.valid_until = Some(now + LIMIT_CACHE_TIME);
        }
        match needed < self.limit {
            true => {
                self.highest = self.highest.max(needed);
                Ok(())
            }
            false => Err(exhausted()),
        }
    }
}

pub(crate) fn exhausted() -> Failure {
    Failure::new(
        libc::ENFILE,
        "the daemon is out of descriptors: raise its limit with prlimit, or with ulimit -n before it starts",
    )
}
