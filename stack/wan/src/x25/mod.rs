//! The packet level of X.25: what a call agrees, and data on an open circuit.

mod circuit;
pub mod diagnostic;
mod flow;
pub mod pvc_status;

pub use self::circuit::{Circuit, CircuitEvent};
pub use self::flow::{FlowControl, Limits};
use crate::wire::x25::{Body, CauseCodes, Header, Packet};
use crate::wire::xot;

/// Appends one packet to an XOT stream.
pub fn send(out: &mut Vec<u8>, header: Header, body: Body) {
    xot::emit(&Packet { header, body }, out);
}

/// What a terminal says, as opposed to a network.
pub fn dte_codes(diagnostic: u8) -> CauseCodes {
    CauseCodes {
        cause: 0,
        diagnostic,
    }
}
