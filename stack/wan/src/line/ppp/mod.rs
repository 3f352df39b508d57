//! PPP (RFC 1661) for IPX.
//!
//! [`Ppp`] brings up three layers in turn (RFC 1362 §1.1): the Link Control Protocol (LCP), the IPX
//! Control Protocol (IPXCP), and IPXWAN, the handshake between two IPX routers. The first two share
//! the option negotiation in [`Automaton`]. IPXWAN is left out if IPXCP's options give the link its
//! network number (RFC 1552).

mod automaton;
mod ipxcp;
mod lcp;
mod sender;

use self::automaton::Automaton;
use self::ipxcp::Ipxcp;
use self::lcp::Lcp;
use self::sender::Sender;
use super::discipline::LineDiscipline;
use crate::backoff::Backoff;
use crate::context::Context;
use crate::session::Session;
use crate::wire::hdlc::CharacterMap;
use crate::wire::ppp::{self, Code, Control, IPX, IPXCP, LCP};
use crate::{LinkOptions, PortError, PppConfig, State, Status, Step, StreamId, earliest, is_due};
use ipxstack::Instant;
use ipxstack::drops::DropReason;
use ipxstack::link::{Direction, Discarded};
use ipxstack::wire::Malformed;
use ipxstack::wire::ipx::MIN_MTU;

/// The peer is considered dead if we send this many echo requests and receive no frame from it.
const MAX_UNANSWERED_ECHOES: u8 = 3;

/// PPP on one line. Each of `ipxcp` and `session` exists only while the layer below it is open.
pub struct Ppp {
    sender: Sender,
    link_options: LinkOptions,
    /// The async control character map (ACCM): the control characters that, according to our
    /// configuration, the serial line cannot carry.
    accm: CharacterMap,
    config: PppConfig,
    /// `None` while PPP waits to retry.
    lcp: Option<Automaton<Lcp>>,
    ipxcp: Option<Automaton<Ipxcp>>,
    /// The IPX link, with the IPXWAN handshake that may precede it.
    session: Option<Session>,
    /// When to send the next LCP Echo-Request.
    next_echo: Option<Instant>,
    unanswered_echoes: u8,
    backoff: Backoff,
}

impl Ppp {
    pub fn start(
        cx: &mut Context,
        stream: StreamId,
        link_options: LinkOptions,
        accm: CharacterMap,
        config: PppConfig,
    ) -> Self {
        let mut ppp = Self {
            sender: Sender::new(stream),
            link_options,
            accm,
            config,
            lcp: None,
            ipxcp: None,
            session: None,
            next_echo: None,
            unanswered_echoes: 0,
            // `false`: schedule no attempt, since the first one starts below.
            backoff: Backoff::new(false),
        };
        ppp.start_lcp(cx);
        ppp
    }

    fn start_lcp(&mut self, cx: &mut Context) {
        let options = Lcp::new(cx, self.link_options.mtu, self.accm);
        self.lcp = Some(Automaton::start(cx, &mut self.sender, options));
        self.backoff.cancel();
    }

    /// Runs after every event, with the event's `outcome`. Stops each layer whose lower layer has
    /// gone down, and starts each whose lower layer has opened.
    fn update_layers(&mut self, cx: &mut Context, outcome: Result<(), PortError>) {
        if let Err(error) = outcome {
            self.fail(cx, error);
        }
        match self.lcp.as_ref().filter(|lcp| lcp.is_open()) {
            None => (self.ipxcp, self.next_echo) = (None, None),
            Some(lcp) if self.ipxcp.is_none() => {
                // Escape the control characters that either the peer or our configuration lists.
                self.sender.accm = CharacterMap(lcp.options.peer_map.0 | self.accm.0);
                self.sender.mru = lcp.options.peer_mru;
                let ipxcp = Ipxcp::new(self.config.ipxcp.clone());
                self.ipxcp = Some(Automaton::start(cx, &mut self.sender, ipxcp));
                self.next_echo = self.config.echo_interval.map(|interval| cx.now + interval);
            }
            Some(_) => {}
        }
        match (self.ipxcp.as_ref().filter(|it| it.is_open()), &self.session) {
            (Some(ipxcp), None) => match self.start_session(cx, &ipxcp.options) {
                Ok(session) => self.session = Some(session),
                Err(error) => self.fail(cx, error),
            },
            // IPXCP or LCP has left the open state without an error, because the peer is
            // negotiating again.
            (None, Some(_)) => {
                self.end_session(cx);
                cx.report(PortError::Restarted);
            }
            _ => {}
        }
        if self.is_up() {
            self.backoff.succeeded();
        }
    }

