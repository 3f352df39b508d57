//! Wide-area ports against scripted peers, whose packets are written out in hex.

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
