//! Whole nodes, driven through the front door with Ethernet frames.

mod bad_input;
mod gateway;
mod inet;
mod ipx;
mod network;
mod raw;
mod rig;
mod udp;
mod vectors;
