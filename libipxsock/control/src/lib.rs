//! The protocol between the `ipxtap` daemon and its clients. Programs should use the `ipxsock`
//! crate or the C library instead: this one changes whenever [`VERSION`] does.
//!
//! A client opens a [`Session`] on the daemon's control socket and sends [`Request`]s. Each socket
//! that it gets is a real descriptor, one end of a Unix socket pair whose other end the daemon
//! holds, so `poll`, `dup`, `fork` and `exec` work on it unaided.
//!
//! | Socket | Pair | Carries |
//! |---|---|---|
//! | TCP connection | stream | the bytes |
//! | Listener | seqpacket | an [`Envelope`] and a descriptor for each connection |
//! | SPX connection | seqpacket | an [`Envelope`] and the data of each message |
//! | UDP | seqpacket | an [`Envelope`] and the data of each datagram |
//!
//! The program's end is bound to a [`Label`], by which any process that holds it can recognise it.

mod address;
mod codec;
mod envelope;
mod failure;
mod handover;
mod keeping;
mod label;
mod listing;
pub mod location;
mod message;
pub mod network;
pub mod passing;
mod policy;
mod session;
mod setting;
mod status;

pub use address::{
    Address, DEFAULT_POOL, IPV6_PREFIX_LEN, Local, ipv6_stand_in, is_the_nodes, stood_in_for,
};
pub use codec::{DecodeError, MAX_MESSAGE, VERSION, decode, encode};
pub use envelope::{Envelope, Receipt};
pub use failure::Failure;
pub use handover::Handover;
pub use keeping::{KeeperId, Kept, Purpose};
pub use label::{Kind, Label, SocketKey};
pub use listing::{SocketRow, TcpRow};
pub use message::{Answer, Names, Reply, Request, Role, StreamInfo};
pub use policy::Policy;
pub use session::{Session, call, call_with, notify};
pub use setting::Setting;
pub use status::{LinkStatus, Status};
