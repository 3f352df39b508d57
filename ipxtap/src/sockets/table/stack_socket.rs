//! A socket in the stack, of any kind. Its program reaches it through a *pair* of connected Unix
//! sockets. SPX is Novell's reliable transport protocol.

use ipxcontrol::{Address, Spec};
use ipxstack::endpoint::Port;
use ipxstack::spx::ConnectionId;
use ipxstack::tcp::StreamId;

use crate::context::Context;
use crate::sockets::common::accounts::port_of;
use crate::sockets::common::daemon_end::DaemonEnd;
use crate::sockets::datagram::Datagram;
use crate::sockets::datagram::id::DatagramId;
use crate::sockets::listener::Listener;
use crate::sockets::listener::id::ListenerId;
use crate::sockets::spx::SpxStream;
use crate::sockets::tcp::TcpStream;

/// The id of a socket in the stack.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Handle {
    Tcp(StreamId),
    Spx(ConnectionId),
    Listener(ListenerId),
    Datagram(DatagramId),
}

/// A socket in the stack, with the state needed to copy between it and its pair.
pub(super) enum StackSocket {
    /// No socket in the stack at present.
    ///
    /// A program's listener or UDP socket has two parts: a kernel socket for IP, and a socket in
    /// the stack for IPX. The IPX part is idle while the kernel socket is unbound, shut down or
    /// connected to an IP peer. An `AF_IPX` datagram socket is idle until it is bound. A socket
    /// also becomes idle when a request to reconfigure it (`Request::Change`) fails.
    Idle,
    Tcp(TcpStream),
    Spx(SpxStream),
    Listener(Listener),
    Datagram(Datagram),
}

impl StackSocket {
    /// The number of bytes in a connection's buffers in the stack. For a datagram socket, it is the
    /// bytes that wait in the daemon to be sent, and those in both directions of its pair.
    pub fn buffered(&self, cx: &mut Context, pair: &DaemonEnd) -> usize {
        match self {
            Self::Tcp(stream) => cx
                .stack
                .tcp()
                .info(stream.id)
                .map(|info| info.send_queue + info.receive_queue),
            Self::Spx(stream) => cx
                .stack
                .spx()
                .info(stream.id)
                .map(|info| info.send_queue + info.receive_queue),
            Self::Datagram(datagram) => Some(datagram.buffered(pair)),
            Self::Idle | Self::Listener(_) => None,
        }
        .unwrap_or(0)
    }

    pub fn handle(&self) -> Option<Handle> {
        Some(match self {
            Self::Idle => return None,
            Self::Tcp(stream) => Handle::Tcp(stream.id),
            Self::Spx(stream) => Handle::Spx(stream.id),
            Self::Listener(listener) => Handle::Listener(listener.id),
            Self::Datagram(datagram) => Handle::Datagram(datagram.id),
        })
    }

    /// Whether it is a connection that a listener accepted. Only outgoing connections have a
    /// `bound_to`.
    pub fn is_accepted(&self) -> bool {
        matches!(
            self,
            Self::Tcp(TcpStream { bound_to: None, .. })
                | Self::Spx(SpxStream { bound_to: None, .. })
        )
    }

    /// Whether it is a connection that its program opened with `connect`.
    pub fn is_outgoing(&self) -> bool {
        matches!(self, Self::Tcp(_) | Self::Spx(_)) && !self.is_accepted()
    }

    /// The port that other Unix users may not bind while this socket has it. An accepted connection
    /// has none, nor has an outgoing TCP connection with an ephemeral port.
    pub fn port(&self) -> Option<Port> {
        match self {
            _ if self.is_accepted() => None,
            Self::Tcp(stream) if stream.bound_to?.port() == 0 => None,
            _ => port_of(&self.spec()),
        }
    }

    /// The socket's kind and addresses, in the form that the control protocol uses.
    pub fn spec(&self) -> Spec {
        let connection = |local: Address, remote| Spec::Connection {
            local: local.into(),
            remote,
        };
        match self {
            Self::Idle => Spec::Idle,
            Self::Tcp(stream) => connection(stream.local, stream.remote),
            Self::Spx(stream) => connection(stream.local, stream.remote),
            Self::Listener(listener) => Spec::Listener {
                local: listener.local,
                backlog: listener.backlog,
            },
            Self::Datagram(datagram) => datagram.spec(),
        }
    }

    /// Closes the socket in the stack immediately.
    pub fn abort(&self, cx: &mut Context) {
        match self {
            Self::Idle => {}
            Self::Tcp(stream) => cx.stack.tcp().abort(stream.id),
            Self::Spx(stream) => cx.stack.spx().forget(stream.id),
            Self::Listener(listener) => listener.close(cx),
            Self::Datagram(datagram) => datagram.id.close(cx),
        }
    }
}
