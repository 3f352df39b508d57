//! The behaviour of each kind of socket.
//!
//! | Module | Contents |
//! |---|---|
//! | `identify` | Finds out what a descriptor is. Nearly every call starts here. |
//! | `connect`, `accept`, `udp`, `options` | Connecting, accepting, UDP and socket options, for sockets that use the node. |
//! | `pair` | Replacing a socket by a pair, and reading and writing a pair. |
//! | `companion` | The pair that carries the node's traffic for a listener or UDP socket, and `bind` and `listen`, which create it. |
//! | `multiplex` | Receiving from a kernel socket and its companion at once. |
//! | `lifetime` | Updating the descriptor table at `socket`, `dup` and `close`. |
//! | `recent_routes` | The hosts that recently had a route, so that a non-blocking `connect` need not ask again. |
//! | `unbound_ipx` | An `AF_IPX` socket for TCP or SPX before it has a pair. |
//!
//! The [crate root](crate) defines *node*, *pair*, *companion* and *SPX*.

pub mod accept;
pub mod companion;
pub mod connect;
pub mod identify;
pub mod lifetime;
pub mod multiplex;
pub mod options;
pub mod pair;
pub mod recent_routes;
pub mod udp;
pub mod unbound_ipx;
