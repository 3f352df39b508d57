//! Opens and shuts down gateways, and expires their flows (the entries of their translation
//! tables). A gateway's *kernel* is the Linux IP stack behind its TUN device.

use std::time::Duration;

use super::flows::{FlowEntry, Flows, KernelKey};
use super::ipv6_fallback::UdpFallback;
use super::offload::KernelQueue;
use super::tracker::{End, Stage};
use super::{
    Config, FIRST_UNPRIVILEGED_PORT, Gateway, GatewayId, Gateways, MAX_GATEWAYS, OpenError, Phase,
    QUEUE_LIMIT, Reach, State,
};
use crate::Instant;
use crate::drops::DropReason;
use crate::endpoint::{Holder, PortSpace};
use crate::link::{Direction, Discarded};
use crate::network::SendError;
use crate::wire::Protocol;

/// How long to wait before retrying resets that found a queue full.
const RESET_RETRY: Duration = Duration::from_millis(5);

/// A gateway passes an IPX peer's SYN to its kernel over IPv4 and, if the kernel refuses it, again
/// over IPv6. This is how long to wait for the answer over IPv6. After two such timeouts, the SYN
/// goes to another gateway that may take it. If there is none, the peer gets a reset. A kernel
/// answers at once, unless it has no IPv6.
const IPV6_ANSWER_TIMEOUT: Duration = Duration::from_millis(100);

impl Phase {
    /// How long a flow may be idle before it expires.
    fn timeout(self, stage: Stage) -> Duration {
        Duration::from_secs(match (self, stage) {
            (Self::Running, Stage::OfferedOverIpv6) => return IPV6_ANSWER_TIMEOUT,
            // Five days, as in Linux's connection tracking, so that an idle login is not cut off.
            (Self::Running, Stage::Open) => 5 * 24 * 3600,
            // The five minutes that RFC 4787 §4.3 recommends.
            (Self::Running, Stage::Datagrams) => 300,
            (Self::Running, Stage::Opening | Stage::Closed) => 60,
            // Longer than the two minutes that Linux may leave between probes of a closed window.
            (Self::Draining, Stage::Open) => 150,
            (Self::Draining, Stage::Opening | Stage::Closed) => 2,
            (Self::Draining, Stage::Datagrams | Stage::OfferedOverIpv6) | (Self::Aborting, _) => 0,
        })
    }
}

impl Gateway {
    /// The flow that expires first, and when.
    fn next_expiry(&self) -> Option<(Instant, KernelKey)> {
        let expiries = Stage::ALL.into_iter().filter_map(|stage| {
            let (key, flow) = self.flows.oldest(stage)?;
            Some((flow.last_used + self.phase.timeout(stage), key))
        });
        expiries.min_by_key(|&(when, _)| when)
    }
}

impl State {
    /// The time at which the gateways next have work. [`Instant::ZERO`] means at once, because
    /// packets are waiting in a queue.
    pub fn deadline(&self) -> Option<Instant> {
        let deadlines =
            self.gateways
                .values()
                .filter_map(|gateway| match gateway.to_kernel.is_empty() {
                    true => Some(gateway.next_expiry()?.0.max(self.expiry_paused_until)),
                    false => Some(Instant::ZERO),
                });
        let pending = (!self.pending.is_empty()).then_some(Instant::ZERO);
        deadlines
            .chain(pending)
            .chain(self.next_query_retry.filter(|_| !self.gateways.is_empty()))
            .chain(self.reassembler.deadline())
            .min()
    }
}

