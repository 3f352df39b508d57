//! The kinds of socket.

use ipxcontrol::{Address, Spec};
use ipxstack::spx::ConnectionId;
use ipxstack::tcp::StreamId;

use super::Context;
use super::accounts::Port;
use super::datagram::Datagram;
use super::datagram_id::DatagramId;
use super::listener::Listener;
use super::listener_id::ListenerId;
use super::spx::SpxStream;
use super::stream::Stream;

/// The stack's name for a socket.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Handle {
    Stream(StreamId),
    Spx(ConnectionId),
    Listener(ListenerId),
    Datagram(DatagramId),
}

pub(super) enum Body {
    /// A companion whose kernel socket has nothing to do with the node for now.
    Idle,
    Stream(Stream),
    Spx(SpxStream),
    Listener(Listener),
    Datagram(Datagram),
}

impl Body {
    /// The bytes that it holds in the stack.
    pub fn buffered(&self, cx: &mut Context) -> usize {
        match self {
            Self::Stream(stream) => cx
                .stack
                .tcp()
                .info(stream.id)
                .map(|info| info.send_queue + info.receive_queue),
            Self::Spx(stream) => cx
                .stack
                .spx()
                .info(stream.id)
                .map(|info| info.send_queue + info.receive_queue),
            Self::Idle | Self::Listener(_) | Self::Datagram(_) => None,
        }
        .unwrap_or(0)
    }

    pub fn handle(&self) -> Option<Handle> {
        Some(match self {
            Self::Idle => return None,
            Self::Stream(stream) => Handle::Stream(stream.id),
            Self::Spx(stream) => Handle::Spx(stream.id),
            Self::Listener(listener) => Handle::Listener(listener.id),
            Self::Datagram(datagram) => Handle::Datagram(datagram.id),
        })
    }

    /// Whether it is a connection that a listener accepted.
    pub fn is_accepted(&self) -> bool {
        matches!(
            self,
            Self::Stream(Stream { bound_to: None, .. })
                | Self::Spx(SpxStream { bound_to: None, .. })
        )
    }

    /// Whether it is a connection that its program opened.
    pub fn is_outgoing(&self) -> bool {
        matches!(self, Self::Stream(_) | Self::Spx(_)) && !self.is_accepted()
    }

    /// The port that it is bound to. A connection that has it from a listener, or by chance, has none.
    pub fn port(&self) -> Option<Port> {
        match self {
            _ if self.is_accepted() => None,
            Self::Stream(stream) if stream.bound_to?.port() == 0 => None,
            _ => Port::of(&self.spec()),
        }
    }

    pub fn spec(&self) -> Spec {
        let connection = |[local, remote]: [Address; 2]| Spec::Connection {
            local: local.into(),
            remote,
        };
        match self {
            Self::Idle => Spec::Idle,
            Self::Stream(stream) => connection(stream.names),
            Self::Spx(stream) => connection(stream.names),
            Self::Listener(listener) => Spec::Listener {
                local: listener.local,
                backlog: listener.backlog,
            },
            Self::Datagram(datagram) => datagram.spec(),
        }
    }

    /// Gives its socket back to the stack at once.
    pub fn abort(&self, cx: &mut Context) {
        match self {
            Self::Idle => {}
            Self::Stream(stream) => cx.stack.tcp().abort(stream.id),
            Self::Spx(stream) => cx.stack.spx().forget(stream.id),
            Self::Listener(listener) => listener.close(cx),
            Self::Datagram(datagram) => datagram.id.close(cx),
        }
    }
}
