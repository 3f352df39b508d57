//! One interface to the stack's listeners for TCP and for SPX, Novell's reliable transport
//! protocol.

use ipxstack::address::Host;
use ipxstack::{Stack, spx, tcp};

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
    /// Takes the oldest waiting connection whose peer `is_allowed`.
    pub fn accept_if(
        self,
        stack: &mut Stack,
        mut is_allowed: impl FnMut(Host) -> bool,
    ) -> Option<Accepted> {
        match self {
            Self::Tcp(id) => stack.tcp().accept_if(id, is_allowed).map(Accepted::Tcp),
            Self::Spx(socket) => (stack.spx())
                .accept_if(socket, |peer| is_allowed(peer.into()))
                .map(Accepted::Spx),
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
    pub fn peer(self, cx: &mut Context) -> Option<Host> {
        match self {
            Self::Tcp(id) => Some(cx.stack.tcp().flow(id)?.remote.host),
            Self::Spx(id) => Some(cx.stack.spx().info(id)?.remote.0.into()),
        }
    }

    pub fn abort(self, cx: &mut Context) {
        match self {
            Self::Tcp(id) => cx.stack.tcp().abort(id),
            Self::Spx(id) => cx.stack.spx().forget(id),
        }
    }
}
