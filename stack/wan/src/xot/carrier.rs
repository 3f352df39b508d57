//! An open circuit at work: IPX and IP in its PDUs, and the timers that end it (RFC 1356 §3).

use super::connection::{Connection, End, Phase};
use super::inet::Inet;
use crate::context::Context;
use crate::ipxwan::Session;
use crate::wire::call::X121;
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::Packet;
use crate::x25::{Circuit, News, diagnostic};
use crate::{Flow, PipeId, Problem, XotConfig, earliest, is_due};
use ipxstack::Instant;
use ipxstack::wire::Malformed;

pub struct Carrier {
    pipe: PipeId,
    remote: X121,
    pub circuit: Circuit,
    /// What it was called with.
    nlpid: Nlpid,
    pub is_permanent: bool,
    pub session: Option<Session>,
    /// The peer opened it.
    was_called: bool,
    has_carried_ip: bool,
    /// On a multiplexed circuit the protocols take turns.
    ip_goes_next: bool,
    opened: Instant,
    last_used: Instant,
}

impl Carrier {
    pub fn new(
        now: Instant,
        on: &Connection,
        flow: Flow,
        nlpid: Nlpid,
        session: Option<Session>,
    ) -> Self {
        Self {
            pipe: on.pipe,
            remote: on.remote,
            circuit: Circuit::new(on.header, flow),
            nlpid,
            is_permanent: false,
            session,
            was_called: matches!(on.phase, Phase::Silent { .. }),
            has_carried_ip: false,
            ip_goes_next: false,
            opened: now,
            last_used: now,
        }
    }

    pub fn end_session(&mut self, cx: &mut Context) {
        if let Some(mut session) = self.session.take() {
            session.reset(cx);
        }
    }

    pub fn receive(
        &mut self,
        cx: &mut Context,
        inet: Option<&mut Inet>,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), End> {
        match self.circuit.receive(cx.now, cx.output(self.pipe), packet) {
            News::Nothing => {}
            News::Fault => cx.port.counters.in_errors += 1,
            News::Interrupt => cx.port.counters.in_interrupts += 1,
            // §4.3: the call has reached a terminal server.
            News::Qualified => return Err(failure(Problem::Qualified(self.remote))),
            News::Reset => {
                cx.port.counters.resets += 1;
                // RFC 1362 §1.3: on a permanent circuit it may mean that the peer has restarted.
                if let Some(session) = self.session.as_mut().filter(|_| self.is_permanent) {
                    if session.is_up() {
                        cx.report(Problem::Restarted);
                    }
                    session.reset(cx);
                }
            }
            News::Pdu(pdu) => {
                self.last_used = cx.now;
                let named = match self.nlpid {
                    Nlpid::Null => Nlpid::split(pdu),
                    nlpid => Some((nlpid, pdu)),
                };
                match (named, &mut self.session, inet) {
                    (Some((Nlpid::SnapIpx, packet)), Some(session), _) => {
                        session.receive(cx, packet).map_err(failure)?;
                    }
                    (Some((Nlpid::Ip | Nlpid::SnapIp, packet)), _, Some(inet)) => {
                        self.has_carried_ip = true;
                        inet.receive(cx, self.pipe, self.remote, packet);
                    }
                    _ => cx.port.counters.in_discards += 1,
                }
            }
        }
        Ok(())
    }

    pub fn transmit(&mut self, cx: &mut Context, mut inet: Option<&mut Inet>) {
        if let Some(session) = &mut self.session {
            session.collect(cx);
        }
        loop {
            self.circuit.transmit(cx.now, cx.output(self.pipe));
            let has_ipx = self.session.as_ref().is_some_and(Session::has_packet);
            let inet = inet.as_deref_mut().filter(|it| it.has_packet(self.pipe));
            if !((has_ipx || inet.is_some()) && self.circuit.has_room() && cx.is_ready(self.pipe)) {
                break;
            }
            let inet = inet.filter(|_| self.ip_goes_next || !has_ipx);
            self.has_carried_ip |= inet.is_some();
            self.ip_goes_next = inet.is_none();
            let next = match (inet, &mut self.session) {
                (Some(inet), _) => inet.next_packet(self.pipe),
                (None, Some(session)) => session.next_packet(cx).map(|it| (Nlpid::SnapIpx, it)),
                (None, None) => None,
            };
            let Some((nlpid, packet)) = next else {
                break;
            };
            let is_multiplexed = self.nlpid == Nlpid::Null;
            let prefix = if is_multiplexed { nlpid.octets() } else { &[] };
            self.circuit.load([prefix, packet]);
            self.last_used = cx.now;
        }
        self.circuit.acknowledge(cx.output(self.pipe));
    }

    /// §3.8 and §3.9.
    fn idle_deadline(&self, config: &XotConfig) -> Option<Instant> {
        let idle = config.idle.filter(|_| !self.is_permanent)?;
        Some((self.last_used + idle).max(self.opened + config.holding))
    }

    pub fn deadline(&self, config: &XotConfig) -> Option<Instant> {
        earliest([
            self.circuit.deadline(),
            self.session.as_ref().and_then(Session::deadline),
            self.idle_deadline(config),
        ])
    }

    pub fn poll(&mut self, cx: &mut Context, config: &XotConfig) -> Result<(), End> {
        let timers = self.circuit.poll(cx.now, cx.output(self.pipe));
        timers.map_err(|diagnostic| End::violation(self.remote, diagnostic))?;
        match self.session.as_mut().map(|session| session.poll(cx)) {
            // A multiplexed circuit may have been opened for IP alone.
            Some(Err(Problem::NoAnswer)) if self.has_carried_ip && self.was_called => {
                self.end_session(cx);
            }
            Some(Err(Problem::NoAnswer)) if self.nlpid == Nlpid::Null && config.ipv4.is_some() => {
                return Err(failure(Problem::NoAnswerBesideIp));
            }
            Some(Err(problem)) => return Err(failure(problem)),
            _ => {}
        }
        match (is_due(self.idle_deadline(config), cx.now), &self.session) {
            (false, _) => Ok(()),
            (true, None) => Err(End::quietly(Some(diagnostic::NONE))),
            (true, Some(_)) => Err(failure(Problem::Idle(self.remote))),
        }
    }
}

/// X.25 has no diagnostic for what goes wrong above it.
fn failure(problem: Problem) -> End {
    End::clearing(diagnostic::NONE, problem)
}
