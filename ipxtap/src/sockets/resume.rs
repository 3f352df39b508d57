//! Gives a socket to its keeper, so that it outlasts this daemon.

use std::os::fd::AsFd;

use ipxcontrol::{Open, Purpose, Spec, Use};

use super::counterpart::Counterpart;
use super::{Context, Sockets};

impl Sockets {
    /// Tells its keeper how to open the socket at `index` again. A connection cannot be kept.
    pub(super) fn entrust(&self, cx: &mut Context, index: usize) {
        let entry = &self.entries[index];
        let (key, spec) = (entry.pair.key, entry.body.spec());
        if let Spec::Connection { .. } = spec {
            return;
        }
        let open = Open {
            settings: entry.options.settings(),
            ..Open::new(key, spec)
        };
        let attachments = (self.counterparts.of(key))
            .filter(|counterpart| counterpart.lease().is_some())
            .map(Counterpart::attachments)
            .unwrap_or_default()
            .with(Use::DaemonEnd, Some(entry.pair.socket.as_fd()));
        let purpose = Purpose::Socket(Box::new(open));
        self.keepers
            .entrust(cx, entry.holding.owner, purpose, &attachments);
    }
}
