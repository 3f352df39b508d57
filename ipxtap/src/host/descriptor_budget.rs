//! Reserves the last few file descriptors below `RLIMIT_NOFILE`, so that the daemon still works
//! when programs' sockets have used up all the others.
//!
//! The daemon needs a free descriptor to receive a request, because the request carries a socket
//! for its answer. Rewriting a state file and reopening a device also need one each. The kernel
//! always allocates the lowest free number, so every number below a new descriptor's is in use. The
//! distance from that descriptor's number to the limit is thus the most that can still be free.
//!
//! Each connection that a program's listener accepts also takes one of the daemon's descriptors, so
//! a peer on the network could take them all. A second, larger reserve prevents that: once only the
//! last quarter of the numbers is free, connections are accepted only from peers that have few
//! connections already (at most a sixteenth of the limit).

use std::cell::LazyCell;
use std::os::fd::AsRawFd;
use std::time::Duration;

use ipxcontrol::Failure;
use ipxstack::address::Host;
use ipxstack::{Instant, PeerCounts, may_use_reserve, needs_reserve};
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
    /// How many accepted connections of each peer have a descriptor.
    pub accepted: PeerCounts<Host>,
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
        if needed > self.highest || needed >= self.limit || self.has_expired(now) {
            self.read_limit(now);
        }
        match needed < self.limit {
            true => {
                self.highest = self.highest.max(needed);
                Ok(())
            }
            false => Err(exhausted()),
        }
    }

    /// Returns a test of whether a connection from a peer may be accepted now.
    pub fn peer_filter(&mut self, now: Instant) -> impl Fn(Host) -> bool {
        if self.has_expired(now) {
            self.read_limit(now);
        }
        let limit = usize::try_from(self.limit).unwrap_or(usize::MAX);
        // An accepted connection needs a socket pair, which takes the two lowest free numbers, and
        // the daemon keeps the higher. A trial pipe gets the same two, and so shows whether that
        // number would be in the last quarter.
        let is_short = LazyCell::new(move || match std::io::pipe() {
            Ok((_reader, writer)) => needs_reserve(limit, writer.as_raw_fd() as usize),
            Err(_) => true,
        });
        move |peer| may_use_reserve(limit, self.accepted.get(peer)) || !*is_short
    }

    fn has_expired(&self, now: Instant) -> bool {
        self.valid_until.is_none_or(|time| time <= now)
    }

    fn read_limit(&mut self, now: Instant) {
        self.limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(limit, _)| limit);
        self.valid_until = Some(now + LIMIT_CACHE_TIME);
    }
}

/// The error for a request that is refused for lack of descriptors.
pub(crate) fn exhausted() -> Failure {
    Failure::new(
        libc::ENFILE,
        "the daemon is out of descriptors: raise its limit with prlimit, or with ulimit -n before it starts",
    )
}
