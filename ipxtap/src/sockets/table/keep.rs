//! Sends a socket to its program's [keeper](crate::keeper), the process that stores it so that it
//! survives a restart of the daemon.

use std::os::fd::AsFd;

use ipxcontrol::{FdKind, KeptKind, Open, Spec};

use super::Sockets;
use crate::context::Context;
use crate::sockets::kernel::reference::KernelSocketRef;

impl Sockets {
    /// Sends the keeper the request and descriptors that would reopen the socket at `index`.
    /// TCP and SPX connections are not kept, because their state is lost when the daemon restarts.
    pub(super) fn send_to_keeper(&self, cx: &mut Context, index: usize) {
        let entry = &self.entries[index];
        let (key, spec) = (entry.pair.key, entry.stack_socket.spec());
        if let Spec::Connection { .. } = spec {
            return;
        }
        let open = Open {
            options: entry.options.to_message(),
            ..Open::new(key, spec)
        };
        // The daemon may have a weak reference to the program's kernel socket: a descriptor that
        // identifies the socket without keeping it open. Include the reference only if the Unix
        // socket pair is a companion, which serves IPX beside the kernel socket instead of
        // replacing it. A companion is recognised by its liveness pipe, which no other reference
        // has.
        let attachments = (self.kernel_refs.of(key))
            .filter(|kernel_ref| kernel_ref.liveness_pipe().is_some())
            .map(KernelSocketRef::attachments)
            .unwrap_or_default()
            .with(FdKind::DaemonEnd, Some(entry.pair.socket.as_fd()));
        let kind = KeptKind::Socket(Box::new(open));
        self.keepers
            .send_to_keeper(cx, entry.charge.owner, kind, &attachments);
    }
}
