//! Frame Relay: an IPX link on each permanent circuit of a line.
//!
//! No link management protocol (LMI) reports the state of the circuits, so this code assumes that
//! every configured circuit exists whenever the line is open.
//!
//! The *line* is a serial device or a TCP connection. On each circuit, a [`Session`] first runs
//! IPXWAN, the handshake in which the two routers measure the link's delay with a Timer Request and
//! its response.

use super::discipline::{LineDiscipline, send_frame};
use crate::backoff::Backoff;
use crate::context::Context;
use crate::session::Session;
use crate::wire::frame_relay;
use crate::wire::hdlc::CharacterMap;
use crate::{LinkOptions, PortError, State, Status, StreamId, earliest};
use ipxstack::Instant;
use ipxstack::drops::DropReason;

/// After one circuit sends an IPXWAN Timer Request, the line sends no other Timer Request for a
/// while. The pause is `REQUEST_SPACING` × the request's transmission time, and applies only if the
/// line has several circuits and its speed is known. Without this pause, the delay that each
/// circuit measures would include the other circuits' requests and responses.
const REQUEST_SPACING: usize = 3;

struct Circuit {
    /// The data link connection identifier, which is the circuit's number on the line.
    dlci: u16,
    /// `None` while the circuit waits to retry.
    session: Option<Session>,
    backoff: Backoff,
}

impl Circuit {
    /// Runs `action` on the circuit's session, which is started if necessary. If `action` fails,
    /// the session is stopped and a retry is scheduled.
    fn run(
        &mut self,
        cx: &mut Context,
        link_options: LinkOptions,
        action: impl FnOnce(&mut Session, &mut Context) -> Result<(), PortError>,
    ) {
        self.backoff.cancel();
        // `true` says that the peer may be absent: the circuit is open even while no router runs at
        // its other end.
        let session =
            (self.session).get_or_insert_with(|| Session::new(cx.now, link_options, true));
        match action(session, cx) {
            Ok(()) if session.is_up() => self.backoff.succeeded(),
            Ok(()) => {}
            Err(error) => {
                self.stop(cx);
                cx.report(match error {
                    PortError::NoAnswer => PortError::NoAnswerOnDlci(self.dlci),
                    error => error,
                });
                self.backoff.failed(cx);
            }
        }
    }

    fn stop(&mut self, cx: &mut Context) {
        if let Some(mut session) = self.session.take() {
            session.reset(cx);
        }
    }
}

pub struct FrameRelay {
    stream: StreamId,
    link_options: LinkOptions,
    /// The control characters to escape in each frame.
    accm: CharacterMap,
    circuits: Vec<Circuit>,
    /// The index of the circuit that sends next, in round-robin order.
    next_circuit: usize,
    /// No Timer Request is sent before this time.
    requests_paused_until: Option<Instant>,
}

impl FrameRelay {
    pub fn new(
        stream: StreamId,
        link_options: LinkOptions,
        accm: CharacterMap,
        dlcis: &[u16],
    ) -> Self {
        let circuit = |&dlci| Circuit {
            dlci,
            session: None,
            // The first attempt is due at once.
            backoff: Backoff::new(true),
        };
        Self {
            stream,
            link_options,
            accm,
            circuits: dlcis.iter().map(circuit).collect(),
            next_circuit: 0,
            requests_paused_until: None,
        }
    }

    fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.circuits.iter().filter_map(|it| it.session.as_ref())
    }
}

/// Whether `session` has a packet to send that is not a paused Timer Request. This needs no clock,
/// because `transmit` clears `requests_paused_until` once that time has passed.
fn may_send(session: &Session, requests_paused_until: Option<Instant>) -> bool {
    session.has_packet()
        && !(session.has_pending_timer_request() && requests_paused_until.is_some())
}

impl LineDiscipline for FrameRelay {
    fn receive(&mut self, cx: &mut Context, frame: &[u8]) {
        let (dlci, packet) = match frame_relay::parse(frame) {
            Ok(parsed) => parsed,
            Err(problem) => return cx.port.discard_malformed("Frame Relay", problem),
        };
        // `packet` is `None` if the frame carries something other than IPX.
        match (self.circuits.iter_mut().find(|it| it.dlci == dlci), packet) {
            (Some(circuit), Some(packet)) => {
                circuit.run(cx, self.link_options, |session, cx| {
                    session.receive(cx, packet)
                });
            }
            (Some(_), None) => cx.port.discard_received(DropReason::WanOtherProtocol),
            (None, _) => cx
                .port
                .discard_received(DropReason::WanUnknownDlci { dlci }),
        }
    }

    fn poll(&mut self, cx: &mut Context) {
        for circuit in &mut self.circuits {
            if circuit.session.is_some() || circuit.backoff.take_due(cx.now) {
                circuit.run(cx, self.link_options, Session::poll);
            }
        }
    }

    fn transmit(&mut self, cx: &mut Context) {
        let sessions = self.circuits.iter_mut().flat_map(|it| &mut it.session);
        sessions.for_each(|session| session.collect(cx));
        self.requests_paused_until.take_if(|at| *at <= cx.now);
        let has_several_circuits = self.circuits.len() > 1;
        while self
            .sessions()
            .any(|it| may_send(it, self.requests_paused_until))
            && cx.can_send(self.stream)
        {
            let Circuit { dlci, session, .. } = &mut self.circuits[self.next_circuit];
            if let Some(session) = session
                .as_mut()
                .filter(|it| may_send(it, self.requests_paused_until))
                && let is_request = session.has_pending_timer_request()
                && let Some(packet) = session.next_packet(cx)
            {
                let header = frame_relay::ipx_header(*dlci);
                send_frame(cx, self.stream, self.accm, &[&header, packet]);
                if is_request && has_several_circuits {
                    let pause = (cx.port.streams)
                        .transmission_time(self.stream, REQUEST_SPACING * packet.len());
                    self.requests_paused_until = pause.map(|pause| cx.now + pause);
                }
            }
            self.next_circuit = (self.next_circuit + 1) % self.circuits.len();
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let retries = self
            .circuits
            .iter()
            .map(|circuit| circuit.backoff.deadline());
        let sessions = self.sessions().map(Session::deadline);
        earliest(retries.chain(sessions).chain([self.requests_paused_until]))
    }

    fn stop(&mut self, cx: &mut Context) {
        self.circuits.iter_mut().for_each(|it| it.stop(cx));
    }

    fn has_failed(&self) -> bool {
        // A circuit has failed if a retry is scheduled for it. The first attempt is scheduled at
        // time zero, and does not count as a retry.
        let has_failed = |it: &Circuit| it.backoff.deadline() > Some(Instant::ZERO);
        self.circuits.iter().all(has_failed)
    }

    fn is_up(&self) -> bool {
        self.sessions().any(Session::is_up)
    }

    fn status(&self) -> Vec<Status> {
        let status = |circuit: &Circuit| Status {
            dlci: Some(circuit.dlci),
            ..(circuit.session.as_ref()).map_or(Status::new(State::Down), Session::status)
        };
        self.circuits.iter().map(status).collect()
    }
}
