//! The methods of [`Stack`] that bridge a DOSBox server's clients to an Ethernet link. The clients
//! are DOSBox emulators, which tunnel IPX over UDP to this node. `link/bridge.rs` has an overview.

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::Stack;
use crate::link::{LinkId, Packet, dosbox};
use crate::wire::ipx::Header;

impl Stack {
    /// Bridges the DOSBox server link `server` to `ethernet`, so that the server's clients appear
    /// as stations on the Ethernet. The bridge lasts until either link is removed, or is passed to
    /// `join` with a different link. The server's medium must be
    /// [`BridgePort`](crate::link::Medium::BridgePort).
    pub fn join(&mut self, server: LinkId, ethernet: LinkId) {
        self.layers.links.join(server, ethernet);
        self.process_link(server);
    }

    /// Passes a client's packet to the Ethernet, to this node, or to both.
    pub(super) fn bridge_from_client(&mut self, ethernet: LinkId, packet: &Packet) {
        let Ok((header, data)) = Header::parse(packet.bytes) else {
            return;
        };
        let next_hop = self.next_hop_for_client(ethernet, header.destination);
        let links = &mut self.layers.links;
        let (own, broadcast) = (links[ethernet].config.node, next_hop == Node::BROADCAST);
        if next_hop != own {
            links.send_for_client(ethernet, header.source.node, next_hop, packet.bytes);
        }
        // Do not deliver DOSBox's ping (a control packet of the tunnel) to this node: the server
        // link has already answered it.
        if (next_hop == own || broadcast)
            && !dosbox::is_control(&header, data)
            && let Some(packet) = links[ethernet].accept(Packet {
                broadcast,
                ..*packet
            })
        {
            self.receive_packet(self.now, ethernet, &packet);
        }
        self.process_link(ethernet);
    }

    /// The destination MAC address for a client's packet. A real station chooses a router by
    /// itself, but DOSBox's tunnel has no MAC header to carry that choice, so this node's routing
    /// table chooses.
    fn next_hop_for_client(&self, ethernet: LinkId, destination: IpxAddress) -> Node {
        let links = &self.layers.links;
        let config = &links[ethernet].config;
        if config.is_on(destination.network) {
            return destination.node;
        }
        let routes = &self.layers.ipx.routes;
        match routes.to(links, destination) {
            Some(route) if route.link == ethernet => route.next_hop,
            // We do not know the Ethernet's network number, so the destination may be on it.
            None if config.network == NetworkNumber::LOCAL => destination.node,
            // Address the packet to this node, which forwards it if it is a router, or drops it.
            _ => config.node,
        }
    }
}
