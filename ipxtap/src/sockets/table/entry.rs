//! One socket of a program: its pair, and what stands behind that in the stack.

use ipxcontrol::{Description, Descriptor, pair};

use super::stack_socket::StackSocket;
use crate::context::Context;
use crate::sockets::common::Next;
use crate::sockets::common::accounts::{Charge, Port};
use crate::sockets::common::daemon_end::DaemonEnd;
use crate::sockets::common::options::Options;

/// Holds about forty connections. Descriptors in flight count against one limit for all of a user's
/// processes, so the rest wait in the backlog.
const LISTENER_BYTES: usize = 16 << 10;

/// A datagram socket's receive buffer unless it sets one, as far as `net.core.wmem_max` allows.
const DATAGRAM_BYTES: usize = 1 << 20;

/// The kernel socket that a connection was bound as. It keeps the port from other programs.
pub(super) struct PortHolder(pub Descriptor);

impl Drop for PortHolder {
    /// Its sender may have connected a copy since, and closing one that lingers would block the daemon.
    fn drop(&mut self) {
        let _ = rustix::net::sockopt::set_socket_linger(&self.0, None);
    }
}

pub(super) struct Entry {
    pub pair: DaemonEnd,
    pub stack_socket: StackSocket,
    pub options: Options,
    pub charge: Charge,
    /// The port that it was last allowed, which it may have again after it has been idle.
    pub last_port: Option<Port>,
    pub port_holder: Option<PortHolder>,
    pub is_ready: bool,
}

impl Entry {
    pub fn serve(&mut self, cx: &mut Context) -> Next {
        let Self { pair, options, .. } = self;
        let next = match &mut self.stack_socket {
            StackSocket::Idle if pair.hung_up => Next::Remove,
            StackSocket::Idle => Next::Wait,
            StackSocket::Tcp(stream) => stream.serve(cx, pair, options),
            StackSocket::Spx(stream) => stream.serve(cx, pair, options),
            StackSocket::Listener(listener) => listener.serve(cx, pair),
            StackSocket::Datagram(datagram) => datagram.serve(cx, pair),
        };
        // The port is free for the program's next `bind`, though the connection may live on.
        if pair.hung_up {
            self.port_holder = None;
        }
        next
    }

    /// Applies `SO_RCVBUF` and `SO_SNDBUF` to the pair. What a program has yet to read is charged to
    /// the send buffer of the daemon's end.
    pub fn size_buffers(&mut self) {
        let chosen = self.options.receive_buffer();
        let size = match &mut self.stack_socket {
            StackSocket::Idle | StackSocket::Spx(_) => None,
            StackSocket::Listener(_) => Some(LISTENER_BYTES),
            // A smaller one could not take the longest datagram.
            StackSocket::Datagram(_) => {
                Some(chosen.map_or(DATAGRAM_BYTES, |size| size.max(33 << 10)))
            }
            StackSocket::Tcp(stream) => {
                stream
                    .sentinel
                    .set_send_buffer(self.options.send_buffer().unwrap_or(pair::SEND_BUFFER));
                chosen
            }
        };
        if let Some(size) = size {
            let _ = self.pair.socket.set_send_buffer_size(size);
        }
    }

    pub fn describe(&self, cx: &mut Context) -> Description {
        Description {
            key: self.pair.key,
            spec: self.stack_socket.spec(),
            source: match &self.stack_socket {
                StackSocket::Idle | StackSocket::Listener(_) => None,
                StackSocket::Tcp(stream) => Some(stream.addresses[0]),
                StackSocket::Spx(stream) => Some(stream.addresses[0]),
                StackSocket::Datagram(datagram) => datagram.source(cx),
            },
        }
    }
}
