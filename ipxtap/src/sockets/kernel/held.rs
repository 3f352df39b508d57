//! A program's socket that the daemon holds open for it.

use ipxcontrol::Descriptor;

/// A socket that never blocks the daemon when it is closed.
pub(crate) struct HeldSocket(pub Descriptor);

impl Drop for HeldSocket {
    /// The program may have connected a duplicate of the socket and set `SO_LINGER` on it, and then
    /// the last `close` would wait for the peer.
    fn drop(&mut self) {
        let _ = rustix::net::sockopt::set_socket_linger(&self.0, None);
    }
}
