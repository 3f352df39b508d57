//! Wide-area ports against scripted peers, whose packets are written out in hex.

mod calls;
mod flow;
mod frame_relay;
mod inet;
mod ipxwan;
mod packets;
mod ppp;
mod properties;
mod pvc;
mod rig;
mod switch;
