//! Tests of the ISO transport state machine.
//!
//! Most tests are scripts: a `Script` holds one connection, and the test plays its peer with
//! packets from the builders in `tpdus`. Only malformed packets are written out in hex.

mod bad_input;
mod establish;
mod expedited;
mod pairs;
mod release;
mod script;
mod tpdus;
mod transfer;
mod wire;
