//! The reason codes of a disconnect request.
//!
//! A TSAP selects a service on a host, as a port does.

use std::fmt;

/// Why a connection is refused or ended, as ISO 8073's reason code. `Display` gives the meaning.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Reason(pub u8);

impl Reason {
    /// No reason is given.
    pub const UNSPECIFIED: Self = Self(0x00);
    /// The service at the TSAP cannot take more connections.
    pub const CONGESTED: Self = Self(0x01);
    /// No service listens at the requested TSAP.
    pub const NOT_ATTACHED: Self = Self(0x02);
    /// The application asked to disconnect.
    pub const NORMAL: Self = Self(0x80);
    /// The two ends have no class or options in common.
    pub const NEGOTIATION_FAILED: Self = Self(0x82);
    /// The end that receives this reason has violated the protocol.
    pub const PROTOCOL_ERROR: Self = Self(0x85);
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            0x00 => "no reason given",
            0x01 => "congestion at the TSAP",
            0x02 => "nobody is attached to that TSAP",
            0x03 => "the address is unknown",
            0x80 => "normal disconnect",
            0x81 => "the transport entity is congested",
            0x82 => "negotiation of class and options failed",
            0x83 => "duplicate source reference",
            0x84 => "mismatched references",
            0x85 => "protocol error",
            0x87 => "reference overflow",
            0x88 => "not on this network connection",
            0x8a => "invalid length of a header or parameter",
            other => return write!(f, "reason {other:#04x}"),
        })
    }
}
