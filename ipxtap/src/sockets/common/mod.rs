//! The parts that all kinds of socket share.

pub mod accounts;
pub mod daemon_end;
pub mod errors;
pub mod options;

/// How many datagrams, messages or new connections one socket may transfer before the other sockets
/// are served.
pub(crate) const BATCH: usize = 64;

/// When a socket should be served next.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// When an event arrives for it.
    Wait,
    /// In the next iteration of the event loop, after the stack has been polled.
    Again,
    /// When a link's transmit queue has room.
    WaitForLink,
    /// After a [`RETRY_DELAY`](crate::context::RETRY_DELAY).
    Pause,
    /// At once, after the table of sockets has created a Unix socket pair for the connection that
    /// this listener accepted.
    Accept,
    /// Never. The stack's socket has been closed, and the entry must be removed from the table.
    Remove,
}
