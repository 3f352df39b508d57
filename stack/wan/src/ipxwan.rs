//! IPXWAN, the negotiation by which two routers start a WAN link (RFC 1362 §3 and §4).
//!
//! A router's *primary* network number is the number of its internal network. Like a loopback
//! address in IP, it identifies the router.
//!
//! Both routers send Timer Requests. The router with the lower primary number answers with a Timer
//! Response, and becomes the slave. The other router, the master, computes the link delay from the
//! round trip, allocates a network number, and sends both in an Information Request.
//! The slave's Information Response completes the negotiation.

use std::collections::VecDeque;
use std::time::Duration;

use ipxaddress::{NetworkNumber, Node};

use crate::context::{Context, PortState};
use crate::router::is_free;
use crate::wire::ipxwan::{
    INFORMATION, Information, Kind, PAD, Packet, RIP_AND_SAP, ROUTING_TYPE, WanOption,
};
use crate::{NegotiatedLink, PortError, Role, Router};
use ipxstack::Instant;
use ipxstack::drops::DropReason;
use ipxstack::wire::Malformed;

/// §3: the time between Timer Requests.
const TIMER_REQUEST_INTERVAL: Duration = Duration::from_secs(20);

/// Offers the only routing type that we support: IPX's RIP for routes, with SAP for services.
const RIP_OPTION: WanOption = WanOption {
    number: ROUTING_TYPE,
    accept: true,
    data: RIP_AND_SAP,
};

enum Phase {
    /// We are sending Timer Requests, and the roles are not decided yet.
    TimerExchange {
        /// The sequence number of our latest Timer Request.
        sequence: u8,
        /// When that request was sent.
        sent_at: Instant,
        /// When to send another request.
        retry_at: Instant,
    },
    /// We are the master, and have sent the Information Request.
    AwaitingInformationResponse { network: NetworkNumber, delay: u16 },
    /// We are the slave, and have sent a Timer Response.
    AwaitingInformationRequest,
    /// The link is up, with this network number.
    Done(NetworkNumber),
}

/// The state of the IPXWAN negotiation on one circuit.
pub struct Exchange {
    phase: Phase,
    /// How long each of the two steps, the timer exchange and the information exchange, may take.
    timeout: Duration,
    /// When the current step times out.
    timeout_at: Instant,
    /// Whether the circuit can be open while no router runs at its other end, as on Frame Relay.
    /// Our requests may then be lost, or wait in a buffer until the peer starts.
    peer_may_be_absent: bool,
    /// Set if the peer claims the same primary number as this router. Neither end can then become
    /// the master.
    same_primary: Option<NetworkNumber>,
    /// Packets that wait to be sent. Only the latest of each kind is kept.
    outbox: VecDeque<(Kind, Vec<u8>)>,
}

impl Exchange {
    /// Starts a negotiation. The next poll queues the first Timer Request.
    pub fn new(now: Instant, timeout: Duration, peer_may_be_absent: bool) -> Self {
        Self {
            phase: Phase::TimerExchange {
                // The increment before the first request wraps this to 0.
                sequence: u8::MAX,
                sent_at: now,
                retry_at: now,
            },
            timeout,
            timeout_at: now + timeout,
            peer_may_be_absent,
            same_primary: None,
            outbox: VecDeque::new(),
        }
    }

    /// Ends the negotiation before it has sent anything, because PPP's IPX Control Protocol (IPXCP)
    /// has already agreed on the link's network number. Fails if that number is invalid or in use.
    pub fn skip(&mut self, cx: &mut Context, network: NetworkNumber) -> Result<(), PortError> {
        let is_reserved = match &cx.port.router {
            // `reserve` fails if `network` is either router's primary number. IPXCP does not tell
            // us the peer's, so pass our own in its place.
            Some(router) => router.reserve(cx.io.stack(), network, router.primary),
            None => is_free(cx.io.stack(), network),
        };
        if !is_reserved {
            return Err(PortError::NetworkInUse(network));
        }
        self.phase = Phase::Done(network);
        Ok(())
    }

    /// The reason why the negotiation cannot succeed, if one is known before it times out.
    pub fn known_error(&self) -> Option<PortError> {
        self.same_primary.map(PortError::SamePrimary)
    }

    /// Releases the link's network number, and restarts the negotiation.
    pub fn reset(&mut self, cx: &mut Context) {
        // The second argument of `release` says whether the link came up.
        match (&self.phase, &cx.port.router) {
            (&Phase::AwaitingInformationResponse { network, .. }, Some(router)) => {
                router.release(network, false)
            }
            (&Phase::Done(network), Some(router)) => router.release(network, true),
            _ => {}
        }
        *self = Self::new(cx.now, self.timeout, self.peer_may_be_absent);
    }

