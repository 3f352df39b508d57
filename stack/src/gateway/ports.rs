//! Adds and removes flows (the entries of a gateway's translation table), and reserves their ports
//! in the node's port manager, the table of all ports in use.
//!
//! A flow has two local ports: one in the *kernel*, which is the Linux IP stack behind the
//! gateway's TUN device, and one on the node, which IPX peers see.

use std::ops::Range;
use std::time::Duration;

use ipxaddress::Host;

use super::flows::{FlowEntry, IpxKey, KernelKey};
use super::tracker::{Stage, Tracker};
use super::{FIRST_UNPRIVILEGED_PORT, GatewayId, Gateways, MAX_FLOWS};
use crate::Instant;
use crate::endpoint::{Holder, aliases};
use crate::network::{Arrival, Path};
use crate::support::reserve::has_room;
use crate::wire::Protocol;

/// The ports to try when a flow's privileged port is in use on the node. The replacement must be
/// privileged too, because NFS servers require that. The range is the one that Linux's NFS client
/// uses.
const RESERVED_PORTS: Range<u16> = 665..FIRST_UNPRIVILEGED_PORT;

/// When the table is full, an open connection that has been idle this long may be evicted.
/// Otherwise peers that stop without closing their connections could keep the table full for days.
const EVICTABLE_AFTER: Duration = Duration::from_secs(300);

/// When looking for a peer's flow to evict, search only this many of the least recently used flows
/// in each [`Stage`].
const MAX_SEARCHED: usize = 64;

