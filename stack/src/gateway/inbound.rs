//! The inbound direction: translates peers' packets, and queues them for a gateway's kernel.

use std::net::IpAddr;

use ipxaddress::Host;

use super::flows::{IpxKey, KernelKey};
use super::tracker::{End, Stage, is_initial_syn};
use super::{Directory, FIRST_UNPRIVILEGED_PORT, Gateway, GatewayId, Gateways, Phase, Reach};
use crate::Instant;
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
    fn is_last_resort_for(&self, port: u16) -> bool {
        let is_allowed = port >= FIRST_UNPRIVILEGED_PORT || self.config.is_privileged;
        self.config.reach == Reach::LastResort && self.phase == Phase::Running && is_allowed
    }

    fn is_reachable_at(&self, port: u16) -> bool {
        matches!(&self.config.reach, Reach::Published(ports) if ports.contains(&port))
            || self.is_last_resort_for(port)
    }
}

impl Gateways<'_> {
    /// Processes a packet from a peer if it is for a gateway, and returns whether it was. All other
    /// packets, including malformed ones, are left to the node's own TCP and UDP.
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
            Some(_) if self.state.pending.is_full() => self.state.counters.overflows += 1,
            Some(_) => (self.state.pending.push((protocol, *arrival), packet.len()))
                .copy_from_slice(packet),
        }
        true
    }

    /// Delivers the packets that were waiting for their sender's stand-in (the IP address that
    /// represents it), and retries waiting DNS queries.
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
                        (None, _) => self.state.counters.overflows += 1,
                        (Some(from), Parsed::Segment(syn, _)) => {
                            self.accept_syn(now, id, from.into(), arrival.path, syn)
                        }
                        (Some(from), Parsed::Datagram(datagram)) => {
                            self.deliver_new_datagram(id, from.into(), &datagram)
                        }
                    }
                }
                _ => self.state.counters.overflows += 1,
            }
        }
        self.state.scratch = packet;
    }

    /// Finds the gateway that a packet is for, or returns `None` if it is for the node itself.
    ///
    /// In order of precedence, a packet goes to a connection of the node, a gateway's flow, a bound
    /// socket of the node or a published port, and finally a [last-resort](Reach::LastResort)
    /// gateway. For UDP, a bound socket also comes before a gateway's flow.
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
        self.count_delivery(is_queued);
    }

    /// Starts a flow for a peer's SYN. `from` is the peer's stand-in. Any data in the SYN is
    /// dropped, and the peer will retransmit it.
    fn accept_syn(
        &mut self,
        now: Instant,
        id: GatewayId,
        from: IpAddr,
        path: Path,
        syn: tcp::Header,
    ) {
        let kernel_key = KernelKey::new(Protocol::Tcp, syn.destination_port, from, syn.source_port);
        // The kernel may already have a connection with these addresses and ports, mapped to
        // another port of the node.
        let is_taken = self.state.gateway(id).flows.get(&kernel_key).is_some();
        if is_taken || !self.add_flow(now, id, kernel_key, path, kernel_key.port) {
            return self.count_delivery(false);
        }
        let flows = &mut self.state.gateway(id).flows;
        flows.touch(now, &kernel_key, |flow| {
            flow.syn = Some(Box::new(syn.clone()))
        });
        self.deliver(now, id, kernel_key, path, Parsed::Segment(syn, &[]));
    }

    /// Passes a SYN that gateway `id` has refused to the next last-resort gateway. Returns whether
    /// there was one.
    pub(super) fn try_next_gateway(
        &mut self,
        now: Instant,
        id: GatewayId,
        kernel_key: KernelKey,
    ) -> bool {
        let flow = self.state.gateway(id).flows.get(&kernel_key);
        if flow.is_some_and(|flow| flow.syn.is_some())
            && self
                .gateway_holding(Protocol::Tcp, kernel_key.port)
                .is_none()
            && let Some(next) = self.last_resort(Some(id), kernel_key.port)
            && let Some(flow) = self.remove_flow(id, kernel_key)
            && let Some(syn) = flow.syn
        {
            self.accept_syn(now, next, kernel_key.peer, flow.path, *syn);
            return true;
        }
        false
    }

    /// Delivers a datagram that belongs to no flow. The flow is created, and the port reserved,
    /// only when the kernel replies.
    fn deliver_new_datagram(&mut self, first: GatewayId, from: IpAddr, datagram: &Datagram) {
        let port = datagram.destination_port;
        let user = self.state.gateway(first).config.user;
        // We cannot tell which kernel has a socket on the port, so every last-resort gateway of
        // this user gets a copy.
        let mut next = Some(first);
        while let Some(id) = next {
            let gateway = self.state.gateway(id);
            if gateway.config.user == user {
                let is_queued = gateway.write_udp(from, datagram);
                self.count_delivery(is_queued);
            }
            next = match self.gateway_holding(Protocol::Udp, port) {
                None => self.last_resort(Some(id), port),
                Some(_) => None,
            };
        }
    }

    fn count_delivery(&mut self, is_queued: bool) {
        match is_queued {
            true => self.state.counters.from_ipx += 1,
            false => self.state.counters.overflows += 1,
        }
    }
}
