//! One TCP connection, and how far its circuit has come.

use std::time::Duration;

use ipxstack::Instant;

use super::open_circuit::OpenCircuit;
use super::teardown::Teardown;
use crate::context::Context;
use crate::wire::call::X121;
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::{Header, Modulo};
use crate::x25::diagnostic;
use crate::{PortError, State, Status, StreamId, XotConfig, is_due};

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
            Phase::Open(open_circuit) => open_circuit.is_permanent(),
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
            Phase::Open(open_circuit) => open_circuit.session()?.status(),
            _ => return None,
        };
        Some(Status {
            stream: Some(self.stream),
            remote: self.remote,
            ..status
        })
    }
}
