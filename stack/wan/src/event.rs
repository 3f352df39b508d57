//! The events that a WAN [`Port`](crate::Port) reports to its driver, the code that does the port's
//! I/O.

use crate::{NegotiatedLink, PortError, StreamId};

/// Something that the driver must do or log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// Open this stream to this target, which comes from the port's configuration. Report the
    /// result with [`Port::opened`](crate::Port::opened) or [`Port::closed`](crate::Port::closed).
    Open(StreamId, String),
    /// Close this stream, or cancel the attempt to open it.
    Close(StreamId),
    /// An IPX link has come up.
    Up(NegotiatedLink),
    /// A link or a call has failed.
    Error(PortError),
}
