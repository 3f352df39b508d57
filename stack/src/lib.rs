//! TCP and UDP over IPX (RFC 1791), as state machines.
//!
//! The stack does no I/O, reads no clock and starts no thread. Bytes and the time go in; bytes,
//! events and the next deadline come out. One seed replays one run exactly.
#![forbid(unsafe_code)]

mod counters;
pub mod endpoint;
mod error;
pub mod gateway;
mod inet;
mod ipx;
mod ipxf;
pub mod itot;
mod layers;
pub mod link;
pub mod network;
pub mod plain;
mod queue;
mod random;
mod ration;
mod reassembly;
pub mod spx;
mod stack;
pub mod tcp;
mod time;
pub mod udp;
pub mod wan;
pub mod wire;

pub use error::Error;
pub use ipx::{NAME_WAIT, Role, Service, Way};
pub use ipxaddress as address;
pub use link::LinkConfig;
pub use random::Random;
pub use ration::Ration;
pub use stack::{Config, Stack};
pub use time::Instant;