    /// The session for an IPXCP that has just opened. It is already up if IPXCP has agreed on a
    /// network number, and otherwise starts IPXWAN.
    fn start_session(&self, cx: &mut Context, ipxcp: &Ipxcp) -> Result<Session, PortError> {
        let link_options = LinkOptions {
            mtu: self.link_options.mtu.min(self.sender.mru),
            ..self.link_options
        };
        // `false`: the peer cannot be absent, since it has just completed IPXCP.
        let mut session = Session::new(cx.now, link_options, false);
        match ipxcp.outcome()? {
            Some(outcome) => {
                // Estimate what IPXWAN would have measured: one 576-octet packet each way.
                let round_trip = cx
                    .port
                    .streams
                    .transmission_time(self.sender.stream, 2 * MIN_MTU);
                session.skip_ipxwan(cx, outcome, round_trip.unwrap_or_default())?;
            }
            // IPXCP gave no network number, so it must come from IPXWAN, which only a router can
            // run.
            None if cx.port.router.is_none() => return Err(PortError::NoNetwork),
            None => {}
        }
        Ok(session)
    }

    /// Stops all layers, and schedules the next attempt.
    fn fail(&mut self, cx: &mut Context, error: PortError) {
        self.terminate(cx);
        cx.report(match error {
            PortError::NoAnswer => PortError::NoAnswerOnPpp,
            error => error,
        });
        self.backoff.failed(cx);
    }

    fn end_session(&mut self, cx: &mut Context) {
        if let Some(mut session) = self.session.take() {
            session.reset(cx);
        }
    }

    /// Stops all layers, and sends a Terminate-Request if LCP was open.
    fn terminate(&mut self, cx: &mut Context) {
        self.end_session(cx);
        (self.ipxcp, self.next_echo) = (None, None);
        if self.lcp.take().is_some_and(|lcp| lcp.is_open()) {
            self.sender.send_new(cx, LCP, Code::TERMINATE_REQUEST, &[]);
        }
    }

    fn on_frame(&mut self, cx: &mut Context, protocol: u16, data: &[u8]) -> Result<(), PortError> {
        // Any frame from the peer shows that it is alive. But an LCP frame may be our own echo
        // request, on a looped-back line, which returns our frames to us. So for LCP's frames,
        // `on_lcp` decides whether to reset `unanswered_echoes`.
        if protocol != LCP {
            self.unanswered_echoes = 0;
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
            (LCP, Err(problem), ..) => cx.port.discard_malformed("LCP", problem),
            (IPXCP, Err(problem), ..) => cx.port.discard_malformed("IPXCP", problem),
            (IPX, ..) => cx
                .port
                .discard(Direction::In, DropReason::WanNotUp, Discarded::ipx(data)),
            // The next arm answers an unknown protocol with a Protocol-Reject, which we may send
            // only while LCP is open. Here LCP is not open, since `self.ipxcp` is `None`.
            (_, _, None, _) => cx.port.discard_received(DropReason::WanNotUp),
            _ => {
                let rejected = [&protocol.to_be_bytes(), data].concat();
                (self.sender).send_new(cx, LCP, Code::PROTOCOL_REJECT, &rejected);
            }
        }
        Ok(())
    }

