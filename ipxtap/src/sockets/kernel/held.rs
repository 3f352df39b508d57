//! A program's kernel socket that the daemon keeps open by holding a descriptor for it, so that
//! other programs cannot bind its port.

use ipxcontrol::Descriptor;

/// A socket that never blocks the daemon when it is closed.
pub(crate) struct HeldSocket(pub Descriptor);

impl Drop for HeldSocket {
    /// Turns off `SO_LINGER`. The program may have connected the socket through its own descriptor,
    /// and set that option. If the daemon's `close` were the last, it would then block until the
    /// peer acknowledged the data.
    fn drop(&mut self) {
        let _ = rustix::net::sockopt::set_socket_linger(&self.0, None);
    }
}
