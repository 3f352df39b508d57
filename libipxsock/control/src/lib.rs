//! The control protocol between the `ipxtap` daemon and its clients, which are the local processes
//! that use its IPX stack (its *node*). Programs should use the `ipxsock` crate or the C library
//! instead, because this crate changes whenever [`VERSION`] does.
//!
//! A client opens a [`ControlConnection`] to the daemon's control socket and sends [`Request`]s.
//! Start reading with those two types.
//!
//! For each socket that it opens, the client creates a Unix socket [`pair`] and sends one end to
//! the daemon. The program keeps the other end. That end is an ordinary file descriptor, so `poll`,
//! `dup`, `fork` and `exec` work on it without emulation.
//!
//! | Socket | Type of the pair | The pair carries |
//! |---|---|---|
//! | TCP connection | stream | the bytes |
//! | Listener | seqpacket | a [`Header`] and a descriptor for each connection |
//! | SPX connection | seqpacket | a [`Header`] and the data of each message |
//! | UDP or raw IPX | seqpacket | a [`Header`] and the data of each datagram |
//!
//! The program's end is bound to an abstract address that encodes its [`SocketMetadata`], so any
//! process that holds the descriptor can identify the socket.
//!
//! The preload library, which `ipx run` loads into programs, calls this crate from signal handlers,
//! and from inside its replacements for libc's socket functions. The parts of this crate that the
//! library uses for sockets therefore make direct system calls and do not allocate.

mod address;
pub mod af_ipx;
mod attachments;
mod codec;
mod connection;
mod descriptor;
pub mod dns;
mod failure;
mod gateway;
mod header;
mod inherited_connection;
mod keeper;
mod key;
mod listing;
pub mod location;
mod message;
mod metadata;
pub mod network;
pub mod pair;
pub mod passing;
mod policy;
mod socket_option;
mod spec;
mod status;

pub use address::{
    Address, DEFAULT_POOL, IPV6_PREFIX_LEN, Local, Ranges, ipv6_stand_in, ipx_address_of,
    is_routed_through_node,
};
pub use attachments::{Attachments, FD_KINDS, FdKind};
pub use codec::{DecodeError, MAX_MESSAGE, VERSION, decode, encode, refusal_of_version_1};
pub use connection::{
    ControlConnection, call, call_with, exchange, notify, read_options, reply_pair,
};
pub use descriptor::{Descriptor, FileId, InheritedFd};
pub use failure::{Failure, RequestError};
pub use gateway::Gateway;
pub use header::Header;
pub use inherited_connection::InheritedConnection;
pub use keeper::{KeeperId, KeptItem, KeptKind};
pub use key::SocketKey;
pub use listing::{FlowKey, FlowRow, SocketRow, TcpRow};
pub use message::{Answer, Greeting, Interface, Reply, Request, Role, StreamInfo};
pub use metadata::{CloseReason, SocketKind, SocketMetadata};
pub use policy::Policy;
pub use socket_option::{SocketOption, SocketOptions};
pub use spec::{Description, Open, Spec};
pub use status::{LinkStatus, Status};
