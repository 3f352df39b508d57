//! The X.25 packet layer: [`FlowControl`] negotiates a call's packet sizes and windows, and
//! [`Circuit`] transfers data within them. `diagnostic` and `pvc_status` list the codes that give
//! the reason for a failure. A *call* sets up a circuit, and the `xot` module places and answers
//! calls.

mod circuit;
pub mod diagnostic;
mod flow;
pub mod pvc_status;

pub use self::circuit::{Circuit, CircuitEvent};
pub use self::flow::{FlowControl, Limits};
use crate::wire::x25::{Body, CauseCodes, Header, Packet};
use crate::wire::xot;

/// Appends one packet to a stream of X.25 over TCP (XOT).
pub fn send(out: &mut Vec<u8>, header: Header, body: Body) {
    xot::emit(&Packet { header, body }, out);
}

/// The codes for a Clear (which closes a circuit) or a Reset (which restarts its numbering) from an
/// endpoint, which X.25 calls a DTE (data terminal equipment). Cause zero means that the DTE, not
/// the network, cleared or reset the circuit.
pub fn dte_codes(diagnostic: u8) -> CauseCodes {
    CauseCodes {
        cause: 0,
        diagnostic,
    }
}
