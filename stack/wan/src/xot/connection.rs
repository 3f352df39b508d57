//! One TCP connection, and how far its circuit has come.

use std::time::Duration;

use super::Xot;
use super::open_circuit::OpenCircuit;
use crate::context::Context;
use crate::ipxwan::Session;
use crate::wire::call::X121;
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::{self, Body, Header, Modulo, Packet};
use crate::wire::xot;
use crate::x25::{diagnostic, send};
use crate::{PortError, State, Status, StreamId, XotConfig, is_due};
use ipxstack::Instant;

/// How long a caller has to say what it wants.
const CALL_WAIT_TIMEOUT: Duration = Duration::from_secs(10);

/// T21: how long a call may go unanswered.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(200);

pub enum Phase {
    /// A caller has connected, and not yet called.
    AwaitingCall {
        deadline: Instant,
    },
    /// Our Call awaits its answer.
    AwaitingCallAccepted {
        deadline: Instant,
        nlpid: Nlpid,
        for_ipx: bool,
    },
    /// So does our PVC setup.
    AwaitingPvcAnswer {
        deadline: Instant,
    },
    Open(Box<OpenCircuit>),
    /// Its packets pass to another connection.
    Switched {
        partner: StreamId,
        has_received: bool,
    },
}

/// How a connection ends.
pub struct Teardown {
    /// The diagnostic of a Clear to send first.
    pub clear: Option<u8>,
    pub error: Option<PortError>,
}

impl Teardown {
    pub fn clearing(diagnostic: u8, error: PortError) -> Self {
        Self {
            clear: Some(diagnostic),
            error: Some(error),
        }
    }

    pub fn violation(remote: X121, diagnostic: u8) -> Self {
        Self::clearing(diagnostic, PortError::Violation(remote, diagnostic))
    }

    pub fn without_error(clear: Option<u8>) -> Self {
        Self { clear, error: None }
    }
}

impl From<PortError> for Teardown {
    fn from(error: PortError) -> Self {
        Self {
            clear: None,
            error: Some(error),
        }
    }
}

pub struct Connection {
    pub stream: StreamId,
    /// RFC 1613 §5: the channel means nothing. We keep to that of the Call, and never check it.
    pub header: Header,
    pub remote: X121,
    pub phase: Phase,
    /// The start of a packet.
    pub input: Vec<u8>,
}

impl Connection {
    pub fn new(stream: StreamId, modulo: Modulo, remote: X121, phase: Phase) -> Self {
        Self {
            stream,
            header: Header { modulo, channel: 1 },
            remote,
            phase,
            input: Vec::new(),
        }
    }

    pub fn from_caller(now: Instant, stream: StreamId) -> Self {
        let deadline = now + CALL_WAIT_TIMEOUT;
        let phase = Phase::AwaitingCall { deadline };
        Self::new(stream, Modulo::Basic, X121::default(), phase)
    }