    pub fn has_packet(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Whether the next packet to send is a Timer Request.
    pub fn has_pending_timer_request(&self) -> bool {
        matches!(self.phase, Phase::TimerExchange { .. }) && self.has_packet()
    }

    /// Whether the timer exchange is complete, and the information exchange is not.
    pub fn is_exchanging_information(&self) -> bool {
        matches!(
            self.phase,
            Phase::AwaitingInformationResponse { .. } | Phase::AwaitingInformationRequest
        )
    }

    /// Returns the next packet to send. The round trip of a Timer Request is measured from this
    /// call, because its time in the queue is not part of the link's delay.
    pub fn next_packet(&mut self, now: Instant) -> Option<Vec<u8>> {
        let (_, packet) = self.outbox.pop_front()?;
        if let Phase::TimerExchange {
            sent_at, retry_at, ..
        } = &mut self.phase
        {
            (*sent_at, *retry_at) = (now, now + TIMER_REQUEST_INTERVAL);
        }
        Some(packet)
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::TimerExchange { retry_at, .. } if !self.has_packet() => {
                Some(retry_at.min(self.timeout_at))
            }
            Phase::Done(_) => None,
            _ => Some(self.timeout_at),
        }
    }

    /// Queues a Timer Request if one is due. Fails if the current step has timed out.
    pub fn poll(&mut self, cx: &mut Context) -> Result<(), PortError> {
        if let Phase::Done(_) = self.phase {
            return Ok(());
        }
        let (primary, has_timed_out) = (router(cx.port)?.primary, self.timeout_at <= cx.now);
        match self.phase {
            Phase::TimerExchange { .. } if has_timed_out => {
                Err(self.known_error().unwrap_or(PortError::NoAnswer))
            }
            Phase::AwaitingInformationResponse { .. } | Phase::AwaitingInformationRequest
                if has_timed_out =>
            {
                Err(PortError::Unfinished)
            }
            Phase::TimerExchange {
                sequence, retry_at, ..
            } if retry_at <= cx.now && !self.has_packet() => {
                let sequence = sequence.wrapping_add(1);
                self.phase = Phase::TimerExchange {
                    sequence,
                    sent_at: cx.now,
                    retry_at: cx.now + TIMER_REQUEST_INTERVAL,
                };
                self.send(primary, Kind::TimerRequest, sequence, vec![RIP_OPTION]);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Processes a packet, and returns the link's parameters if it completes the negotiation.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        packet: &Packet,
    ) -> Result<Option<NegotiatedLink>, PortError> {
        let primary = router(cx.port)?.primary;
        // The router with the lower primary number becomes the slave. During the timer exchange, an
        // empty outbox means that our latest Timer Request has been sent.
        let (is_peer_lower, is_request_sent) =
            (packet.sender_primary < primary, !self.has_packet());
        match (packet.kind, &mut self.phase) {
            (Kind::TimerRequest, Phase::TimerExchange { .. })
                if packet.sender_primary == primary =>
            {
                if self.same_primary.replace(primary).is_none() {
                    cx.report(PortError::SamePrimary(primary));
                }
            }
            (Kind::TimerRequest, Phase::TimerExchange { retry_at, .. }) if is_peer_lower => {
                // We will be the master, which does not answer Timer Requests. But a request with
                // sequence number 0 means that the slave has just started. If the circuit can be
                // open without a peer, our own request was therefore lost, or has waited in a
                // buffer and would give a wrong delay. So send a new one now.
                if self.peer_may_be_absent && packet.sequence == 0 && is_request_sent {
                    *retry_at = cx.now;
                }
            }
            (
                Kind::TimerRequest,
                Phase::TimerExchange { .. } | Phase::AwaitingInformationRequest,
            ) if !is_peer_lower => {
                self.send_timer_response(cx.now, primary, packet);
            }
            (
                Kind::TimerResponse,
                &mut Phase::TimerExchange {
                    sequence, sent_at, ..
                },
            ) if is_peer_lower && is_request_sent && packet.sequence == sequence => {
                self.become_master(cx, packet, link_delay(cx.now - sent_at))?;
            }
            (Kind::InformationRequest, Phase::AwaitingInformationRequest) => {
                if let Some(info) = parse_information(cx, packet) {
                    if !router(cx.port)?.reserve(cx.io.stack(), info.network, packet.sender_primary)
                    {
                        return Err(PortError::NetworkTaken(info.network));
                    }
                    self.phase = Phase::Done(info.network);
                    self.send_information(cx, Kind::InformationResponse, info.delay, info.network)?;
                    return Ok(Some(negotiated(Role::Slave, packet, info)));
                }
            }
            (
                Kind::InformationResponse,
                &mut Phase::AwaitingInformationResponse { network, delay },
            ) => {
                if let Some(info) = parse_information(cx, packet).filter(|it| it.network == network)
                {
                    self.phase = Phase::Done(network);
                    let info = Information { delay, ..info };
                    return Ok(Some(negotiated(Role::Master, packet, info)));
                }
            }
            _ => cx.port.discard_received(DropReason::WanUnexpected {
                packet: "this IPXWAN packet",
            }),
        }
        Ok(None)
    }

    /// §4.2: the response repeats the request's options, and accepts only the padding option and
    /// one routing type.
    fn send_timer_response(&mut self, now: Instant, primary: NetworkNumber, request: &Packet) {
        let mut options = request.options.clone();
        options
            .iter_mut()
            .for_each(|it| it.accept = it.number == PAD);
        match options.iter().position(is_rip) {
            Some(index) => options[index].accept = true,
            // §4.1: if the master offers no routing type that we support, answer with RIP, which
            // every router must support.
            None => {
                // The option count is one octet, so leave room for one more option.
                options.truncate(usize::from(u8::MAX) - 1);
                options.insert(0, RIP_OPTION);
            }
        }
        self.send(primary, Kind::TimerResponse, request.sequence, options);
        if let Phase::TimerExchange { .. } = self.phase {
            (self.phase, self.timeout_at) = (Phase::AwaitingInformationRequest, now + self.timeout);
        }
    }

    /// Allocates the link's network number, and queues the Information Request. `delay` is the link
    /// delay in milliseconds.
    fn become_master(
        &mut self,
        cx: &mut Context,
        response: &Packet,
        delay: u16,
    ) -> Result<(), PortError> {
        if !response.options.iter().any(|it| it.accept && is_rip(it)) {
            return Err(PortError::NoCommonRouting);
        }
        let network = router(cx.port)?.allocate(cx.io.stack(), response.sender_primary)?;
        (self.phase, self.timeout_at) = (
            Phase::AwaitingInformationResponse { network, delay },
            cx.now + self.timeout,
        );
        self.send_information(cx, Kind::InformationRequest, delay, network)
    }

    fn send_information(
        &mut self,
        cx: &mut Context,
        kind: Kind,
        delay: u16,
        network: NetworkNumber,
    ) -> Result<(), PortError> {
        let own = router(cx.port)?;
        let info = Information {
            delay,
            network,
            name: own.name.as_bytes(),
        };
        let option = WanOption {
            number: INFORMATION,
            accept: true,
            data: &info.emit(),
        };
        // Only timer packets are matched by sequence number, so an information packet has number 0.
        self.send(own.primary, kind, 0, vec![option]);
        Ok(())
    }

    /// Queues a packet, in place of any queued packet of the same kind.
    fn send(&mut self, primary: NetworkNumber, kind: Kind, sequence: u8, options: Vec<WanOption>) {
        self.outbox.retain(|&(queued, _)| queued != kind);
        let packet = Packet {
            kind,
            sender_primary: primary,
            sequence,
            options,
        };
        self.outbox.push_back((kind, packet.emit()));
    }
}

/// This node's IPXWAN identity, or an error if the node is not a router.
pub fn router(port: &PortState) -> Result<&Router, PortError> {
    port.router.as_ref().ok_or(PortError::NoRouter)
}

/// §4: a router's node address on a link is its primary number followed by two zero octets.
pub fn node_address(primary: NetworkNumber) -> Node {
    let [a, b, c, d] = primary.0.to_be_bytes();
    Node([a, b, c, d, 0, 0])
}

fn is_rip(option: &WanOption) -> bool {
    option.number == ROUTING_TYPE && option.data == RIP_AND_SAP
}

/// The packet's information option. If it is missing or invalid, the packet is counted as dropped.
fn parse_information<'a>(cx: &mut Context, packet: &Packet<'a>) -> Option<Information<'a>> {
    let option = packet.options.iter().find(|it| it.number == INFORMATION);
    let info = option.and_then(|option| Information::parse(option.data).ok());
    if info.is_none() {
        cx.port
            .discard_malformed("IPXWAN information", Malformed::Field);
    }
    info
}

fn negotiated(role: Role, packet: &Packet, info: Information) -> NegotiatedLink {
    NegotiatedLink {
        role: Some(role),
        peer_name: info.name.escape_ascii().to_string(),
        peer_node: Some(node_address(packet.sender_primary)),
        network: info.network,
        delay: info.delay,
    }
}

/// The link delay in milliseconds (§4.3): `ticks × 6 × 55`. Here `ticks` is the round trip in whole
/// ticks of 1/18 s, 6 is the RFC's factor, and 55 is the milliseconds in a tick. `ticks` is at
/// least 1 and at most 198, because 199 × 6 × 55 would overflow the 16-bit field.
pub fn link_delay(round_trip: Duration) -> u16 {
    (round_trip.as_micros() * 18 / 1_000_000).clamp(1, 198) as u16 * 6 * 55
}
