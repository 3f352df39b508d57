//! The inbound direction: translates IPX peers' packets, and queues them for a gateway's kernel
//! (the Linux IP stack behind its TUN device).
//!
//! A *flow* is an entry of the gateway's translation table. A *stand-in* is the IP address that
//! represents a peer to the kernel. A *last-resort* gateway gets packets for the ports that nothing
//! else on the node holds.
//!
//! A node can have many gateways, each with its TUN device in a different network namespace, and so
//! with its own kernel. Each belongs to a Unix user. A *privileged* gateway may use ports below
//! 1024. A gateway *holds* the ports that it publishes (opens to peers), and those of its UDP
//! flows.

use std::net::{IpAddr, Ipv4Addr};

use ipxaddress::{Host, IpxAddress};

use super::flows::{Attempt, IpxKey, KernelKey, Offer};
use super::tracker::{End, Stage, is_initial_syn, reset_for};
use super::{Directory, FIRST_UNPRIVILEGED_PORT, Gateway, GatewayId, Gateways, Phase, Reach};
use crate::Instant;
use crate::drops::DropReason;
use crate::link::{Direction, Discarded};
use crate::network::{Arrival, Path};
use crate::wire::udp::Datagram;
use crate::wire::{Protocol, tcp};

/// A peer's packet whose checksum has been verified.
enum Parsed<'a> {
    Segment(tcp::Header, &'a [u8]),
    Datagram(Datagram<'a>),
}

/// Where a peer's packet is to be delivered.
enum Recipient {
    Flow(GatewayId, KernelKey),
    /// The packet has no flow yet, and this is the first gateway to try.
    NewFlow(GatewayId),
}

impl<'a> Parsed<'a> {
    fn new(protocol: Protocol, path: Path, packet: &'a [u8]) -> Option<Self> {
        let pseudo = path.inbound(protocol);
        Some(match protocol {
            Protocol::Tcp => {
                let (header, data) = tcp::Header::parse(&pseudo, packet).ok()?;
                Self::Segment(header, data)
            }
            Protocol::Udp => Self::Datagram(Datagram::parse(packet, &pseudo).ok()?),
        })
    }
}

impl Gateway {
    /// Whether the gateway accepts new flows to `port` when nothing on the node holds that port.
    fn is_last_resort_for(&self, port: u16) -> bool {
        let is_allowed = port >= FIRST_UNPRIVILEGED_PORT || self.config.is_privileged;
        self.config.reach == Reach::LastResort && self.phase == Phase::Running && is_allowed
    }

    /// Whether a peer may start a flow to `port`.
    fn is_reachable_at(&self, port: u16) -> bool {
        matches!(&self.config.reach, Reach::Published(ports) if ports.contains(&port))
            || self.is_last_resort_for(port)
    }
}

impl Gateways<'_> {
    /// Processes a packet from a peer if it is for a gateway, and returns whether it was. All other
    /// packets, including malformed ones, are left to the node's own TCP and UDP.
    ///
    /// A packet without a flow is queued for [`process_pending`](Self::process_pending), because
    /// only that method has the [`Directory`] that gives the sender a stand-in.
    pub(crate) fn try_receive(
        &mut self,
        now: Instant,
        protocol: Protocol,
        arrival: &Arrival,
        packet: &[u8],
    ) -> bool {
        if self.state.gateways.is_empty() {
            return false;
        }
        match self.classify(protocol, arrival, packet) {
            None => return false,
            Some((Recipient::Flow(id, kernel_key), parsed)) => {
                self.deliver(now, id, kernel_key, arrival.path, parsed)
            }
            Some(_) if self.state.pending.is_full() => {
                self.discard(DropReason::GatewayQueueFull, arrival.path)
            }
            Some(_) => (self.state.pending.push((protocol, *arrival), packet.len()))
                .copy_from_slice(packet),
        }
        true
    }

    /// Delivers the queued packets that had no flow, taking each sender's stand-in from
    /// `directory`. Also retries the kernels' DNS queries for IPX names that were not known yet.
    pub fn process_pending(&mut self, now: Instant, directory: &mut impl Directory) {
        self.retry_queries(now, directory);
        let mut packet = std::mem::take(&mut self.state.scratch);
        while let Some(((protocol, arrival), bytes)) = self.state.pending.pop() {
            bytes.clone_into(&mut packet);
            // Classify again, because an earlier packet in the queue may have created the flow.
            match (
                self.classify(protocol, &arrival, &packet),
                arrival.path.remote,
            ) {
                (Some((Recipient::Flow(id, kernel_key), parsed)), _) => {
                    self.deliver(now, id, kernel_key, arrival.path, parsed);
                }
                (Some((Recipient::NewFlow(id), parsed)), Host::Ipx(peer)) => {
                    match (directory.stand_in(peer), parsed) {
                        (None, _) => self.discard(DropReason::GatewayNoStandIn, arrival.path),
                        (Some(from), Parsed::Segment(syn, _)) => {
                            let offer = Offer {
                                syn,
                                ipv4: from,
                                attempt: Attempt::Ipv4,
                            };
                            self.offer_syn(now, id, from.into(), arrival.path, offer)
                        }
                        (Some(from), Parsed::Datagram(datagram)) => self.deliver_new_datagram(
                            now,
                            id,
                            (from, peer),
                            arrival.path,
                            &datagram,
                        ),
                    }
                }
                _ => self.discard(DropReason::GatewayNoFlow, arrival.path),
            }
        }
        self.state.scratch = packet;
    }

    /// Finds the gateway that a packet is for, or returns `None` if it is for the node itself.
    ///
    /// A connection of the node's own TCP or UDP has first claim to a packet, and a gateway's flow
    /// is second. Third is a bound socket of the node, or a gateway that publishes the port. A
    /// [last-resort](Reach::LastResort) gateway gets what remains. For UDP only, a bound socket
    /// comes before a gateway's flow.
    fn classify<'p>(
        &mut self,
        protocol: Protocol,
        arrival: &Arrival,
        packet: &'p [u8],
    ) -> Option<(Recipient, Parsed<'p>)> {
        // TCP and UDP headers both start with the ports. Look only at those for now, so that the
        // node's own traffic is not checksummed twice.
        let (peer_port, port) = Datagram::parse_quoted(packet).ok()?;
        if self.is_connected(protocol, arrival, port, peer_port)
            || (arrival.broadcast && protocol == Protocol::Tcp)
        {
            return None;
        }
        let flow = self.find_flow(
            arrival,
            IpxKey::new(protocol, port, arrival.path.remote, peer_port),
        );
        let is_bound = self.ports.is_bound(protocol, arrival, port);
        if is_bound && (flow.is_none() || protocol == Protocol::Udp) {
            return None;
        }
        let parsed = Parsed::new(protocol, arrival.path, packet)?;
        let is_syn = matches!(&parsed, Parsed::Segment(header, _) if is_initial_syn(header));
        if let Some((id, kernel_key)) = flow {
            let stage = self.state.gateway(id).flows.get(&kernel_key)?.stage();
            // A SYN for a closed connection starts a new flow. Any other packet uses the old one.
            if !(is_syn && stage == Stage::Closed) {
                return Some((Recipient::Flow(id, kernel_key), parsed));
            }
            self.remove_flow(id, kernel_key);
        }
        if is_bound || (protocol == Protocol::Tcp && !is_syn) {
            return None;
        }
        let gateway = match self.gateway_holding(protocol, port) {
            Some(id) => Some(id).filter(|&id| self.state.gateway(id).is_reachable_at(port)),
            None => self.last_resort(None, port),
        };
        Some((Recipient::NewFlow(gateway?), parsed))
    }

    /// The next last-resort gateway for `port`, following `after`. Privileged gateways come before
    /// unprivileged ones, and then older before newer.
    fn last_resort(&self, after: Option<GatewayId>, port: u16) -> Option<GatewayId> {
        // The lowest rank comes first. Its first part is `false` for a privileged gateway, and its
        // second part is the id, which is lower for an older gateway.
        let rank = |id: GatewayId| {
            (
                self.state
                    .gateways
                    .get(&id)
                    .is_none_or(|gateway| !gateway.config.is_privileged),
                id,
            )
        };
        let eligible = self
            .state
            .gateways
            .iter()
            .filter(|(_, gateway)| gateway.is_last_resort_for(port));
        eligible
            .map(|(&id, _)| rank(id))
            .filter(|&other| Some(other) > after.map(rank))
            .min()
            .map(|(_, id)| id)
    }

    /// Rewrites a peer's packet for the flow `kernel_key`, and queues it for the kernel.
    fn deliver(
        &mut self,
        now: Instant,
        id: GatewayId,
        kernel_key: KernelKey,
        path: Path,
        parsed: Parsed,
    ) {
        let is_queued = match parsed {
            Parsed::Segment(mut header, data) => {
                header.destination_port = kernel_key.port;
                self.clamp_mss(&mut header, path.remote);
                let gateway = self.state.gateway(id);
                gateway.flows.touch(now, &kernel_key, |flow| {
                    flow.tracker.observe(End::Peer, &header, data.len())
                });
                gateway.write_tcp(kernel_key.peer, &header, data)
            }
            Parsed::Datagram(mut datagram) => {
                datagram.destination_port = kernel_key.port;
                let gateway = self.state.gateway(id);
                gateway.flows.touch(now, &kernel_key, |_| ());
                gateway.write_udp(kernel_key.peer, &datagram)
            }
        };
        self.count_delivery(is_queued, path);
    }

    /// Starts a flow for a peer's SYN. `from` is the peer's stand-in. Any data in the SYN is
    /// dropped, and the peer will retransmit it.
    fn offer_syn(&mut self, now: Instant, id: GatewayId, from: IpAddr, path: Path, offer: Offer) {
        let syn = offer.syn.clone();
        let kernel_key = KernelKey::new(Protocol::Tcp, syn.destination_port, from, syn.source_port);
        // The kernel may already have an outgoing connection with these addresses and ports, for
        // which the gateway uses a different local port on the IPX side. The SYN then matches no
        // flow on that side, but would collide with that connection in the kernel, so it is
        // dropped.
        let is_taken = self.state.gateway(id).flows.get(&kernel_key).is_some();
        if is_taken
            || !self.make_room_for_peer(now, id, path.remote)
            || !self.add_flow(now, id, kernel_key, path, kernel_key.port)
        {
            return self.discard(DropReason::GatewayNoFlow, path);
        }
        let flows = &mut self.state.gateway(id).flows;
        flows.touch(now, &kernel_key, |flow| flow.offer = Some(Box::new(offer)));
        self.deliver(now, id, kernel_key, path, Parsed::Segment(syn, &[]));
    }

    /// Offers a SYN that the kernel of gateway `id` has refused to the next possible server: first
    /// to the same kernel over IPv6, in case its server listens only on IPv6, and then to the next
    /// last-resort gateway. Returns `false` if there is nowhere left to offer it.
    pub(super) fn offer_again(
        &mut self,
        now: Instant,
        id: GatewayId,
        kernel_key: KernelKey,
    ) -> bool {
        let gateway = &self.state.gateways[&id];
        let Some((path, offer)) = (gateway.flows.get(&kernel_key))
            .and_then(|flow| Some((flow.path, flow.offer.as_deref()?.clone())))
        else {
            return false;
        };
        let (next, from) = match path.remote {
            Host::Ipx(peer)
                if offer.attempt == Attempt::Ipv4 && gateway.phase == Phase::Running =>
            {
                (Some(id), IpAddr::from(gateway.ipv6_stand_in(peer)))
            }
            // A gateway holds this port, so no last-resort gateway may have the SYN.
            _ if self
                .gateway_holding(Protocol::Tcp, kernel_key.port)
                .is_some() =>
            {
                return false;
            }
            _ => (
                self.last_resort(Some(id), kernel_key.port),
                offer.ipv4.into(),
            ),
        };
        if let Some(next) = next {
            self.remove_flow(id, kernel_key);
            let attempt = match from {
                IpAddr::V4(_) => Attempt::Ipv4,
                IpAddr::V6(_) => Attempt::Ipv6,
            };
            self.offer_syn(now, next, from, path, Offer { attempt, ..offer });
        }
        next.is_some()
    }

    /// Handles a SYN that the kernel has not answered over IPv6. The first timeout only restarts
    /// the timer, because the daemon may have been too busy to read the answer. After the second,
    /// the SYN goes to the next gateway, or else the peer gets a reset.
    pub(super) fn on_offer_timeout(&mut self, now: Instant, id: GatewayId, kernel_key: KernelKey) {
        let mut is_first = false;
        self.state
            .gateway(id)
            .flows
            .touch(now, &kernel_key, |flow| {
                if let Some(offer) = &mut flow.offer {
                    is_first = std::mem::replace(&mut offer.attempt, Attempt::Ipv6Overdue)
                        == Attempt::Ipv6;
                }
            });
        if !is_first
            && !self.offer_again(now, id, kernel_key)
            && let Some(flow) = self.remove_flow(id, kernel_key)
            && let Some(offer) = flow.offer
        {
            // The 0 is the length of the SYN's data, which `offer_syn` dropped. If the link has no
            // room for the reset, the peer will repeat its SYN.
            let _ = self.send_segment(flow.path, &reset_for(&offer.syn, 0), &[]);
        }
    }

    /// Delivers a datagram that belongs to no flow. `first` is the first gateway to get it, and
    /// `from` is the sender's IPv4 stand-in and IPX address. The flow is created, and the port
    /// reserved, only when the kernel replies.
    fn deliver_new_datagram(
        &mut self,
        now: Instant,
        first: GatewayId,
        from: (Ipv4Addr, IpxAddress),
        path: Path,
        datagram: &Datagram,
    ) {
        let port = datagram.destination_port;
        let user = self.state.gateway(first).config.user;
        // We cannot tell which kernel has a socket on the port, so every last-resort gateway with
        // the same owner as `first` gets a copy. Other users must not see the datagram. If a
        // gateway holds the port, that gateway is `first`, and no other gets a copy.
        let mut next = Some(first);
        while let Some(id) = next {
            let gateway = self.state.gateway(id);
            if gateway.config.user == user {
                let is_queued = gateway.write_new_datagram(now, from, datagram);
                self.count_delivery(is_queued, path);
            }
            next = match self.gateway_holding(Protocol::Udp, port) {
                None => self.last_resort(Some(id), port),
                Some(_) => None,
            };
        }
    }

    /// Handles the kernel's report that no socket has the UDP `port`. `stand_in` is the peer whose
    /// datagram caused the report, which applies only to the IP version of that address.
    pub(super) fn on_port_unreachable(
        &mut self,
        now: Instant,
        id: GatewayId,
        stand_in: IpAddr,
        port: u16,
    ) {
        if self.state.gateway(id).is_reachable_at(port) {
            // If this peer has a flow to the port, the server has closed its socket. Remove the
            // flow, because the next server on this port may use the other IP version. The key of a
            // UDP flow ignores the peer's port, hence the 0.
            self.remove_flow(id, KernelKey::new(Protocol::Udp, port, stand_in, 0));
            self.state.gateway(id).on_port_closed(now, stand_in, port);
        }
    }

    /// Counts a peer's packet as delivered or, if the kernel's queue had no room, as dropped.
    pub(super) fn count_delivery(&mut self, is_queued: bool, path: Path) {
        match is_queued {
            true => self.state.counters.from_ipx += 1,
            false => self.discard(DropReason::GatewayQueueFull, path),
        }
    }

    /// Records the drop of a peer's packet that arrived along `path`.
    fn discard(&mut self, reason: DropReason, path: Path) {
        let what = Discarded::between_hosts(path.remote, path.local);
        self.layers.links.discard(Direction::In, reason, what);
    }
}
