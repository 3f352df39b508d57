//! The packet level of X.25: what a call agrees, and data on an open circuit.

mod circuit;
pub mod diagnostic;
mod flow;

pub use self::circuit::{Circuit, News};
pub use self::flow::{Flow, Limits};
use crate::wire::x25::{Body, Header, Packet, Why};
use crate::wire::xot;

/// Appends one packet to an XOT stream.
pub fn send(out: &mut Vec<u8>, header: Header, body: Body) {
    xot::emit(&Packet { header, body }, out);
}

/// What a terminal says, as opposed to a network.
pub fn because(diagnostic: u8) -> Why {
    Why {
        cause: 0,
        diagnostic,
    }
}
