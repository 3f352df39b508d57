//! Small types that every protocol uses: time, randomness, errors, counters, a packet queue, a
//! rate limiter, and the reserve of a shared table. None of them knows a protocol.

mod counters;
pub(crate) mod error;
pub(crate) mod queue;
pub(crate) mod random;
pub(crate) mod rate_limiter;
pub(crate) mod reserve;
pub(crate) mod time;