    pub fn is_permanent(&self) -> bool {
        match &self.phase {
            Phase::AwaitingPvcAnswer { .. } => true,
            Phase::Open(open_circuit) => open_circuit.is_permanent,
            _ => false,
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &XotConfig) -> Result<(), Teardown> {
        let is_late = is_due(self.deadline(config), cx.now);
        match &mut self.phase {
            _ if !is_late => Ok(()),
            Phase::Open(open_circuit) => open_circuit.poll(cx, config),
            Phase::AwaitingCall { .. } => Err(PortError::NoCallReceived.into()),
            _ => Err(Teardown::clearing(
                diagnostic::CALL_TIMED_OUT,
                PortError::CallUnanswered(self.remote),
            )),
        }
    }

    pub fn deadline(&self, config: &XotConfig) -> Option<Instant> {
        match &self.phase {
            Phase::AwaitingCall { deadline }
            | Phase::AwaitingCallAccepted { deadline, .. }
            | Phase::AwaitingPvcAnswer { deadline } => Some(*deadline),
            Phase::Open(open_circuit) => open_circuit.deadline(config),
            Phase::Switched { .. } => None,
        }
    }

    /// Only a circuit for IPX has one.
    pub fn status(&self) -> Option<Status> {
        let status = match &self.phase {
            Phase::AwaitingCallAccepted { for_ipx: true, .. } | Phase::AwaitingPvcAnswer { .. } => {
                Status::new(State::Connecting)
            }
            Phase::Open(open_circuit) => open_circuit.session.as_ref()?.status(),
            _ => return None,
        };
        Some(Status {
            stream: Some(self.stream),
            remote: self.remote,
            ..status
        })
    }
}

impl Xot {
    /// Takes in one packet with its XOT header. `connection` is out of the table meanwhile.
    pub(super) fn on_record(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        record: &[u8],
    ) -> Result<(), Teardown> {
        let bytes = &record[xot::HEADER_LEN..];
        let packet = Packet::parse(bytes);
        let is_svc = !connection.is_permanent();
        match (
            &mut connection.phase,
            packet.as_ref().map(|packet| &packet.body),
        ) {
            // RFC 1613 §6.2: nothing is changed on the way.
            (
                Phase::Switched {
                    partner,
                    has_received,
                },
                _,
            ) => {
                *has_received = true;
                cx.output(*partner).extend(record);
            }
            // §6.4, and §6.1 for the confirmation.
            _ if x25::is_local(bytes) => cx.port.counters.in_discards += 1,
            (_, Ok(Body::ClearConfirm)) => cx.port.counters.in_discards += 1,
            (_, Ok(&Body::Clear(codes))) if is_svc => {
                send(
                    cx.output(connection.stream),
                    connection.header,
                    Body::ClearConfirm,
                );
                let is_routine = codes.cause == 0 && codes.diagnostic == diagnostic::NONE;
                return Err(match &connection.phase {
                    Phase::Open(it) if is_routine && it.session.is_none() => {
                        Teardown::without_error(None)
                    }
                    Phase::Open(it)
                        if is_routine
                            && it
                                .session
                                .as_ref()
                                .is_some_and(Session::is_exchanging_information) =>
                    {
                        PortError::Unfinished.into()
                    }
                    _ => PortError::Cleared(connection.remote, codes).into(),
                });
            }
            (Phase::AwaitingCall { .. }, _) if x25::is_call(bytes) => {
                connection.header = Header::parse(bytes).unwrap_or(connection.header);
                cx.port.counters.in_calls += 1;
                return self
                    .answer_call(cx, connection, packet, record)
                    .map_err(|diagnostic| {
                        cx.port.counters.in_call_refusals += 1;
                        Teardown::clearing(
                            diagnostic,
                            PortError::Refused(connection.remote, diagnostic),
                        )
                    });
            }
            (Phase::AwaitingCall { .. }, _) if x25::is_pvc_setup(bytes) => {
                connection.header = Header::parse(bytes).unwrap_or(connection.header);
                return self.answer_pvc(cx, connection, packet);
            }
            // §6.1: before the Call, nothing else means anything.
            (Phase::AwaitingCall { .. }, _) => cx.port.counters.in_discards += 1,
            (Phase::AwaitingCallAccepted { .. }, _) => {
                return self.on_call_answer(cx, connection, packet);
            }
            (Phase::AwaitingPvcAnswer { .. }, _) => {
                return self.on_pvc_answer(cx, connection, packet);
            }
            (Phase::Open(_), Ok(Body::Call(_) | Body::Accepted(_))) if is_svc => {
                return Err(Teardown::violation(
                    connection.remote,
                    diagnostic::WRONG_WHILE_OPEN,
                ));
            }
            (Phase::Open(open_circuit), _) => {
                return open_circuit.receive(cx, self.ip.as_mut(), packet);
            }
        }
        Ok(())
    }
}
