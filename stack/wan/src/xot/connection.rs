//! One TCP connection that carries an X.25 circuit (XOT), and the phase that the circuit is in. A
//! *call* is X.25's request for a circuit.

use std::time::Duration;

use ipxstack::Instant;

use super::open_circuit::OpenCircuit;
use super::teardown::Teardown;
use crate::context::Context;
use crate::wire::call::X121;
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::{Header, Modulo};
use crate::x25::diagnostic;
use crate::{PortError, State, Status, Step, StreamId, XotConfig, is_due};

/// How long a peer may take to send its Call Request, or the setup packet of a permanent virtual
/// circuit (PVC), after it connects.
const CALL_WAIT_TIMEOUT: Duration = Duration::from_secs(10);

/// X.25's timer T21: how long a call may go unanswered.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(200);

pub enum Phase {
    /// The peer has connected, and has not sent a Call Request or PVC setup yet.
    AwaitingCall { deadline: Instant },
    /// We have sent a Call Request.
    AwaitingCallAccepted {
        deadline: Instant,
        /// The identifier of the network protocol that the call asks for.
        nlpid: Nlpid,
        /// Whether to start an IPX link on the circuit.
        for_ipx: bool,
    },
    /// We have sent the setup packet for a PVC.
    AwaitingPvcAnswer { deadline: Instant },
    /// The circuit is open, and carries data.
    Open(Box<OpenCircuit>),
    /// This is one of the two TCP connections (halves) of a switched call: a call that we only
    /// forward. Its packets are copied to the other half, `partner`.
    Switched {
        partner: StreamId,
        /// Whether a packet has arrived on this half.
        has_received: bool,
    },
}

pub struct Connection {
    pub stream: StreamId,
    /// The header for packets that we send. Its logical channel number (X.25's circuit number) has
    /// no meaning in XOT (RFC 1613 §5), so we keep the number from the Call Request or PVC
    /// setup, and never check it in received packets.
    pub header: Header,
    /// The peer's X.121 address (its number in the X.25 network). In both halves of a switched
    /// call, this is the caller's address.
    pub remote: X121,
    pub phase: Phase,
    /// Received bytes that do not yet form a complete record (an XOT header and its X.25 packet).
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

    /// An incoming connection. Its header and remote address are placeholders until its first
    /// packet arrives.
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

    /// Runs the timers that are due. An error says how to close the connection.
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

    /// The circuit's status. Only circuits that carry IPX, as a PVC always does, report one.
    pub fn status(&self) -> Option<Status> {
        let status = match &self.phase {
            Phase::AwaitingCallAccepted { for_ipx: true, .. } | Phase::AwaitingPvcAnswer { .. } => {
                Status::new(State::Connecting(Step::Calling))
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
