//! The kinds of socket.

use ipxstack::spx::ConnectionId;
use ipxstack::tcp::StreamId;

use super::Context;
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
            Self::Listener(_) | Self::Datagram(_) => None,
        }
        .unwrap_or(0)
    }

    pub fn handle(&self) -> Handle {
        match self {
            Self::Stream(stream) => Handle::Stream(stream.id),
            Self::Spx(stream) => Handle::Spx(stream.id),
            Self::Listener(listener) => Handle::Listener(listener.id),
            Self::Datagram(datagram) => Handle::Datagram(datagram.id),
        }
    }
}
