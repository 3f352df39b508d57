//! Resolves names that end in `.ipx`, and reports to the program an interface, `ipx0`, that has the
//! node's addresses. That interface does not exist in the kernel, unlike the TUN device of `ipxtap
//! --gateway`, which may have the same name.
//!
//! `lookup` resolves names through the daemon, and `addrinfo`, `hostent` and `interfaces` export
//! the libc functions that use it. These functions may allocate, as libc's own versions do.
//! `resolver` and `dns` serve programs that make DNS queries themselves. `netlink` adds `ipx0` to
//! netlink's address lists, `rpc` corrects rpcbind's answers for IPv6 clients, and `text` has
//! `ipx_pton` and `ipx_ntop`, which parse and format IPX addresses.

mod addrinfo;
pub mod dns;
mod hostent;
pub mod interfaces;
mod lookup;
pub mod netlink;
mod resolver;
mod rpc;
mod text;
