//! One entry of the socket table: a socket in the stack, and the daemon's end of its *pair*. A pair
//! is the two connected Unix sockets that carry the data between a program and the daemon.

use ipxcontrol::{Description, pair};
use ipxstack::address::Host;
use ipxstack::endpoint::Port;
use ipxstack::tcp;

use super::stack_socket::StackSocket;
use crate::context::Context;
use crate::sockets::common::Next;
use crate::sockets::common::accounts::Charge;
use crate::sockets::common::daemon_end::DaemonEnd;
use crate::sockets::common::options::Options;
use crate::sockets::kernel::held::HeldSocket;

/// The buffer size of a listener's pair, enough for about forty new connections. Each connection is
/// a descriptor sent with `SCM_RIGHTS`. The kernel limits the descriptors that one user has in
/// flight to `RLIMIT_NOFILE`, and these count against the daemon's user until they are received. So
/// the buffer is small, and further connections wait in the stack's backlog.
const LISTENER_BYTES: usize = 16 << 10;

/// The default receive buffer of a datagram socket. It is applied as the send buffer of the
/// daemon's end of the pair, so `net.core.wmem_max` may cap it.
const DATAGRAM_BYTES: usize = 1 << 20;

/// The size of a socket's buffers while the Unix user who owns it is at their limit of buffered
/// data.
pub(super) const THROTTLED_BUFFER: usize = 16 << 10;

pub(super) struct Entry {
    pub pair: DaemonEnd,
    pub stack_socket: StackSocket,
    pub options: Options,
    /// The socket's owner, and how much the socket counts against that user's limits.
    pub charge: Charge,
    /// The peer of an accepted connection. The connection counts against that peer's share of the
    /// daemon's descriptors.
    pub accepted_from: Option<Host>,
    /// The port that the socket has bound. The stack records the socket's user as this port's
    /// owner.
    pub port: Option<Port>,
    /// The port that the socket bound most recently. If the socket becomes [`StackSocket::Idle`],
    /// and so has no port, it may later bind that port again, even if the program has dropped
    /// privilege.
    pub last_port: Option<Port>,
    /// The program's bound IP socket in the kernel, which this connection's pair replaced. Keeping
    /// it open stops other programs from binding its port.
    pub held_kernel_socket: Option<HeldSocket>,
    /// The connection's buffers are kept small, because its user is at their limit of buffered
    /// data.
    pub is_throttled: bool,
    /// The socket is in the table's `ready` queue, of sockets that have work to do.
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
        // Free the port for the program's next `bind`, although the connection may still be
        // closing.
        if pair.hung_up {
            self.held_kernel_socket = None;
        }
        next
    }

    /// The bytes in the pair of a TCP connection.
    pub fn pair_bytes(&self) -> usize {
        match &self.stack_socket {
            StackSocket::Tcp(stream) => stream.pair_bytes(&self.pair),
            _ => 0,
        }
    }

    /// Makes a TCP connection's buffers small, or lets them grow again.
    pub fn set_throttled(&mut self, cx: &mut Context, is_throttled: bool) {
        if let StackSocket::Tcp(stream) = &self.stack_socket
            && std::mem::replace(&mut self.is_throttled, is_throttled) != is_throttled
        {
            cx.stack.tcp().set_options(stream.id, self.tcp_options());
        }
    }

    /// The options to give to the stack's TCP.
    pub fn tcp_options(&self) -> tcp::Options {
        let mut options = self.options.for_tcp();
        if let StackSocket::Tcp(stream) = &self.stack_socket {
            // The pair does not carry `MSG_MORE`, so a write with that flag may be sent at once.
            // Nagle's algorithm would then hold the rest of the message until the peer's delayed
            // ACK, so it is turned off for a connection on which the program uses the flag.
            options.no_delay |= stream.uses_msg_more;
        }
        if self.is_throttled {
            for size in [&mut options.send_buffer, &mut options.receive_buffer] {
                *size = Some(size.unwrap_or(usize::MAX).min(THROTTLED_BUFFER));
            }
        }
        options
    }

    /// Applies `SO_RCVBUF` to the pair of a TCP connection or a datagram socket, and a fixed size
    /// to a listener's. On a Unix socket, unread data is charged to the sender, so the program's
    /// receive buffer is the send buffer of the daemon's end. For a TCP connection, this also
    /// passes `SO_SNDBUF` to the `Sentinel`, which reads the program's data from the pair.
    pub fn size_buffers(&mut self) {
        let chosen = self.options.receive_buffer();
        let size = match &mut self.stack_socket {
            StackSocket::Idle | StackSocket::Spx(_) => None,
            StackSocket::Listener(_) => Some(LISTENER_BYTES),
            // Linux doubles the size, so 33 KiB gives room for the longest datagram, of 64 KiB.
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
            // Read the size back, because the kernel caps it at `net.core.wmem_max`, and then
            // doubles it.
            if let StackSocket::Tcp(stream) = &mut self.stack_socket
                && let Ok(capacity) = self.pair.socket.send_buffer_size()
            {
                stream.pair_capacity = capacity;
            }
        }
    }

    pub fn describe(&self, cx: &mut Context) -> Description {
        Description {
            key: self.pair.key,
            spec: self.stack_socket.spec(),
            source: match &self.stack_socket {
                StackSocket::Idle | StackSocket::Listener(_) => None,
                StackSocket::Tcp(stream) => Some(stream.local),
                StackSocket::Spx(stream) => Some(stream.local),
                StackSocket::Datagram(datagram) => datagram.source(cx),
            },
        }
    }
}
