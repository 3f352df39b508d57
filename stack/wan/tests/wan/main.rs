//! Tests of wide-area ports against scripted peers.
//!
//! In these tests "the port" is the `Port` under test: one WAN interface, not a TCP or UDP port.
//! A `Fixture` holds it, and the test plays its peers with packets from the builders in `x25`,
//! `ppp_packets` and `packets`. Packets are hex strings, and waits are in seconds.

mod calls;
mod fixture;
mod flow;
mod frame_relay;
mod ip;
mod ipxcp;
mod ipxwan;
mod packets;
mod ppp;
mod ppp_packets;
mod properties;
mod pvc;
mod switch;
mod x25;
