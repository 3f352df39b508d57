//! Remembers the hosts to which the daemon has recently had a route. A host for which the daemon
//! did not answer in time is remembered too.
//!
//! The kernel's non-blocking `connect` fails at once if there is no route. To do the same, the
//! library must wait for the daemon's answer, which makes the call slower by a round trip to the
//! daemon. So it waits only if it has not connected to that host in the current second.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::process::daemon;

/// Each entry is the hash of a host together with the time in whole seconds, so it stops matching
/// when that second ends. If a host's entry is overwritten, the only cost is another round trip.
static ENTRIES: [AtomicU64; 64] = [const { AtomicU64::new(0) }; 64];

fn entry(host: IpAddr) -> (&'static AtomicU64, u64) {
    let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((host, daemon::seconds()));
    (&ENTRIES[hash as usize % ENTRIES.len()], hash)
}

pub fn contains(host: IpAddr) -> bool {
    let (entry, hash) = entry(host);
    entry.load(Relaxed) == hash
}

pub fn insert(host: IpAddr) {
    let (entry, hash) = entry(host);
    entry.store(hash, Relaxed);
}
