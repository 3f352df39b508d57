//! One TCP connection, and how far its circuit has come.

use std::time::Duration;

use super::Xot;
use super::carrier::Carrier;
use crate::context::Context;
use crate::ipxwan::Session;
use crate::wire::call::X121;
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::{self, Body, Header, Modulo, Packet};
use crate::wire::xot;
use crate::x25::{diagnostic, send};
use crate::{PipeId, Problem, State, Status, XotConfig, is_due};
use ipxstack::Instant;

/// How long a caller has to say what it wants.
const SILENCE: Duration = Duration::from_secs(10);

/// T21: how long a call may go unanswered.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(200);

pub enum Phase {
    /// A caller has connected, and not yet called.
    Silent {
        until: Instant,
    },
    /// Our Call awaits its answer.
    Calling {
        until: Instant,
        nlpid: Nlpid,
        for_ipx: bool,
    },
    /// So does our PVC setup.
    Joining {
        until: Instant,
    },
    Open(Box<Carrier>),
    /// Its packets pass to another connection.
    Switched {
        partner: PipeId,
        has_spoken: bool,
    },
}

/// How a connection ends.
pub struct End {
    /// The diagnostic of a Clear to send first.
    pub clear: Option<u8>,
    pub problem: Option<Problem>,
}

impl End {
    pub fn clearing(diagnostic: u8, problem: Problem) -> Self {
        Self {
            clear: Some(diagnostic),
            problem: Some(problem),
        }
    }

    pub fn violation(remote: X121, diagnostic: u8) -> Self {
        Self::clearing(diagnostic, Problem::Violation(remote, diagnostic))
    }

    pub fn quietly(clear: Option<u8>) -> Self {
        Self {
            clear,
            problem: None,
        }
    }
}

impl From<Problem> for End {
    fn from(problem: Problem) -> Self {
        Self {
            clear: None,
            problem: Some(problem),
        }
    }
}

pub struct Connection {
    pub pipe: PipeId,
    /// RFC 1613 §5: the channel means nothing. We keep to that of the Call, and never check it.
    pub header: Header,
    pub remote: X121,
    pub phase: Phase,
    /// The start of a packet.
    pub input: Vec<u8>,
}

impl Connection {
    pub fn new(pipe: PipeId, modulo: Modulo, remote: X121, phase: Phase) -> Self {
        Self {
            pipe,
            header: Header { modulo, channel: 1 },
            remote,
            phase,
            input: Vec::new(),
        }
    }

    pub fn from_caller(now: Instant, pipe: PipeId) -> Self {
        let until = now + SILENCE;
        let phase = Phase::Silent { until };
        Self::new(pipe, Modulo::Basic, X121::default(), phase)
    }

    pub fn is_permanent(&self) -> bool {
        match &self.phase {
            Phase::Joining { .. } => true,
            Phase::Open(carrier) => carrier.is_permanent,
            _ => false,
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &XotConfig) -> Result<(), End> {
        let is_late = is_due(self.deadline(config), cx.now);
        match &mut self.phase {
            _ if !is_late => Ok(()),
            Phase::Open(carrier) => carrier.poll(cx, config),
            Phase::Silent { .. } => Err(Problem::SilentCaller.into()),
            _ => Err(End::clearing(
                diagnostic::CALL_TIMED_OUT,
                Problem::CallUnanswered(self.remote),
            )),
        }
    }

    pub fn deadline(&self, config: &XotConfig) -> Option<Instant> {
        match &self.phase {
            Phase::Silent { until } | Phase::Calling { until, .. } | Phase::Joining { until } => {
                Some(*until)
            }
            Phase::Open(carrier) => carrier.deadline(config),
            Phase::Switched { .. } => None,
        }
    }

    /// Only a circuit for IPX has one.
    pub fn status(&self) -> Option<Status> {
        let status = match &self.phase {
            Phase::Calling { for_ipx: true, .. } | Phase::Joining { .. } => {
                Status::new(State::Connecting)
            }
            Phase::Open(carrier) => carrier.session.as_ref()?.status(),
            _ => return None,
        };
        Some(Status {
            pipe: Some(self.pipe),
            remote: self.remote,
            ..status
        })
    }
}

impl Xot {
    /// Takes in one packet with its XOT header. `on` is out of the table meanwhile.
    pub(super) fn on_record(
        &mut self,
        cx: &mut Context,
        on: &mut Connection,
        record: &[u8],
    ) -> Result<(), End> {
        let bytes = &record[xot::HEADER_LEN..];
        let packet = Packet::parse(bytes);
        let is_switched_call = !on.is_permanent();
        match (&mut on.phase, packet.as_ref().map(|packet| &packet.body)) {
            // RFC 1613 §6.2: nothing is changed on the way.
            (
                Phase::Switched {
                    partner,
                    has_spoken,
                },
                _,
            ) => {
                *has_spoken = true;
                cx.output(*partner).extend(record);
            }
            // §6.4, and §6.1 for the confirmation.
            _ if x25::is_local(bytes) => cx.port.counters.in_discards += 1,
            (_, Ok(Body::ClearConfirm)) => cx.port.counters.in_discards += 1,
            (_, Ok(&Body::Clear(why))) if is_switched_call => {
                send(cx.output(on.pipe), on.header, Body::ClearConfirm);
                let is_routine = why.cause == 0 && why.diagnostic == diagnostic::NONE;
                return Err(match &on.phase {
                    Phase::Open(it) if is_routine && it.session.is_none() => End::quietly(None),
                    Phase::Open(it)
                        if is_routine && it.session.as_ref().is_some_and(Session::is_halfway) =>
                    {
                        Problem::Unfinished.into()
                    }
                    _ => Problem::Cleared(on.remote, why).into(),
                });
            }
            (Phase::Silent { .. }, _) if x25::is_call(bytes) => {
                on.header = Header::parse(bytes).unwrap_or(on.header);
                cx.port.counters.in_calls += 1;
                return self.answer(cx, on, packet, record).map_err(|diagnostic| {
                    cx.port.counters.in_call_refusals += 1;
                    End::clearing(diagnostic, Problem::Refused(on.remote, diagnostic))
                });
            }
            (Phase::Silent { .. }, _) if x25::is_pvc_setup(bytes) => {
                on.header = Header::parse(bytes).unwrap_or(on.header);
                return self.answer_pvc(cx, on, packet);
            }
            // §6.1: before the Call, nothing else means anything.
            (Phase::Silent { .. }, _) => cx.port.counters.in_discards += 1,
            (Phase::Calling { .. }, _) => return self.on_answer(cx, on, packet),
            (Phase::Joining { .. }, _) => return self.on_pvc_answer(cx, on, packet),
            (Phase::Open(_), Ok(Body::Call(_) | Body::Accepted(_))) if is_switched_call => {
                return Err(End::violation(on.remote, diagnostic::WRONG_WHILE_OPEN));
            }
            (Phase::Open(carrier), _) => return carrier.receive(cx, self.inet.as_mut(), packet),
        }
        Ok(())
    }
}
