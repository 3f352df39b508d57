//! Wide-area links: IPXWAN over X.25, PPP and Frame Relay, and IP over X.25.
//!
//! A [`Port`] is one configured attachment, such as a serial line or an XOT listener. It speaks over
//! *pipes*: byte streams that its owner opens, reads and writes. Each time IPXWAN completes on one,
//! the stack gets a point-to-point link, which it loses when the circuit ends. So the router and the
//! transports see only links.

#![forbid(unsafe_code)]

mod config;
mod context;
mod ipxwan;
mod line;
mod pipes;
mod port;
mod ppp;
mod problem;
mod queue;
mod retry;
mod status;
pub mod wire;
mod x25;
mod xot;

pub use self::config::{
    Discipline, Encapsulation, LineConfig, LinkTerms, Peer, Permanent, PortConfig, Protocol,
    Stream, XotConfig,
};
pub use self::ipxwan::{Numbers, Router};
pub use self::pipes::PipeId;
pub use self::port::{Event, Host, Port};
pub use self::problem::Problem;
pub use self::status::{Agreement, Counters, Role, State, Status};
pub use self::x25::{Flow, Limits};
use ipxstack::Instant;

fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

fn is_due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|deadline| deadline <= now)
}
