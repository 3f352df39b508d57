//! Small types that every protocol uses: time, randomness, errors, counters, a packet queue and a
//! rate limiter. None of them knows a protocol.

mod counters;
pub(crate) mod error;
pub(crate) mod queue;
pub(crate) mod random;
pub(crate) mod rate_limiter;
pub(crate) mod time;
