//! The events that a WAN [`Port`](crate::Port) reports to its driver, the code that does the port's
//! I/O.

use crate::{NegotiatedLink, PortError, StreamId};

/// Something that the driver must do or log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// Open this byte stream. The string is its target: a serial device or a TCP peer, as the
    /// port's configuration names it. Report the result with [`Port::opened`](crate::Port::opened)
    /// or [`Port::closed`](crate::Port::closed).
    Open(StreamId, String),
    /// Close this stream, or cancel the attempt to open it.
    Close(StreamId),
    /// An IPX link has come up.
    Up(NegotiatedLink),
    /// A link or an X.25 call has failed.
    Error(PortError),
}
