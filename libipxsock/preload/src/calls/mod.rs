//! The exported functions, by subject.
//!
//! Each has the C library's contract for its arguments, which is what makes its pointers safe to
//! follow. Each decides quickly whether the call is ours, and otherwise passes it on as it came.

mod accept;
mod addrinfo;
mod ancillary;
mod bind;
mod connect;
mod datagram;
mod descriptors;
mod hostent;
mod interfaces;
mod join;
mod lookup;
mod message;
mod names;
mod options;
mod pktinfo;
mod ports;
mod receive;
mod send;
mod socket;
mod splice;
mod spx;
mod stream;
mod tcp_info;
mod text;