impl Gateways<'_> {
    /// Opens a gateway.
    pub fn open(&mut self, mut config: Config) -> Result<GatewayId, OpenError> {
        if self.state.gateways.len() >= MAX_GATEWAYS {
            return Err(OpenError::TooMany);
        }
        self.state.next_id += 1;
        let id = GatewayId(self.state.next_id);
        if let Reach::Published(ports) = &mut config.reach {
            ports.sort_unstable();
            ports.dedup();
            for (protocol, port) in in_both_protocols(ports) {
                if port < FIRST_UNPRIVILEGED_PORT && !config.is_privileged {
                    return Err(OpenError::Privileged(port));
                }
                if !self
                    .ports
                    .is_available(protocol, port, Holder::Gateway(id.0))
                {
                    return Err(OpenError::InUse(port));
                }
            }
            for (protocol, port) in in_both_protocols(ports) {
                self.ports.add(protocol, port, Holder::Gateway(id.0));
            }
        }
        let gateway = Gateway {
            config,
            phase: Phase::Running,
            flows: Flows::new(&mut self.state.random),
            to_kernel: KernelQueue::new(QUEUE_LIMIT),
            pings: None,
            udp_fallback: UdpFallback::new(),
        };
        self.state.gateways.insert(id, gateway);
        Ok(id)
    }

    /// Releases a gateway's published ports (those that it has opened to IPX peers) and ends its
    /// UDP flows, but lets its TCP connections finish.
    pub fn drain(&mut self, id: GatewayId) {
        self.shut_down(id, Phase::Draining);
    }

    /// Like [`drain`](Self::drain), but later calls to `poll` reset the gateway's TCP connections
    /// at both ends.
    pub fn abort(&mut self, id: GatewayId) {
        self.shut_down(id, Phase::Aborting);
    }

    /// Frees a drained or aborted gateway if it has nothing left to do. Returns `true` if the
    /// gateway no longer exists.
    pub fn reap(&mut self, id: GatewayId) -> bool {
        let is_done = self.state.gateways.get(&id).is_none_or(|gateway| {
            gateway.phase != Phase::Running
                && gateway.flows.len() == 0
                && gateway.to_kernel.is_empty()
        });
        if is_done && let Some(pings) = self.state.gateways.remove(&id).and_then(|it| it.pings) {
            self.ports
                .release(PortSpace::Ipx, pings.socket, Holder::Gateway(id.0));
        }
        is_done
    }

    fn shut_down(&mut self, id: GatewayId, phase: Phase) {
        let Some(gateway) = self.state.gateways.get_mut(&id) else {
            return;
        };
        gateway.phase = gateway.phase.max(phase);
        let reach = std::mem::replace(&mut gateway.config.reach, Reach::Published(Vec::new()));
        if let Reach::Published(ports) = reach {
            for (protocol, port) in in_both_protocols(&ports) {
                self.ports.release(protocol, port, Holder::Gateway(id.0));
            }
        }
        // Remove UDP flows at once, so that a restarted server finds its port free.
        while let Some((key, _)) = self.state.gateway(id).flows.oldest(Stage::Datagrams) {
            self.remove_flow(id, key);
        }
    }

    /// Reports the IP datagrams whose reassembly has been abandoned. Then removes the flows that
    /// have been idle for too long, and resets those of their TCP connections that are open. A
    /// gateway that is shutting down also resets those that are still opening.
    pub(crate) fn poll(&mut self, now: Instant) {
        while let Some(datagram) = self.state.reassembler.next_abandoned(now) {
            let reason = DropReason::GatewayReassemblyFailed {
                failure: datagram.failure,
            };
            self.layers
                .links
                .discard(Direction::Out, reason, Discarded::Unknown);
        }
        // Stay on each gateway until it has no expired flow, or its resets find a queue full.
        let mut next = GatewayId(0);
        while let Some((&id, gateway)) = self.state.gateways.range(next..).next() {
            // An offer is a peer's SYN that awaits the kernel's answer over IPv6.
            let is_offer =
                |key| gateway.flows.get(&key).map(FlowEntry::stage) == Some(Stage::OfferedOverIpv6);
            match gateway.next_expiry().filter(|&(when, _)| when <= now) {
                Some((_, key)) if is_offer(key) => self.on_offer_timeout(now, id, key),
                Some((_, key)) if self.try_send_resets(id, key) => _ = self.remove_flow(id, key),
                Some(_) => {
                    self.state.expiry_paused_until = now + RESET_RETRY;
                    next = GatewayId(id.0 + 1);
                }
                None => next = GatewayId(id.0 + 1),
            }
        }
    }

    /// Sends resets to both ends of a flow that is being removed, if it is a TCP connection that
    /// has not closed. Returns `false` if a queue is full, in which case the caller must try again
    /// later.
    pub(super) fn try_send_resets(&mut self, id: GatewayId, key: KernelKey) -> bool {
        let gateway = self.state.gateway(id);
        let is_live = |stage| matches!(stage, Stage::Open | Stage::Opening);
        let Some(flow) = gateway.flows.get(&key).filter(|flow| is_live(flow.stage())) else {
            return true;
        };
        let (tracker, path, port) = (flow.tracker.clone(), flow.path, flow.ipx_key.port);
        // Do not reset a connection that is still in its handshake, unless the gateway is shutting
        // down. The end that is connecting may retransmit its SYN, and that starts a new flow.
        if gateway.phase == Phase::Running && tracker.stage() == Stage::Opening {
            return true;
        }
        if gateway.to_kernel.is_full() {
            return false;
        }
        // The peer gets resets only if it has sent a segment.
        for mut reset in tracker
            .resets(End::Peer)
            .filter(|_| tracker.has_seen(End::Peer))
        {
            (reset.source_port, reset.destination_port) = (port, key.peer_port);
            if let Err(SendError::Busy(_)) = self.send_segment(path, &reset, &[]) {
                return false;
            }
        }
        for mut reset in tracker.resets(End::Kernel) {
            (reset.source_port, reset.destination_port) = (key.peer_port, key.port);
            self.state.gateway(id).write_tcp(key.peer, &reset, &[]);
        }
        true
    }
}

fn in_both_protocols(ports: &[u16]) -> impl Iterator<Item = (Protocol, u16)> {
    ports
        .iter()
        .flat_map(|&port| Protocol::ALL.map(|protocol| (protocol, port)))
}
