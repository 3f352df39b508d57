//! Wide-area links: IPXWAN over X.25, PPP and Frame Relay, and IP over X.25.
//!
//! A [`Port`] is one configured attachment, such as a serial line or an XOT listener. It speaks over
//! *pipes*: byte streams that its owner opens, reads and writes. Each time IPXWAN completes on one,
//! the stack gets a point-to-point link, which it loses when the circuit ends. So the router and the
//! transports see only links.

#![forbid(unsafe_code)]

mod backoff;
mod config;
mod context;
mod error;
mod event;
mod io;
mod ipxwan;
mod line;
mod port;
mod protocol;
mod queue;
mod router;
mod status;
mod streams;
pub mod wire;
mod x25;
mod xot;

pub use self::config::{
    Discipline, Encapsulation, LineConfig, LinkOptions, Peer, PortConfig, Protocol, PvcConfig,
    StreamSource, XotConfig,
};
pub use self::error::PortError;
pub use self::event::Event;
pub use self::io::{PortIo, StreamId};
pub use self::port::Port;
pub use self::router::{NetworkAllocator, Router};
pub use self::status::{Counters, NegotiatedLink, Role, State, Status};
pub use self::x25::{FlowControl, Limits};
use ipxstack::Instant;

fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

fn is_due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|deadline| deadline <= now)
}
