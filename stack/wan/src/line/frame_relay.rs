//! Frame Relay: an IPX link on each permanent circuit of a line.
//!
//! There is no link management, so a circuit counts as established whenever its line is open.

use super::{Framed, send_frame};
use crate::context::Context;
use crate::ipxwan::Session;
use crate::retry::Retry;
use crate::wire::frame_relay;
use crate::wire::hdlc::CharacterMap;
use crate::{LinkTerms, PipeId, Problem, State, Status, earliest};
use ipxstack::Instant;

/// A Timer Request holds the next back for this many times its own length. Otherwise each circuit
/// would measure the others' requests and answers as its delay.
const REQUEST_SPACING: usize = 3;

struct Circuit {
    dlci: u16,
    /// `None` while it waits to try again.
    session: Option<Session>,
    retry: Retry,
}

impl Circuit {
    /// Starts IPXWAN if need be, and gives it a turn.
    fn run(
        &mut self,
        cx: &mut Context,
        terms: LinkTerms,
        turn: impl FnOnce(&mut Session, &mut Context) -> Result<(), Problem>,
    ) {
        self.retry.at = None;
        let session = (self.session).get_or_insert_with(|| Session::new(cx.now, terms, true));
        match turn(session, cx) {
            Ok(()) if session.is_up() => self.retry.succeeded(),
            Ok(()) => {}
            Err(problem) => {
                self.stop(cx);
                cx.report(match problem {
                    Problem::NoAnswer => Problem::NoAnswerOnDlci(self.dlci),
                    problem => problem,
                });
                self.retry.failed(cx);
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
    pipe: PipeId,
    terms: LinkTerms,
    escaped: CharacterMap,
    circuits: Vec<Circuit>,
    /// The circuit whose turn it is to send.
    next: usize,
    /// No Timer Request goes before this.
    next_request: Option<Instant>,
}

impl FrameRelay {
    pub fn new(pipe: PipeId, terms: LinkTerms, escaped: CharacterMap, dlcis: &[u16]) -> Self {
        let circuit = |&dlci| Circuit {
            dlci,
            session: None,
            retry: Retry::new(true),
        };
        Self {
            pipe,
            terms,
            escaped,
            circuits: dlcis.iter().map(circuit).collect(),
            next: 0,
            next_request: None,
        }
    }

    fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.circuits.iter().filter_map(|it| it.session.as_ref())
    }
}

fn may_send(session: &Session, next_request: Option<Instant>) -> bool {
    session.has_packet() && !(session.is_about_to_ask() && next_request.is_some())
}

impl Framed for FrameRelay {
    fn receive(&mut self, cx: &mut Context, frame: &[u8]) {
        let Ok((dlci, packet)) = frame_relay::parse(frame) else {
            cx.port.counters.in_errors += 1;
            return;
        };
        match (self.circuits.iter_mut().find(|it| it.dlci == dlci), packet) {
            (Some(circuit), Some(packet)) => {
                circuit.run(cx, self.terms, |session, cx| session.receive(cx, packet));
            }
            _ => cx.port.counters.in_discards += 1,
        }
    }

    fn poll(&mut self, cx: &mut Context) {
        for circuit in &mut self.circuits {
            if circuit.session.is_some() || circuit.retry.is_due(cx.now) {
                circuit.run(cx, self.terms, Session::poll);
            }
        }
    }

    fn transmit(&mut self, cx: &mut Context) {
        let sessions = self.circuits.iter_mut().flat_map(|it| &mut it.session);
        sessions.for_each(|session| session.collect(cx));
        self.next_request.take_if(|at| *at <= cx.now);
        let is_shared = self.circuits.len() > 1;
        while self.sessions().any(|it| may_send(it, self.next_request)) && cx.is_ready(self.pipe) {
            let Circuit { dlci, session, .. } = &mut self.circuits[self.next];
            if let Some(session) = session
                .as_mut()
                .filter(|it| may_send(it, self.next_request))
                && let is_request = session.is_about_to_ask()
                && let Some(packet) = session.next_packet(cx)
            {
                let header = frame_relay::ipx_header(*dlci);
                send_frame(cx, self.pipe, self.escaped, &[&header, packet]);
                if is_request && is_shared {
                    let pause = (cx.port.pipes).time_for(self.pipe, REQUEST_SPACING * packet.len());
                    self.next_request = pause.map(|pause| cx.now + pause);
                }
            }
            self.next = (self.next + 1) % self.circuits.len();
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let retries = self.circuits.iter().map(|circuit| circuit.retry.at);
        let sessions = self.sessions().map(Session::deadline);
        earliest(retries.chain(sessions).chain([self.next_request]))
    }

    fn stop(&mut self, cx: &mut Context) {
        self.circuits.iter_mut().for_each(|it| it.stop(cx));
    }

    fn has_failed(&self) -> bool {
        // A circuit that has not had its first turn has not failed.
        let has_failed = |it: &Circuit| it.retry.at > Some(Instant::ZERO);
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
