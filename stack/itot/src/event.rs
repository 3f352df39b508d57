//! The events that a connection reports to its *user*, the application.
//!
//! The *initiator* is the client, and the *responder* is the server. A *TSAP* selects a service on
//! a host, as a port does.

use crate::{Failure, Release, Tsdu};

/// The parameters of a connect request.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Request {
    /// The initiator's TSAP.
    pub calling_tsap: Option<Vec<u8>>,
    /// The TSAP that the initiator wants to reach.
    pub called_tsap: Option<Vec<u8>>,
    /// The user data in the request.
    pub data: Vec<u8>,
}

/// Something that a connection reports to its user: in ISO's terms, an indication or a
/// confirmation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// A connect request has arrived, and the responder's `Options` allow it. Answer with
    /// [`accept`](crate::Connection::accept) or [`refuse`](crate::Connection::refuse).
    Connect(Request),
    /// The TCP connection began with data instead of a connect request. So it is presumably a
    /// *forward* connection: a second TCP connection, which a client opens for the expedited data
    /// of an existing transport connection. The value is that transport connection's reference
    /// number. Answer by calling [`join`](crate::Connection::join) on the `Connection` that has
    /// that number, or [`refuse_join`](crate::Connection::refuse_join) on the `Connection` that
    /// reported this event.
    Join(u16),
    /// The connection is open. For an initiator, the value is the user data of the responder's
    /// connect confirm. For a responder, it is empty.
    Confirm(Vec<u8>),
    /// Normal or expedited data.
    Data(Tsdu),
    /// The connection has ended. No event follows this one.
    Disconnect(Result<Release, Failure>),
}
