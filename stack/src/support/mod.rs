//! Small types that every protocol uses: time, randomness, errors, counters, a packet queue, a rate
//! limiter, and per-peer limits for shared tables. None of them depends on a protocol.

mod counters;
pub(crate) mod error;
pub(crate) mod queue;
pub(crate) mod random;
pub(crate) mod rate_limiter;
pub(crate) mod reserve;
pub(crate) mod time;
