//! Tests of the ISO transport state machine.
//!
//! Most tests are scripts: a `Script` holds one connection, and the test plays its peer with
//! packets from the builders in `tpdus`. Only malformed packets are written out in hex.
//!
//! The default timeouts recur in the tests: 30 s for an answer from the peer, 600 s for the peer to
//! confirm an orderly close (a *release*), and 5 s for shorter waits, such as for the second TCP
//! connection that carries expedited data, or for TCP to close.

mod bad_input;
mod establish;
mod expedited;
mod pairs;
mod release;
mod script;
mod tpdus;
mod transfer;
mod wire;
