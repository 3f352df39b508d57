//! What several benchmarks share: the length of a run, and the allocator.

use std::alloc::System;
use std::time::Duration;

use cap::Cap;

/// How long one run lasts. Many short pairs of runs cancel more of the machine's drift than a few
/// long ones.
pub const SECONDS: u64 = 1;
pub const DURATION: Duration = Duration::from_secs(SECONDS);

/// Counts allocated bytes, so that `in_memory` can report the memory of a connection.
#[global_allocator]
pub static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);
