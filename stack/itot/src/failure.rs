//! The error types: why a connection failed, and why a request of the user was not carried out.
//!
//! The *user* is the application. A TSDU is one of its messages, and a TPDU is one packet of the
//! protocol.

use crate::wire::{ParseError, Reason};

/// Why a connection could not be established, or ended abnormally.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The peer answered the connect request with a disconnect request (DR).
    #[error("the peer refused the connection: {0}")]
    Refused(Reason),
    /// This end refused the peer's connect request.
    #[error("the call was refused: {0}")]
    Declined(Reason),
    /// The peer's connect confirm selected a class or option that was not proposed. The text names
    /// it.
    #[error("the peer chose {0}, which was not proposed")]
    Negotiation(&'static str),
    /// The peer sent a disconnect request (DR) with a reason other than the normal one.
    #[error("the peer disconnected: {0}")]
    Disconnected(Reason),
    /// The peer sent an error TPDU (ER) with this cause.
    #[error("the peer reported a protocol error (cause {0})")]
    Rejected(u8),
    /// A packet from the peer cannot be parsed.
    #[error("the peer sent {0}")]
    Malformed(#[from] ParseError),
    /// The peer sent something that the protocol forbids at this point.
    #[error("the peer sent {0}")]
    Unexpected(&'static str),
    /// A received TSDU is longer than `Options::max_tsdu`. The field is that limit.
    #[error("the peer sent a TSDU of more than {0} bytes, which is the limit")]
    TooLong(usize),
    /// The connection ended with part of a TSDU, which is not delivered.
    #[error("the connection ended in the middle of a TSDU")]
    Truncated,
    /// The peer closed TCP before it had sent the TPDU that the text names.
    #[error("the peer closed TCP without {0}")]
    Closed(&'static str),
    /// A read or write on the TCP connection failed.
    #[error("the TCP connection broke")]
    Network,
    /// The second TCP connection, for expedited data, could not be opened, or was lost.
    #[error("the TCP connection for expedited data failed")]
    ExpeditedLost,
    /// The event that the text names did not happen in time.
    #[error("timed out waiting for {0}")]
    TimedOut(&'static str),
}

/// Why a request of the user was not carried out. The connection is unchanged.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// Earlier data must first be written to TCP, or be acknowledged.
    #[error("the connection is busy")]
    WouldBlock,
    /// The connection is not open yet, is closing or has closed, or it has lost a TCP connection
    /// that the request needs.
    #[error("the connection has been disconnected")]
    Closed,
    /// The request is invalid. The text states the rule that it breaks.
    #[error("{0}")]
    Invalid(&'static str),
}
