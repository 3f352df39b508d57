//! One socket of a program: its pair, and what stands behind that in the stack.

use ipxcontrol::{Description, Descriptor, pair};

use super::accounts::{Holding, Port};
use super::options::Options;
use super::pair::Pair;
use super::{Body, Context, Next};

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
    pub pair: Pair,
    pub body: Body,
    pub options: Options,
    pub holding: Holding,
    /// The port that it was last allowed, which it may have again after it has been idle.
    pub last_port: Option<Port>,
    pub port_holder: Option<PortHolder>,
    pub is_ready: bool,
}

impl Entry {
    pub fn serve(&mut self, cx: &mut Context) -> Next {
        let Self { pair, options, .. } = self;
        let next = match &mut self.body {
            Body::Idle if pair.hung_up => Next::Remove,
            Body::Idle => Next::Wait,
            Body::Stream(stream) => stream.serve(cx, pair, options),
            Body::Spx(stream) => stream.serve(cx, pair, options),
            Body::Listener(listener) => listener.serve(cx, pair),
            Body::Datagram(datagram) => datagram.serve(cx, pair),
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
        let size = match &mut self.body {
            Body::Idle | Body::Spx(_) => None,
            Body::Listener(_) => Some(LISTENER_BYTES),
            // A smaller one could not take the longest datagram.
            Body::Datagram(_) => Some(chosen.map_or(DATAGRAM_BYTES, |size| size.max(33 << 10))),
            Body::Stream(stream) => {
                stream
                    .sentinel
                    .fit(self.options.send_buffer().unwrap_or(pair::SEND_BUFFER));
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
            spec: self.body.spec(),
            source: match &self.body {
                Body::Idle | Body::Listener(_) => None,
                Body::Stream(stream) => Some(stream.names[0]),
                Body::Spx(stream) => Some(stream.names[0]),
                Body::Datagram(datagram) => datagram.source(cx),
            },
        }
    }
}
