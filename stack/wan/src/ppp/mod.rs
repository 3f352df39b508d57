//! PPP (RFC 1661): LCP opens the line, then IPXCP, and then IPXWAN runs (RFC 1362 §1.1).

mod automaton;
mod lcp;
mod sender;

use std::time::Duration;

use self::automaton::{Automaton, Options};
use self::lcp::Lcp;
use self::sender::Sender;
use super::context::Context;
use super::ipxwan::Session;
use super::line::Framed;
use super::retry::Retry;
use super::{LinkTerms, PipeId, Problem, State, Status, earliest, is_due};
use crate::wire::hdlc::CharacterMap;
use crate::wire::ppp::{self, Code, Control, IPX, IPXCP, LCP};
use ipxstack::Instant;

/// After this many echo requests without a frame from the peer, it is gone.
const MAX_SILENT_ECHOES: u8 = 3;

/// RFC 1362 §1.1: IPXWAN settles all that IPXCP could, so every option is rejected.
struct Ipxcp;

impl Options for Ipxcp {
    const PROTOCOL: u16 = IPXCP;
}

/// Each layer exists only while the one before it is open.
pub struct Ppp {
    sender: Sender,
    terms: LinkTerms,
    escaped: CharacterMap,
    echo_interval: Option<Duration>,
    /// `None` while it waits to try again.
    lcp: Option<Automaton<Lcp>>,
    ipxcp: Option<Automaton<Ipxcp>>,
    session: Option<Session>,
    next_echo: Option<Instant>,
    silent_echoes: u8,
    retry: Retry,
}

impl Ppp {
    pub fn start(
        cx: &mut Context,
        pipe: PipeId,
        terms: LinkTerms,
        escaped: CharacterMap,
        echo_interval: Option<Duration>,
    ) -> Self {
        let mut ppp = Self {
            sender: Sender::new(pipe),
            terms,
            escaped,
            echo_interval,
            lcp: None,
            ipxcp: None,
            session: None,
            next_echo: None,
            silent_echoes: 0,
            retry: Retry::new(false),
        };
        ppp.start_lcp(cx);
        ppp
    }

    fn start_lcp(&mut self, cx: &mut Context) {
        let options = Lcp::new(cx, self.terms.mtu, self.escaped);
        self.lcp = Some(Automaton::start(cx, &mut self.sender, options));
        self.retry.at = None;
    }

    /// Follows every change: drops the layers whose footing has gone, and starts those that have one.
    fn settle(&mut self, cx: &mut Context, outcome: Result<(), Problem>) {
        if let Err(problem) = outcome {
            self.terminate(cx);
            cx.report(problem);
            self.retry.failed(cx);
        }
        match self.lcp.as_ref().filter(|lcp| lcp.is_open()) {
            None => (self.ipxcp, self.next_echo) = (None, None),
            Some(lcp) if self.ipxcp.is_none() => {
                self.sender.escaped = CharacterMap(lcp.options.peer_map.0 | self.escaped.0);
                self.sender.mru = lcp.options.peer_mru;
                self.ipxcp = Some(Automaton::start(cx, &mut self.sender, Ipxcp));
                self.next_echo = self.echo_interval.map(|interval| cx.now + interval);
            }
            Some(_) => {}
        }
        match (
            self.ipxcp.as_ref().is_some_and(Automaton::is_open),
            &self.session,
        ) {
            (true, None) => {
                let mtu = self.terms.mtu.min(self.sender.mru);
                self.session = Some(Session::new(cx.now, LinkTerms { mtu, ..self.terms }, false));
            }
            (true, Some(session)) if session.is_up() => self.retry.succeeded(),
            (false, Some(_)) => {
                self.end_session(cx);
                cx.report(Problem::Restarted);
            }
            _ => {}
        }
    }

    fn end_session(&mut self, cx: &mut Context) {
        if let Some(mut session) = self.session.take() {
            session.reset(cx);
        }
    }

    fn terminate(&mut self, cx: &mut Context) {
        self.end_session(cx);
        if self.lcp.take().is_some_and(|lcp| lcp.is_open()) {
            self.sender.request(cx, LCP, Code::TERMINATE_REQUEST, &[]);
        }
    }

    fn on_frame(&mut self, cx: &mut Context, protocol: u16, data: &[u8]) -> Result<(), Problem> {
        if protocol != LCP {
            self.silent_echoes = 0;
        }
        match (
            protocol,
            Control::parse(data),
            &mut self.ipxcp,
            &mut self.session,
        ) {
            (IPX, _, _, Some(session)) => return session.receive(cx, data),
            (LCP, Ok(packet), ..) => return self.on_lcp(cx, packet, data),
            (IPXCP, Ok(packet), Some(ipxcp), _) => {
                return ipxcp.receive(cx, &mut self.sender, packet, data);
            }
            (LCP | IPXCP, Err(_), ..) => cx.port.counters.in_errors += 1,
            (IPX, ..) | (_, _, None, _) => cx.port.counters.in_discards += 1,
            _ => {
                let rejected = [&protocol.to_be_bytes(), data].concat();
                (self.sender).request(cx, LCP, Code::PROTOCOL_REJECT, &rejected);
            }
        }
        Ok(())
    }

