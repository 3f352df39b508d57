//! Describes how a connection of X.25 over TCP (XOT) is to be closed.

use crate::PortError;
use crate::wire::call::X121;

/// What to send and what to report when a connection is closed.
pub struct Teardown {
    /// If this is set, a Clear (X.25's packet that ends a circuit) with this diagnostic code is
    /// sent before TCP is closed, except on a permanent circuit.
    pub clear: Option<u8>,
    /// The error to report, or `None` for a normal end.
    pub error: Option<PortError>,
}

impl Teardown {
    /// Sends a Clear with this diagnostic code, and reports `error`.
    pub fn clearing(diagnostic: u8, error: PortError) -> Self {
        Self {
            clear: Some(diagnostic),
            error: Some(error),
        }
    }

    /// Clears the circuit because the peer at `remote` has violated the protocol.
    pub fn violation(remote: X121, diagnostic: u8) -> Self {
        Self::clearing(diagnostic, PortError::Violation(remote, diagnostic))
    }

    pub fn without_error(clear: Option<u8>) -> Self {
        Self { clear, error: None }
    }
}

/// Reports the error, and closes TCP without sending a Clear.
impl From<PortError> for Teardown {
    fn from(error: PortError) -> Self {
        Self {
            clear: None,
            error: Some(error),
        }
    }
}
