//! Reserves the last few file descriptors below `RLIMIT_NOFILE`, so that the daemon still works
//! when programs' sockets have used up all the others.
//!
//! The daemon needs a free descriptor to receive a request, because the request carries a socket
//! for its answer. Rewriting a state file and reopening a device also need one each. The kernel
//! always allocates the lowest free number, so all lower numbers are in use. The distance from a
//! new descriptor's number to the limit is thus the most that can remain.

use std::os::fd::AsRawFd;
use std::time::Duration;

use ipxcontrol::Failure;
use ipxstack::Instant;
use nix::sys::resource::{Resource, getrlimit};

/// How long a reading of `RLIMIT_NOFILE` is reused.
const LIMIT_CACHE_TIME: Duration = Duration::from_millis(100);

/// How many descriptors must remain free after opening a socket for a program.
pub(crate) const RESERVE_AFTER_SOCKET: u64 = 16;

/// How many descriptors must remain free after accepting a client on the control socket. This
/// number is smaller, so that `ipx sockets` can still connect and show who holds the descriptors.
pub(crate) const RESERVE_AFTER_CONNECTION: u64 = 8;

/// Checks new descriptors against a cached `RLIMIT_NOFILE`.
///
/// An administrator can change the limit with `prlimit` while the daemon runs, so the cached value
/// expires quickly. The limit is also read afresh before a refusal, and for a descriptor number
/// that is higher than any that has passed the check. The cache thus serves the common case, in
/// which a new socket reuses the number of a closed one.
#[derive(Default)]
pub(crate) struct DescriptorBudget {
    limit: u64,
    /// The highest descriptor number, plus its reserve, that has passed the check.
    highest: u64,
    valid_until: Option<Instant>,
}

impl DescriptorBudget {
    /// Fails if the newly opened `descriptor` is among the last `reserve` numbers below the limit.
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

/// The error for a request that is refused for lack of descriptors.
pub(crate) fn exhausted() -> Failure {
    Failure::new(
        libc::ENFILE,
        "the daemon is out of descriptors: raise its limit with prlimit, or with ulimit -n before it starts",
    )
}