    fn on_lcp(&mut self, cx: &mut Context, packet: Control, whole: &[u8]) -> Result<(), Problem> {
        // On a line that is looped back, that would be our own request, over and over.
        let is_looped = cx.port.problem == Some(Problem::LoopedBack);
        if self.lcp.is_none() && packet.code == Code::CONFIGURE_REQUEST && !is_looped {
            self.start_lcp(cx);
        }
        let Some(lcp) = &mut self.lcp else {
            if packet.code == Code::TERMINATE_REQUEST {
                self.sender
                    .answer(cx, LCP, Code::TERMINATE_ACK, packet, &[]);
            }
            return Ok(());
        };
        let magic = lcp.options.magic;
        match packet.code {
            Code::PROTOCOL_REJECT | Code::ECHO_REQUEST | Code::ECHO_REPLY if !lcp.is_open() => {}
            Code::PROTOCOL_REJECT => {
                let protocol = packet.data.first_chunk().copied().map(u16::from_be_bytes);
                if matches!(protocol, Some(IPX | IPXCP)) {
                    return Err(Problem::IpxRejected);
                }
            }
            Code::ECHO_REQUEST | Code::ECHO_REPLY => match packet.data.split_first_chunk() {
                None => cx.port.counters.in_errors += 1,
                Some((theirs, _)) if Some(*theirs) == magic => return Err(Problem::LoopedBack),
                Some((_, rest)) => {
                    self.silent_echoes = 0;
                    if packet.code == Code::ECHO_REQUEST {
                        let data = [&magic.unwrap_or_default(), rest].concat();
                        self.sender.answer(cx, LCP, Code::ECHO_REPLY, packet, &data);
                    }
                }
            },
            Code::DISCARD_REQUEST => {}
            _ => {
                self.silent_echoes = 0;
                let outcome = lcp.receive(cx, &mut self.sender, packet, whole);
                if outcome == Err(Problem::PppTerminated) {
                    self.lcp = None;
                }
                return outcome;
            }
        }
        Ok(())
    }

    fn run_timers(&mut self, cx: &mut Context) -> Result<(), Problem> {
        let Some(lcp) = &mut self.lcp else {
            return Ok(());
        };
        lcp.poll(cx, &mut self.sender)?;
        if is_due(self.next_echo, cx.now) {
            if self.silent_echoes >= MAX_SILENT_ECHOES {
                return Err(Problem::EchoLost);
            }
            self.silent_echoes += 1;
            self.next_echo = self.echo_interval.map(|interval| cx.now + interval);
            let magic = lcp.options.magic.unwrap_or_default();
            self.sender.request(cx, LCP, Code::ECHO_REQUEST, &magic);
        }
        if let Some(ipxcp) = &mut self.ipxcp {
            ipxcp.poll(cx, &mut self.sender)?;
        }
        self.session.as_mut().map_or(Ok(()), |it| it.poll(cx))
    }
}

impl Framed for Ppp {
    fn receive(&mut self, cx: &mut Context, frame: &[u8]) {
        match ppp::parse(frame) {
            Ok((protocol, data)) => {
                let outcome = self.on_frame(cx, protocol, data);
                self.settle(cx, outcome);
            }
            Err(_) => cx.port.counters.in_errors += 1,
        }
    }

    fn poll(&mut self, cx: &mut Context) {
        if self.retry.is_due(cx.now) {
            self.start_lcp(cx);
        }
        let outcome = self.run_timers(cx);
        self.settle(cx, outcome);
    }

    fn transmit(&mut self, cx: &mut Context) {
        let Some(session) = &mut self.session else {
            return;
        };
        session.collect(cx);
        while session.has_packet()
            && cx.is_ready(self.sender.pipe)
            && let Some(packet) = session.next_packet(cx)
        {
            self.sender.send_ipx(cx, packet);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([
            self.retry.at,
            self.next_echo,
            self.lcp.as_ref().and_then(Automaton::deadline),
            self.ipxcp.as_ref().and_then(Automaton::deadline),
            self.session.as_ref().and_then(Session::deadline),
        ])
    }

    fn stop(&mut self, cx: &mut Context) {
        self.terminate(cx);
    }

    fn has_failed(&self) -> bool {
        self.lcp.is_none()
    }

    fn is_up(&self) -> bool {
        self.session.as_ref().is_some_and(Session::is_up)
    }

    fn status(&self) -> Vec<Status> {
        vec![match (&self.session, &self.lcp) {
            (Some(session), _) => session.status(),
            (None, Some(_)) => Status::new(State::Connecting),
            (None, None) => Status::new(State::Down),
        }]
    }
}
