//! Part of the socket code.

pub mod accounts;
pub mod daemon_end;
pub mod errors;
pub mod options;

/// How many datagrams or connections one socket may move before the others get their turn.
pub(crate) const BATCH: usize = 64;

/// What a socket needs after it has been served.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// Nothing, until an event comes.
    Wait,
    /// Another turn, once the stack has been polled.
    Again,
    /// Another turn, once a link has room.
    WaitForLink,
    /// Another turn after a [`RETRY_DELAY`].
    Pause,
    /// A pair for this connection, and then another turn.
    Accept,
    /// Nothing more: it has given its socket back to the stack.
    Remove,
}
