//! Pairs a DOSBox server's link with an Ethernet link, and passes packets between the two, so that
//! the server's clients (emulators that tunnel IPX over UDP) appear as stations on the Ethernet.
//! [`Bridge`]'s module has an overview.

use ipxaddress::Node;

use super::{LinkId, Links};
use crate::drops::DropReason;
use crate::link::bridge::Bridge;
use crate::link::dosbox::Server;
use crate::link::ethernet::Ethernet;
use crate::link::{Direction, Discarded, Interface};

/// The two links of a [`Bridge`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Joined {
    server: LinkId,
    ethernet: LinkId,
}

/// The server's link and the Ethernet link of a [`Bridge`], each with its interface.
type JoinedLinks<'a> = (
    (&'a mut Server, &'a mut Interface),
    (&'a mut Ethernet, &'a mut Interface),
);

impl Links {
    /// Bridges a DOSBox server's link and an Ethernet link. Each first leaves any other bridge.
    pub fn join(&mut self, server: LinkId, ethernet: LinkId) {
        let joined = Joined { server, ethernet };
        if !self.bridges.contains(&joined) {
            self.leave_bridge(server);
            self.leave_bridge(ethernet);
            self.bridges.push(joined);
            let bridge = Bridge::new(self[server].config.mtu);
            let (link, _) = self.downcast::<Ethernet>(ethernet).expect("it is Ethernet");
            link.bridge = Some(bridge);
        }
    }

    /// Removes the bridge that link `id` is part of, if any. Both links remain.
    pub(super) fn leave_bridge(&mut self, id: LinkId) {
        if let Some(joined) = self.bridge_of(id) {
            self.bridges.retain(|&other| other != joined);
            if let Some((link, _)) = self.downcast::<Ethernet>(joined.ethernet) {
                link.bridge = None;
            }
        }
    }

    fn bridge_of(&self, id: LinkId) -> Option<Joined> {
        (self.bridges.iter().copied()).find(|it| it.server == id || it.ethernet == id)
    }

    /// The Ethernet link that the server's link `id` has joined.
    pub fn joined_by(&self, id: LinkId) -> Option<LinkId> {
        Some(self.bridge_of(id).filter(|it| it.server == id)?.ethernet)
    }

    /// The links of the bridge that `id` is part of.
    pub(super) fn joined_links(&mut self, id: LinkId) -> Option<JoinedLinks<'_>> {
        let Joined { server, ethernet } = self.bridge_of(id)?;
        let positions = [self.position(server)?, self.position(ethernet)?];
        let [server, ethernet] = self.attached.get_disjoint_mut(positions).ok()?;
        server.downcast().zip(ethernet.downcast())
    }

    /// If the link is part of a bridge, gives the bridge the server's current list of clients, and
    /// gives the server the bridge's packets for them. See [`Server::sync_with_bridge`].
    pub fn update_bridge(&mut self, id: LinkId) {
        if let Some(((server, interface), (ethernet, lan))) = self.joined_links(id)
            && let Some(bridge) = &mut ethernet.bridge
        {
            server.sync_with_bridge(interface, bridge, &lan.config);
        }
    }

    /// Queues a packet on the Ethernet link `id`, on behalf of the DOSBox client `client`. `to` is
    /// the MAC address of its next hop.
    pub fn send_for_client(&mut self, id: LinkId, client: Node, to: Node, packet: &[u8]) {
        let Some((
            Ethernet {
                bridge: Some(bridge),
                ..
            },
            interface,
        )) = self.downcast(id)
        else {
            return;
        };
        let queued = match bridge.has_client(to) {
            // The server itself relays between clients on one network. So this packet is for
            // another network, and the client `to` is its router.
            true => return bridge.pass_to_clients(to, packet),
            false if interface.is_up() => bridge.pass_to_ethernet(client, to, packet),
            false => Err(DropReason::BridgeLinkDown),
        };
        if let Err(reason) = queued {
            interface.discard(Direction::Out, reason, Discarded::ipx(packet));
        }
    }
}
