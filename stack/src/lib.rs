//! TCP and UDP over IPX (RFC 1791), as state machines.
//!
//! The stack does no I/O, reads no clock and starts no thread. Bytes and the time go in; bytes,
//! events and the next deadline come out. One seed replays one run exactly.
#![forbid(unsafe_code)]

pub mod endpoint;
pub mod gateway;
pub mod link;
pub mod network;
pub mod spx;
mod stack;
mod support;
pub mod tcp;
pub mod udp;
pub mod wire;

pub use ipxaddress as address;
pub use link::LinkConfig;
pub use network::ipx::{NAME_WAIT, Role, RouteEntry, Service};
pub use network::raw;
pub use stack::{Config, Stack};
pub use support::error::Error;
pub use support::random::Random;
pub use support::rate_limiter::RateLimiter;
pub use support::time::Instant;
