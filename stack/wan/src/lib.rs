//! Wide-area links, as state machines without I/O: IPX over X.25, PPP and Frame Relay, and IP over
//! X.25.
//!
//! Start at [`Port`]. Like a port of a router, a `Port` is one configured attachment, such as a
//! serial line or a listener for X.25 over TCP (XOT). It reaches its peers over byte *streams*:
//! serial devices or TCP connections. The port's *driver*, which is outside this crate, opens,
//! reads and writes those streams, and implements [`PortIo`].
//!
//! On each circuit that carries IPX, the two routers first run IPXWAN (RFC 1362), which assigns the
//! link a network number and measures its delay. The port then adds a point-to-point link to the
//! stack, and removes it when the circuit ends. The stack's routing, TCP and UDP therefore need no
//! WAN code. A PPP link can instead get its network number and node addresses from PPP's own IPX
//! Control Protocol (IPXCP, RFC 1552), as the links of dial-up clients do.
//!
//! | Module | Subject |
//! |---|---|
//! | `line` | PPP or Frame Relay, in HDLC frames on one stream |
//! | `xot` | X.25 calls, each on its own TCP connection |
//! | `x25` | Windows, sequence numbers and resets on one X.25 circuit |
//! | `session` | The link and its queue, on any kind of circuit |
//! | `ipxwan` | The negotiation that brings a link up |
//! | `queue` | Fair queueing in front of a slow line |
//! | [`wire`] | The packet formats |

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
mod session;
mod status;
mod streams;
pub mod wire;
mod x25;
mod xot;

pub use self::config::{
    Discipline, Encapsulation, IpxcpConfig, LineConfig, LinkOptions, Peer, PortConfig, PppConfig,
    Protocol, PvcConfig, StreamSource, XotConfig,
};
pub use self::error::PortError;
pub use self::event::Event;
pub use self::io::{PortIo, StreamId};
pub use self::port::Port;
pub use self::router::{NetworkAllocator, Router};
pub use self::status::{Counters, NegotiatedLink, Role, State, Status, Step};
pub use self::x25::{FlowControl, Limits};
use ipxstack::Instant;

fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// Whether `deadline` is set and has passed.
fn is_due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|deadline| deadline <= now)
}
