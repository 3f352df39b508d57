//! Name look-ups in `.ipx`, and the virtual interface `ipx0`.
//!
//! `lookup` resolves names through the daemon, and `addrinfo`, `hostent` and `interfaces` export
//! the libc functions that use it. These functions may allocate, as libc's own versions do.
//! `resolver` and `dns` serve programs that make DNS queries themselves.

mod addrinfo;
pub mod dns;
mod hostent;
pub mod interfaces;
mod lookup;
pub mod netlink;
mod resolver;
mod rpc;
mod text;