    fn on_lcp(
        &mut self,
        cx: &mut Context,
        packet: Control,
        raw_packet: &[u8],
    ) -> Result<(), PortError> {
        // While PPP waits to retry, a Configure-Request restarts LCP at once, except on a
        // looped-back line, where our own request would restart it endlessly.
        let is_looped = cx.port.error == Some(PortError::LoopedBack);
        if self.lcp.is_none() && packet.code == Code::CONFIGURE_REQUEST && !is_looped {
            self.start_lcp(cx);
        }
        let Some(lcp) = &mut self.lcp else {
            match packet.code {
                Code::TERMINATE_REQUEST => {
                    self.sender.reply(cx, LCP, Code::TERMINATE_ACK, packet, &[])
                }
                // The peer confirms the Terminate-Request that we sent when we stopped.
                Code::TERMINATE_ACK => {}
                _ => cx.port.discard_received(DropReason::WanNotUp),
            }
            return Ok(());
        };
        let magic = lcp.options.magic;
        match packet.code {
            Code::PROTOCOL_REJECT | Code::ECHO_REQUEST | Code::ECHO_REPLY if !lcp.is_open() => {
                cx.port.discard_received(DropReason::WanNotUp);
            }
            Code::PROTOCOL_REJECT => {
                let protocol = packet.data.first_chunk().copied().map(u16::from_be_bytes);
                if matches!(protocol, Some(IPX | IPXCP)) {
                    return Err(PortError::IpxRejected);
                }
            }
            Code::ECHO_REQUEST | Code::ECHO_REPLY => match packet.data.split_first_chunk() {
                None => cx.port.discard_malformed("LCP echo", Malformed::Truncated),
                // The data of an echo starts with its sender's magic number. If that is ours, the
                // line has returned our own frame.
                Some((theirs, _)) if Some(*theirs) == magic => return Err(PortError::LoopedBack),
                Some((_, rest)) => {
                    self.unanswered_echoes = 0;
                    if packet.code == Code::ECHO_REQUEST {
                        let data = [&magic.unwrap_or_default(), rest].concat();
                        self.sender.reply(cx, LCP, Code::ECHO_REPLY, packet, &data);
                    }
                }
            },
            Code::DISCARD_REQUEST => {}
            _ => {
                self.unanswered_echoes = 0;
                let outcome = lcp.receive(cx, &mut self.sender, packet, raw_packet);
                if outcome == Err(PortError::PppTerminated) {
                    // The peer has ended LCP, so `terminate` must not send a Terminate-Request.
                    self.lcp = None;
                }
                return outcome;
            }
        }
        Ok(())
    }

    fn run_timers(&mut self, cx: &mut Context) -> Result<(), PortError> {
        let Some(lcp) = &mut self.lcp else {
            return Ok(());
        };
        lcp.poll(cx, &mut self.sender)?;
        if is_due(self.next_echo, cx.now) {
            if self.unanswered_echoes >= MAX_UNANSWERED_ECHOES {
                return Err(PortError::EchoLost);
            }
            self.unanswered_echoes += 1;
            self.next_echo = self.config.echo_interval.map(|interval| cx.now + interval);
            let magic = lcp.options.magic.unwrap_or_default();
            self.sender.send_new(cx, LCP, Code::ECHO_REQUEST, &magic);
        }
        if let Some(ipxcp) = &mut self.ipxcp {
            ipxcp.poll(cx, &mut self.sender)?;
        }
        self.session.as_mut().map_or(Ok(()), |it| it.poll(cx))
    }
}

impl LineDiscipline for Ppp {
    fn receive(&mut self, cx: &mut Context, frame: &[u8]) {
        match ppp::parse(frame) {
            Ok((protocol, data)) => {
                let outcome = self.on_frame(cx, protocol, data);
                self.update_layers(cx, outcome);
            }
            Err(problem) => cx.port.discard_malformed("PPP", problem),
        }
    }

    fn poll(&mut self, cx: &mut Context) {
        if self.backoff.take_due(cx.now) {
            self.start_lcp(cx);
        }
        let outcome = self.run_timers(cx);
        self.update_layers(cx, outcome);
    }

    fn transmit(&mut self, cx: &mut Context) {
        let Some(session) = &mut self.session else {
            return;
        };
        session.collect(cx);
        while session.has_packet()
            && cx.can_send(self.sender.stream)
            && let Some(packet) = session.next_packet(cx)
        {
            self.sender.send_ipx(cx, packet);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([
            self.backoff.deadline(),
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
            (None, Some(lcp)) => Status::new(State::Connecting(match self.ipxcp {
                Some(_) => Step::Ipxcp,
                None if lcp.has_peer_responded => Step::Lcp,
                None => Step::AwaitingPpp,
            })),
            (None, None) => Status::new(State::Down),
        }]
    }
}
