//! Whole nodes, driven through the front door with Ethernet frames.

mod bad_input;
mod fixture;
mod gateway;
mod inet;
mod ipx;
mod network;
mod raw;
mod udp;
mod vectors;
