//! Keeps the last few descriptors free, so that a daemon that has run out can still answer.
//!
//! A request brings a descriptor for its answer, and the state file and a device that comes back
//! take one too. The kernel gives out the lowest free number, so a number tells how many are left.

use std::os::fd::AsRawFd;

use ipxcontrol::Failure;
use nix::sys::resource::{Resource, getrlimit};

/// How many a program's socket must leave.
pub(crate) const AFTER_SOCKET: u64 = 16;

/// Fewer, so that `ipx sockets` can still show who has the rest.
pub(crate) const AFTER_SESSION: u64 = 8;

/// Fails if a descriptor that has just been opened is among the last `count`.
pub(crate) fn check(descriptor: &impl AsRawFd, count: u64) -> Result<(), Failure> {
    // Asked each time, since `prlimit` is the remedy that needs no restart.
    match getrlimit(Resource::RLIMIT_NOFILE) {
        Ok((limit, _)) if descriptor.as_raw_fd() as u64 + count >= limit => Err(exhausted()),
        _ => Ok(()),
    }
}

pub(crate) fn exhausted() -> Failure {
    Failure::new(
        libc::ENFILE,
        "the daemon is out of descriptors: raise its limit with prlimit, or with ulimit -n before it starts",
    )
}
