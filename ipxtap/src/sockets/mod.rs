//! The daemon's side of programs' sockets.
//!
//! For each such socket, the daemon joins a socket in the stack to one end of a Unix socket pair
//! (the socket's *pair*), whose other end the program holds. [`Sockets`] is the table of them all:
//! start reading in `table`. SPX is Novell's reliable transport protocol, and a raw IPX socket
//! carries IPX packets without any transport.
//!
//! | Module | Contents |
//! |---|---|
//! | `table` | Opens sockets, dispatches events to them, and serves those that are ready. |
//! | `tcp`, `spx` | Connections: copy data between the pair and the stack, and report their end. |
//! | `listener` | TCP and SPX listeners: pass each new connection to the program. |
//! | `datagram` | UDP and raw IPX sockets. |
//! | `common` | What all kinds use: the daemon's end of a pair, options, and limits per user. |
//! | `kernel` | What the daemon knows about the program's kernel socket. |
//! | `keepers` | The processes that store descriptors across a restart. |

mod common;
mod datagram;
mod keepers;
pub(crate) mod kernel;
mod listener;
mod spx;
mod table;
mod tcp;

pub(crate) use self::common::accounts::Requester;
pub(crate) use self::common::options::Options;
pub(crate) use self::keepers::Keepers;
pub(crate) use self::table::Sockets;
