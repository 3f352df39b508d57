//! Carries IPX and IP on an open X.25 circuit, and clears (closes) the circuit when it is idle
//! (RFC 1356 §3).

use super::ip::IpOverX25;
use super::teardown::Teardown;
use crate::context::Context;
use crate::session::Session;
use crate::wire::call::X121;
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::Packet;
use crate::x25::{Circuit, CircuitEvent, diagnostic};
use crate::{PortError, StreamId, XotConfig, earliest, is_due};
use ipxstack::Instant;
use ipxstack::drops::DropReason;
use ipxstack::wire::Malformed;

/// How a circuit came to be open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CircuitOrigin {
    /// This end placed the call, which is X.25's request for a circuit.
    Outgoing,
    /// The peer placed the call.
    Incoming,
    /// It is a permanent virtual circuit.
    Permanent,
}

pub struct OpenCircuit {
    stream: StreamId,
    /// The peer's X.25 address.
    remote: X121,
    circuit: Circuit,
    /// The network layer protocol identifier (NLPID) from the call. `Null` means that the circuit
    /// is multiplexed: it can carry both IP and IPX, and each packet has its own identifier.
    nlpid: Nlpid,
    origin: CircuitOrigin,
    /// The IPX link, and the state of IPXWAN, the routers' handshake that starts it. `None` if the
    /// circuit carries no IPX.
    session: Option<Session>,
    /// Whether any IP packet has been sent or received on the circuit.
    has_carried_ip: bool,
    /// Whether IP goes first when both IP and IPX have a packet waiting. It is true after an IPX
    /// packet and false after an IP packet, so the two alternate.
    ip_goes_next: bool,
    opened: Instant,
    last_used: Instant,
}

impl OpenCircuit {
    pub fn new(
        now: Instant,
        stream: StreamId,
        remote: X121,
        circuit: Circuit,
        origin: CircuitOrigin,
        nlpid: Nlpid,
        session: Option<Session>,
    ) -> Self {
        Self {
            stream,
            remote,
            circuit,
            nlpid,
            origin,
            session,

            has_carried_ip: false,
            ip_goes_next: false,
            opened: now,
            last_used: now,
        }
    }

    pub fn is_permanent(&self) -> bool {
        self.origin == CircuitOrigin::Permanent
    }

    pub fn session(&self) -> Option<&Session> {
        self.session.as_ref()
    }

    /// Removes the circuit's IPX link. The circuit itself stays open.
    pub fn end_session(&mut self, cx: &mut Context) {
        if let Some(mut session) = self.session.take() {
            session.reset(cx);
        }
    }

    pub fn receive(
        &mut self,
        cx: &mut Context,
        ip: Option<&mut IpOverX25>,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), Teardown> {
        match self.circuit.receive(cx.now, cx.output(self.stream), packet) {
            CircuitEvent::Nothing => {}
            CircuitEvent::ProtocolError => cx.port.discard_received(DropReason::X25ProtocolError),
            CircuitEvent::Ignored => cx.port.discard_received(DropReason::X25Resetting),
            CircuitEvent::Interrupt => cx.port.counters.in_interrupts += 1,
            // Data with the Q (qualifier) bit means that the call has reached a terminal server
            // (RFC 1356 §4.3).
            CircuitEvent::Qualified => {
                return Err(clear_with_error(PortError::Qualified(self.remote)));
            }
            CircuitEvent::Reset => {
                cx.port.counters.resets += 1;
                // RFC 1362 §1.3: a Reset (a restart of the sequence numbers) on a permanent circuit
                // may mean that the peer has restarted, so run IPXWAN again.
                if self.is_permanent()
                    && let Some(session) = &mut self.session
                {
                    if session.is_up() {
                        cx.report(PortError::Restarted);
                    }
                    session.reset(cx);
                }
            }
            CircuitEvent::Pdu(pdu) => {
                self.last_used = cx.now;
                let identified = match self.nlpid {
                    Nlpid::Null => Nlpid::split(pdu),
                    nlpid => Some((nlpid, pdu)),
                };
                match (identified, &mut self.session, ip) {
                    (Some((Nlpid::SnapIpx, packet)), Some(session), _) => {
                        session.receive(cx, packet).map_err(clear_with_error)?;
                    }
                    (Some((Nlpid::Ip | Nlpid::SnapIp, packet)), _, Some(ip)) => {
                        self.has_carried_ip = true;
                        ip.receive(cx, self.stream, self.remote, packet);
                    }
                    _ => cx.port.discard_received(DropReason::WanOtherProtocol),
                }
            }
        }
        Ok(())
    }

