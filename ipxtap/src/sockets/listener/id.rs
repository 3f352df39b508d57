//! One interface to the stack's listeners for TCP and for SPX, Novell's reliable transport
//! protocol.

use ipxstack::{spx, tcp};

use crate::context::Context;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum ListenerId {
    Tcp(tcp::ListenerId),
    /// An SPX listener, by its socket number, which is IPX's equivalent of a port.
    Spx(u16),
}

/// A connection that a listener has accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Accepted {
    Tcp(tcp::StreamId),
    Spx(spx::ConnectionId),
}

impl ListenerId {
    pub fn accept(self, cx: &mut Context) -> Option<Accepted> {
        match self {
            Self::Tcp(id) => cx.stack.tcp().accept(id).map(Accepted::Tcp),
            Self::Spx(socket) => cx.stack.spx().accept(socket).map(Accepted::Spx),
        }
    }

    pub fn close(self, cx: &mut Context) {
        match self {
            Self::Tcp(id) => cx.stack.tcp_close_listener(id),
            Self::Spx(socket) => cx.stack.spx().close_listener(socket),
        }
    }
}

impl Accepted {
    pub fn abort(self, cx: &mut Context) {
        match self {
            Self::Tcp(id) => cx.stack.tcp().abort(id),
            Self::Spx(id) => cx.stack.spx().forget(id),
        }
    }
}
