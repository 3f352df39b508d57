//! IPXWAN (RFC 1362): how two routers negotiate a link on a circuit, whatever carries the circuit.
//!
//! [`Session`] is what a circuit owns. It runs the negotiation in `exchange`, and then passes
//! packets between the circuit and a link of the stack.

mod exchange;

mod session;

pub use self::session::Session;