    pub fn transmit(&mut self, cx: &mut Context, mut ip: Option<&mut IpOverX25>) {
        if let Some(session) = &mut self.session {
            session.collect(cx);
        }
        loop {
            self.circuit.transmit(cx.now, cx.output(self.stream));
            let has_ipx = self.session.as_ref().is_some_and(Session::has_packet);
            let ip = ip.as_deref_mut().filter(|it| it.has_packet(self.stream));
            if !((has_ipx || ip.is_some()) && self.circuit.has_room() && cx.can_send(self.stream)) {
                break;
            }
            // From here, `ip` is `Some` only if the next packet is IP.
            let ip = ip.filter(|_| self.ip_goes_next || !has_ipx);
            self.has_carried_ip |= ip.is_some();
            self.ip_goes_next = ip.is_none();
            let next = match (ip, &mut self.session) {
                (Some(ip), _) => ip.next_packet(self.stream),
                (None, Some(session)) => session.next_packet(cx).map(|it| (Nlpid::SnapIpx, it)),
                (None, None) => None,
            };
            let Some((nlpid, packet)) = next else {
                break;
            };
            let is_multiplexed = self.nlpid == Nlpid::Null;
            let prefix = if is_multiplexed { nlpid.octets() } else { &[] };
            self.circuit.start_pdu([prefix, packet]);
            self.last_used = cx.now;
        }
        self.circuit.acknowledge(cx.output(self.stream));
    }

    /// When to clear the circuit as idle: once it has been unused for `config.idle`, and open for
    /// at least `config.holding_time` (RFC 1356 §3.8 and §3.9).
    fn idle_deadline(&self, config: &XotConfig) -> Option<Instant> {
        let idle = config.idle.filter(|_| !self.is_permanent())?;
        Some((self.last_used + idle).max(self.opened + config.holding_time))
    }

    pub fn deadline(&self, config: &XotConfig) -> Option<Instant> {
        earliest([
            self.circuit.deadline(),
            self.session.as_ref().and_then(Session::deadline),
            self.idle_deadline(config),
        ])
    }

    pub fn poll(&mut self, cx: &mut Context, config: &XotConfig) -> Result<(), Teardown> {
        let timers = self.circuit.poll(cx.now, cx.output(self.stream));
        timers.map_err(|diagnostic| Teardown::violation(self.remote, diagnostic))?;
        match self.session.as_mut().map(|session| session.poll(cx)) {
            // The peer does not answer IPXWAN, but may have opened this multiplexed circuit only
            // for IP. So keep the circuit, without IPX.
            Some(Err(PortError::NoAnswer))
                if self.has_carried_ip && self.origin == CircuitOrigin::Incoming =>
            {
                self.end_session(cx);
            }
            // The peer may want only IP, so report an error that suggests `ipx=no`.
            Some(Err(PortError::NoAnswer))
                if self.nlpid == Nlpid::Null && config.ipv4.is_some() =>
            {
                return Err(clear_with_error(PortError::NoAnswerOnSharedCircuit));
            }
            Some(Err(error)) => return Err(clear_with_error(error)),
            _ => {}
        }
        match (is_due(self.idle_deadline(config), cx.now), &self.session) {
            (false, _) => Ok(()),
            // An idle circuit without IPX ends normally. Clearing one that carries IPX takes its
            // IPX link down, so that is reported as an error.
            (true, None) => Err(Teardown::without_error(Some(diagnostic::NONE))),
            (true, Some(_)) => Err(clear_with_error(PortError::Idle(self.remote))),
        }
    }
}

/// Clears the circuit for an error of a higher layer, for which X.25 has no diagnostic code.
fn clear_with_error(error: PortError) -> Teardown {
    Teardown::clearing(diagnostic::NONE, error)
}
