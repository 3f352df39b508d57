//! The packet formats: the [TPKT](tpkt) header, which gives a packet's length, and the
//! [TPDUs](Tpdu) (transport protocol data units) of ISO 8073 classes 0 and 2.

mod connect;
mod reason;
mod tpdu;
pub mod tpkt;

pub use connect::{AdditionalOptions, Connect};
pub use reason::Reason;
pub use tpdu::{Segment, Tpdu};

/// Why a packet cannot be parsed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// The TPKT has this version instead of 3.
    #[error("a TPKT of version {0}, not 3")]
    Version(u8),
    /// The TPKT has this length, which leaves no room for a TPDU.
    #[error("a TPKT with the impossible length {0}")]
    Length(u16),
    /// The header of a TPDU is longer than its packet.
    #[error("a header that overruns its packet")]
    Overrun,
    /// The header is too short for its type, or ends inside a parameter.
    #[error("a header that is cut short")]
    Truncated,
    /// The TPDU has this unknown type code.
    #[error("a TPDU of the unknown type {0:#04x}")]
    Type(u8),
    /// The parameter with this code has an invalid value.
    #[error("an impossible value for parameter {0:#04x}")]
    Parameter(u8),
}

/// Calls `visit` with the code and value of each parameter in the variable part of a header.
fn parameters<'a>(
    mut bytes: &'a [u8],
    mut visit: impl FnMut(u8, &'a [u8]) -> Result<(), ParseError>,
) -> Result<(), ParseError> {
    while let [code, len, rest @ ..] = bytes {
        let (value, rest) = (rest.split_at_checked((*len).into())).ok_or(ParseError::Truncated)?;
        visit(*code, value)?;
        bytes = rest;
    }
    bytes.is_empty().then_some(()).ok_or(ParseError::Truncated)
}

fn emit_parameter(packet: &mut Vec<u8>, code: u8, value: &[u8]) {
    packet.extend([code, value.len() as u8]);
    packet.extend(value);
}
