//! Sockets that outlast a daemon: gives them to their keeper, and takes them from it.

use std::os::fd::{AsFd, OwnedFd};

use ipxcontrol::{Failure, Kind, Label, Purpose};

use super::open::Origin;
use super::{Body, Context, Opener, Sockets};

impl Sockets {
    /// Tells its keeper what the socket at `index` is now. A connection cannot be kept.
    pub(super) fn entrust(&self, cx: &mut Context, index: usize) {
        let entry = &self.entries[index];
        let purpose = match &entry.body {
            Body::Stream(_) | Body::Spx(_) => return,
            Body::Listener(listener) => listener.purpose(),
            Body::Datagram(datagram) => datagram.purpose(),
        };
        let kernel = entry.kernel.as_ref().map(|kernel| kernel.socket.as_fd());
        let descriptors: Vec<_> = std::iter::once(entry.pair.socket.as_fd())
            .chain(kernel)
            .collect();
        self.keepers
            .entrust(cx, entry.holding.owner, purpose, &descriptors);
    }

    /// Serves a socket of an earlier daemon, under the same rules as a new one.
    pub fn resume(
        &mut self,
        cx: &mut Context,
        opener: Opener,
        end: OwnedFd,
        purpose: Purpose,
    ) -> Result<(), Failure> {
        let refusal = || Failure::new(libc::EINVAL, "that is no socket of an earlier daemon");
        let Label { key, kind } = Label::of_peer(end.as_fd())
            .filter(|label| !self.by_key.contains_key(&label.key))
            .ok_or_else(refusal)?;
        let end = socket2::Socket::from(end);
        if end.r#type()? != socket2::Type::SEQPACKET {
            return Err(refusal());
        }
        let (user, origin) = (opener.caller.user, Origin::Resumed(end, key));
        match (kind, purpose) {
            (Kind::Listener(local), Purpose::Listener { backlog, settings }) => self
                .listen(cx, opener, origin, local, backlog, &settings)
                .map(drop),
            (
                Kind::Datagram(local),
                Purpose::Datagram {
                    is_published,
                    is_shared,
                    peer,
                },
            ) => {
                self.bind(cx, opener, origin, local, is_published, is_shared)?;
                match peer {
                    None => Ok(()),
                    // Without its peer it would hear from anyone, so it goes back to the keeper.
                    peer => self
                        .associate(cx, key, user, peer)
                        .inspect_err(|_| self.give_up(cx, self.by_key[&key])),
                }
            }
            _ => Err(refusal()),
        }
    }
}
