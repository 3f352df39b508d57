//! The events that a port reports to its driver.

use crate::{NegotiatedLink, PortError, StreamId};

/// Something for the owner to do, or to log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// Open this pipe to this target of the port's settings, and answer with [`Port::opened`] or
    /// [`Port::closed`].
    Open(StreamId, String),
    /// Close this pipe, or stop opening it.
    Close(StreamId),
    /// An IPX link has come up.
    Up(NegotiatedLink),
    /// A link or a call has failed.
    Error(PortError),
}
