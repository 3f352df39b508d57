//! The events that a connection reports to its user.

use crate::{Failure, Release, Tsdu};

/// What a caller asks for.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Request {
    /// The caller's TSAP.
    pub calling_tsap: Option<Vec<u8>>,
    /// The TSAP that it calls.
    pub called_tsap: Option<Vec<u8>>,
    /// Its connect data.
    pub data: Vec<u8>,
}

/// An indication or a confirmation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// A call that the options allow. Answer with [`Connection::accept`](crate::Connection::accept) or [`Connection::refuse`](crate::Connection::refuse).
    Connect(Request),
    /// This is no call, but claims to be the forward connection of the transport connection with
    /// that reference. Answer with [`Connection::join`](crate::Connection::join) or [`Connection::refuse_join`](crate::Connection::refuse_join).
    Join(u16),
    /// The connection is open. An initiator gets the responder's connect data.
    Confirm(Vec<u8>),
    /// Normal or expedited data.
    Data(Tsdu),
    /// The last event.
    Disconnect(Result<Release, Failure>),
}
