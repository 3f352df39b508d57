//! IPX addresses, and the endpoints (addresses with ports) of RFC 1791, TCP and UDP over IPX.
//!
//! The stack, the daemon and the programs that talk to the daemon share these types. The types are
//! in a crate of their own so that those programs need not build the stack.
//!
//! Start with [`IpxAddress`], which is a [`NetworkNumber`] and a [`Node`] (a 48-bit node address).
//! A [`Host`] is an IPX or IPv4 address, an [`Endpoint`] adds a port to it, and a [`Binding`] is
//! what a socket is bound to.
#![forbid(unsafe_code)]

mod endpoint;
mod ipx;
mod parse;

pub use endpoint::{Binding, Endpoint, Family, Host, Scope};
pub use ipx::{IpxAddress, NetworkNumber, Node};
pub use parse::{ParseError, parse_hex_u16, strip_ipx_suffix};
