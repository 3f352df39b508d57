//! Look-ups, and the interface `ipx0`. The C library's own look-ups use the heap, and so may these.

mod addrinfo;
mod hostent;
pub mod interfaces;
mod lookup;
pub mod netlink;
mod rpc;
mod text;
