//! TCP and UDP over IPX (RFC 1791), as state machines.
//!
//! The stack does no I/O, reads no clock and starts no thread. Its caller passes in frames and the
//! current time, and takes out frames, socket events and the next deadline. All randomness comes
//! from one seed, so a run can be replayed exactly.
//!
//! Start with [`Stack`], which owns all the parts. From the bottom up, they are:
//!
//! - [`wire`]: the packet formats.
//! - [`drops`]: the reasons for which any layer drops a packet.
//! - [`link`]: framing, and each link's packet queues.
//! - [`network`]: IPX with its routing (RIP), service advertising (SAP) and fragmentation (IPXF),
//!   and IPv4.
//! - [`endpoint`]: which socket holds a port, and which socket gets a packet.
//! - [`tcp`], [`udp`], [`spx`] (Novell's reliable transport) and [`raw`] IPX: the four kinds of
//!   socket.
//! - [`gateway`]: translates between IPX and the Linux kernel's own TCP and UDP, on a TUN device.
//! - [`divert`]: lets a test program exchange whole IPX packets with one peer.
#![forbid(unsafe_code)]

pub mod divert;
pub mod drops;
pub mod endpoint;
pub mod gateway;
pub mod link;
pub mod network;
pub mod raw;
mod scheduler;
pub mod spx;
mod stack;
mod support;
pub mod tcp;
pub mod udp;
pub mod wire;

pub use ipxaddress as address;
pub use link::LinkConfig;
pub use network::ipx::{NAME_WAIT, Role, RouteEntry, Service, StaticService};
pub use stack::{Config, Stack};
pub use support::error::Error;
pub use support::random::Random;
pub use support::rate_limiter::RateLimiter;
pub use support::reserve::{PeerCounts, may_use_reserve, needs_reserve};
pub use support::time::Instant;
