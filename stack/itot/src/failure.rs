//! Why a connection ends badly, and why a call is not carried out.

use crate::wire::{ParseError, Reason};

/// Why a connection was not made, or did not end well.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The peer answered the connect request with a DR.
    #[error("the peer refused the connection: {0}")]
    Refused(Reason),
    /// This end did.
    #[error("the call was refused: {0}")]
    Declined(Reason),
    /// The peer's connect confirm has this, which was not proposed.
    #[error("the peer chose {0}, which was not proposed")]
    Negotiation(&'static str),
    /// The peer sent a DR, and not for the normal reason.
    #[error("the peer disconnected: {0}")]
    Disconnected(Reason),
    /// The peer sent an ER with this cause.
    #[error("the peer reported a protocol error (cause {0})")]
    Rejected(u8),
    /// A packet cannot be read.
    #[error("the peer sent {0}")]
    Malformed(#[from] ParseError),
    /// The peer sent this, which it must not.
    #[error("the peer sent {0}")]
    Unexpected(&'static str),
    /// A TSDU is longer than this limit.
    #[error("the peer sent a TSDU of more than {0} bytes, which is the limit")]
    TooLong(usize),
    /// The connection ended with part of a TSDU, which is not delivered.
    #[error("the connection ended in the middle of a TSDU")]
    Truncated,
    /// TCP ended while this was still to come.
    #[error("the peer closed TCP without {0}")]
    Closed(&'static str),
    /// TCP failed. The driver knows how.
    #[error("the TCP connection broke")]
    Network,
    /// The second TCP connection could not be made, or did not last.
    #[error("the TCP connection for expedited data failed")]
    ExpeditedLost,
    /// This did not come in time.
    #[error("timed out waiting for {0}")]
    TimedOut(&'static str),
}

/// Why a request is not carried out. The connection is as it was.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// It must wait for earlier data to leave, or to be acknowledged.
    #[error("the connection is busy")]
    WouldBlock,
    /// The connection is not yet, or no longer, in a state for it.
    #[error("the connection has been disconnected")]
    Closed,
    /// It breaks this rule.
    #[error("{0}")]
    Invalid(&'static str),
}