impl Gateways<'_> {
    /// Whether one of the node's own connected sockets would get a packet from the peer's
    /// `peer_port` to the node's `port`.
    pub(super) fn is_connected(
        &self,
        protocol: Protocol,
        arrival: &Arrival,
        port: u16,
        peer_port: u16,
    ) -> bool {
        match protocol {
            Protocol::Tcp => self
                .tcp_flows
                .find_connected(arrival, port, peer_port)
                .is_some(),
            Protocol::Udp => self
                .udp_flows
                .find_connected(arrival, port, peer_port)
                .is_some(),
        }
    }

    /// The flow that a packet from a peer belongs to.
    pub(super) fn find_flow(
        &self,
        arrival: &Arrival,
        key: IpxKey,
    ) -> Option<(GatewayId, KernelKey)> {
        // The peer's network may be written as 0 ("this network") or as the link's number.
        aliases(key.peer, arrival.link_network)
            .find_map(|peer| self.state.by_ipx_key.get(&IpxKey { peer, ..key }))
            .copied()
    }

    /// The gateway that holds `port`, if one does. A gateway holds the ports that it publishes
    /// (opens to peers), and those of its UDP flows.
    pub(super) fn gateway_holding(&self, protocol: Protocol, port: u16) -> Option<GatewayId> {
        self.ports.gateway(protocol, port).map(GatewayId)
    }

    /// The [`Arrival`] that a reply on `path` would have.
    pub(super) fn reply_arrival(&self, path: Path) -> Arrival {
        let links = &self.layers.links;
        let link = match path.local {
            Host::Ipx(address) => links.owner_of(address),
            Host::Inet(_) => None,
        };
        Arrival {
            path,
            link_network: link
                .map(|link| links[link].config.network)
                .unwrap_or_default(),
            broadcast: false,
        }
    }

    /// Chooses the node's port for a flow that the kernel starts. The flow keeps the kernel's port
    /// if that is free on the node, and this gateway may use it. Only a privileged gateway may use
    /// ports below 1024.
    pub(super) fn choose_port(
        &mut self,
        id: GatewayId,
        kernel_key: KernelKey,
        path: Path,
        peer_port: u16,
    ) -> Option<u16> {
        let (protocol, arrival) = (kernel_key.protocol, self.reply_arrival(path));
        let is_privileged_port = kernel_key.port < FIRST_UNPRIVILEGED_PORT;
        let is_allowed = !is_privileged_port || self.state.gateway(id).config.is_privileged;
        // The kernel's port counts as free even if this gateway holds it (`allowed_gateway`),
        // because all the flows of one kernel socket share their port. A replacement port must be
        // held by no gateway.
        let is_free = |this: &Self, port, allowed_gateway| {
            let ipx_key = IpxKey::new(protocol, port, path.remote, peer_port);
            let connects_to_itself = path.local == path.remote && port == peer_port;
            !connects_to_itself
                && [None, allowed_gateway].contains(&this.gateway_holding(protocol, port))
                && this.find_flow(&arrival, ipx_key).is_none()
                && !this.ports.is_bound(protocol, &arrival, port)
                && !this.is_connected(protocol, &arrival, port, peer_port)
        };
        if is_allowed && is_free(self, kernel_key.port, Some(id)) {
            return Some(kernel_key.port);
        }
        let reserved = RESERVED_PORTS
            .rev()
            .filter(|_| is_privileged_port && is_allowed);
        let mut others = reserved.chain(self.ports.ephemeral_ports(protocol.into()));
        others.find(|&port| is_free(self, port, None))
    }

    /// Adds a flow on the node's `port`. Returns `false` if the table is full and no flow can be
    /// evicted.
    pub(super) fn add_flow(
        &mut self,
        now: Instant,
        id: GatewayId,
        kernel_key: KernelKey,
        path: Path,
        port: u16,
    ) -> bool {
        if self.state.gateway(id).flows.len() >= MAX_FLOWS && !self.evict(now, id) {
            return false;
        }
        let ipx_key = IpxKey::new(kernel_key.protocol, port, path.remote, kernel_key.peer_port);
        // As with the node's own sockets, a TCP flow reserves only the combination of the port with
        // its peer's address and port. A UDP flow reserves the whole port.
        match ipx_key.protocol {
            Protocol::Tcp => self
                .ports
                .add_gateway_connection(port, ipx_key.peer.port(ipx_key.peer_port)),
            Protocol::Udp => self.ports.add(Protocol::Udp, port, Holder::Gateway(id.0)),
        }
        self.state.by_ipx_key.insert(ipx_key, (id, kernel_key));
        let flow = FlowEntry {
            ipx_key,
            path,
            tracker: Tracker::default(),
            offer: None,
            last_used: now,
        };
        self.state.gateway(id).flows.insert(kernel_key, flow);
        true
    }

    /// Whether `peer` may start a flow. The last quarter of the table is kept for peers that have
    /// few flows. To make room for a peer that has many, this evicts closed flows of any peer, or
    /// else one of that peer's own flows, by [`Self::evict_flow_of`].
    pub(super) fn make_room_for_peer(&mut self, now: Instant, id: GatewayId, peer: Host) -> bool {
        loop {
            let flows = &self.state.gateway(id).flows;
            // Count a full table as having one free place, because `add_flow` will evict a flow.
            let used = flows.len().min(MAX_FLOWS - 1);
            if has_room(MAX_FLOWS, used, || flows.held_by(peer)) {
                return true;
            }
            match flows.oldest(Stage::Closed) {
                Some((closed, _)) => _ = self.remove_flow(id, closed),
                None => return self.evict_flow_of(now, id, peer),
            }
        }
    }

    /// Evicts a flow of `peer` that is opening, UDP or long idle. Returns `false` if it finds none,
    /// or if a full queue keeps it from sending the TCP resets that tell the flow's two ends.
    fn evict_flow_of(&mut self, now: Instant, id: GatewayId, peer: Host) -> bool {
        let flows = &self.state.gateway(id).flows;
        let own = |stage| {
            (flows.in_stage(stage).take(MAX_SEARCHED))
                .map(|(&key, flow)| (key, flow))
                .find(|(_, flow)| flow.path.remote == peer)
        };
        let victim = own(Stage::Opening)
            .or_else(|| own(Stage::Datagrams))
            .or_else(|| own(Stage::Open).filter(|(_, it)| now - it.last_used >= EVICTABLE_AFTER));
        let Some((victim, _)) = victim else {
            return false;
        };
        self.try_send_resets(id, victim) && self.remove_flow(id, victim).is_some()
    }

    /// Evicts the least recently used flow of the first of these kinds that the table has: closed,
    /// opening, UDP, and open but long idle. Returns `false` if none can be evicted.
    fn evict(&mut self, now: Instant, id: GatewayId) -> bool {
        let flows = &self.state.gateway(id).flows;
        let mut stages = [Stage::Closed, Stage::Opening, Stage::Datagrams].into_iter();
        let idle = || {
            (flows.oldest(Stage::Open)).filter(|(_, flow)| now - flow.last_used >= EVICTABLE_AFTER)
        };
        let Some((victim, _)) = stages.find_map(|stage| flows.oldest(stage)).or_else(idle) else {
            return false;
        };
        self.try_send_resets(id, victim) && self.remove_flow(id, victim).is_some()
    }

    pub(super) fn remove_flow(
        &mut self,
        id: GatewayId,
        kernel_key: KernelKey,
    ) -> Option<FlowEntry> {
        let flow = self.state.gateway(id).flows.remove(&kernel_key)?;
        self.state.by_ipx_key.remove(&flow.ipx_key);
        let IpxKey {
            protocol,
            port,
            peer,
            peer_port,
        } = flow.ipx_key;
        match protocol {
            Protocol::Tcp => self
                .ports
                .release_gateway_connection(port, peer.port(peer_port)),
            Protocol::Udp => self.ports.release(protocol, port, Holder::Gateway(id.0)),
        }
        Some(flow)
    }
}
