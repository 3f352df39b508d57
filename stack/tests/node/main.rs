//! Tests of a whole `Stack` through its public interface: they pass in frames, and check what comes
//! out.
//!
//! `fixture.rs` has the test node and the packet builders.

mod bad_input;
mod drops;
mod fixture;
mod gateway;
mod inet;
mod ipx;
mod network;
mod raw;
mod udp;
mod vectors;
