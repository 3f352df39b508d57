//! Tests of wide-area ports against scripted peers.
//!
//! A `Fixture` holds one port, and the test plays its peers with packets from the builders in
//! `x25`, `ppp_packets` and `packets`. Only malformed or unknown packets are written out in hex.

mod calls;
mod fixture;
mod flow;
mod frame_relay;
mod ip;
mod ipxwan;
mod packets;
mod ppp;
mod ppp_packets;
mod properties;
mod pvc;
mod switch;
mod x25;
