//! The option negotiation that PPP's Link Control Protocol (LCP) and IPX Control Protocol (IPXCP)
//! share (RFC 1661 §4).
//!
//! [`Ppp`](super::Ppp) restarts or drops an automaton that fails, so the RFC's closing states are
//! not needed.

use std::time::Duration;

use super::sender::Sender;
use crate::PortError;
use crate::context::Context;
use crate::wire::ppp::{Code, ConfigOption, Control};
use ipxstack::Instant;
use ipxstack::drops::DropReason;
use ipxstack::wire::Malformed;

/// §4.6: how long to wait before a Configure-Request is sent again.
const RESTART_TIMEOUT: Duration = Duration::from_secs(3);
/// §4.6: how many Configure-Requests in a row may go unanswered.
const MAX_CONFIGURE: u8 = 10;
/// §4.6: after we have sent this many Configure-Naks without a Configure-Ack, we answer with
/// Configure-Reject instead of Configure-Nak.
const MAX_FAILURE: u8 = 5;

/// The most Configure-Requests that we send in one negotiation, answered or not, so that a peer
/// cannot prolong it for ever.
const MAX_REQUESTS: u8 = 40;

/// Our answer to one option in the peer's Configure-Request.
pub enum Verdict {
    Ack,
    /// We refuse the requested value, and suggest this one instead.
    Nak(Vec<u8>),
    Reject,
}

/// The option handling of one control protocol.
pub trait ControlProtocol {
    /// The number in the protocol field of its PPP frames.
    const PROTOCOL: u16;

    /// Appends the options for our Configure-Request.
    fn emit_options(&self, out: &mut Vec<u8>);

    /// Decides our answer to one option in the peer's Configure-Request. An error fails the
    /// negotiation.
    fn check_option(
        &mut self,
        cx: &mut Context,
        option: ConfigOption,
    ) -> Result<Verdict, PortError>;

    /// Applies the peer's options, which we have just acknowledged. Options that are not in the
    /// list return to their defaults.
    fn apply_acknowledged(&mut self, options: &[ConfigOption]);

    /// Handles a value that the peer suggests in a Configure-Nak.
    fn on_nak(&mut self, cx: &mut Context, option: ConfigOption);

    /// Handles an option of ours that the peer has refused in a Configure-Reject.
    fn on_reject(&mut self, option: ConfigOption);

    /// The error to report when the negotiation is given up.
    fn failure(&self, has_peer_responded: bool) -> PortError;
}

/// The negotiation state of one control protocol. The four combinations of `ack_received` and
/// `ack_sent` are the RFC's states Req-Sent, Ack-Rcvd, Ack-Sent and Opened.
pub struct Automaton<O> {
    pub options: O,
    /// The peer has acknowledged our latest Configure-Request.
    ack_received: bool,
    /// We have acknowledged the peer's latest Configure-Request.
    ack_sent: bool,
    /// The identifier and the options of our latest Configure-Request.
    identifier: u8,
    request: Vec<u8>,
    /// The RFC's restart timer: when to send the Configure-Request again. `None` once open.
    restart_at: Option<Instant>,
    /// The counts that `MAX_CONFIGURE`, `MAX_REQUESTS` and `MAX_FAILURE` limit, in that order.
    unanswered_requests: u8,
    requests_sent: u8,
    naks_sent: u8,
    /// Whether the peer has taken part in the negotiation. A failure is then reported as a
    /// disagreement, and otherwise as a silent peer.
    pub has_peer_responded: bool,
}

impl<O: ControlProtocol> Automaton<O> {
    pub fn start(cx: &mut Context, sender: &mut Sender, options: O) -> Self {
        let mut automaton = Self {
            options,
            ack_received: false,
            ack_sent: false,
            identifier: 0,
            request: Vec::new(),
            restart_at: None,
            unanswered_requests: 0,
            requests_sent: 0,
            naks_sent: 0,
            has_peer_responded: false,
        };
        automaton.send_request(cx, sender);
        automaton
    }

    pub fn is_open(&self) -> bool {
        self.ack_received && self.ack_sent
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.restart_at
    }

    pub fn poll(&mut self, cx: &mut Context, sender: &mut Sender) -> Result<(), PortError> {
        match self.restart_at {
            Some(restart_at) if restart_at <= cx.now => self.resend_request(cx, sender),
            _ => Ok(()),
        }
    }

    /// Processes a packet whose code is common to all control protocols, or is unknown.
    /// `raw_packet` is the same packet unparsed, for a Code-Reject to quote.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        sender: &mut Sender,
        packet: Control,
        raw_packet: &[u8],
    ) -> Result<(), PortError> {
        let is_answer = packet.identifier == self.identifier && !self.ack_received;
        match packet.code {
            Code::CONFIGURE_REQUEST => self.on_request(cx, sender, packet)?,
            Code::CONFIGURE_ACK if is_answer && packet.data == self.request => {
                (
                    self.ack_received,
                    self.unanswered_requests,
                    self.has_peer_responded,
                ) = (true, 0, true);
            }
            Code::CONFIGURE_NAK | Code::CONFIGURE_REJECT if is_answer => {
                self.on_nak_or_reject(cx, sender, packet)?;
            }
            Code::CONFIGURE_ACK | Code::CONFIGURE_NAK | Code::CONFIGURE_REJECT => {
                cx.port.discard_received(DropReason::WanUnexpected {
                    packet: "an answer that does not match our latest Configure-Request",
                });
            }
            Code::TERMINATE_REQUEST => {
                sender.reply(cx, O::PROTOCOL, Code::TERMINATE_ACK, packet, &[]);
                if self.is_open() {
                    return Err(PortError::PppTerminated);
                }
                (self.ack_received, self.ack_sent) = (false, false);
            }
            Code::TERMINATE_ACK if self.is_open() => self.reopen(cx, sender),
            Code::TERMINATE_ACK => self.ack_received = false,
            Code::CODE_REJECT => {
                // The negotiation cannot work if the peer rejects one of the basic codes, 1 to 7.
                // The argument `true` says that the peer has responded.
                let essential = Code::CONFIGURE_REQUEST.0..=Code::CODE_REJECT.0;
                if packet.data.first().is_some_and(|it| essential.contains(it)) {
                    return Err(self.options.failure(true));
                }
            }
            _ => sender.send_new(cx, O::PROTOCOL, Code::CODE_REJECT, raw_packet),
        }
        if self.is_open() {
            (self.restart_at, self.requests_sent) = (None, 0);
        }
        Ok(())
    }

    fn on_request(
        &mut self,
        cx: &mut Context,
        sender: &mut Sender,
        packet: Control,
    ) -> Result<(), PortError> {
        let Ok(options) = ConfigOption::parse_all(packet.data) else {
            cx.port
                .discard_malformed("PPP configuration", Malformed::Length);
            return Ok(());
        };
        if self.is_open() {
            self.reopen(cx, sender);
        }
        let (mut naks, mut rejects) = (Vec::new(), Vec::new());
        for &option in &options {
            match self.options.check_option(cx, option)? {
                Verdict::Ack => {}
                Verdict::Nak(ref value) if self.naks_sent < MAX_FAILURE => {
                    ConfigOption { value, ..option }.emit(&mut naks);
                }
                Verdict::Nak(_) | Verdict::Reject => option.emit(&mut rejects),
            }
        }
        (self.ack_sent, self.has_peer_responded) = (rejects.is_empty() && naks.is_empty(), true);
        let (code, data) = if self.ack_sent {
            self.naks_sent = 0;
            self.options.apply_acknowledged(&options);
            (Code::CONFIGURE_ACK, packet.data)
        } else if rejects.is_empty() {
            self.naks_sent += 1;
            (Code::CONFIGURE_NAK, &naks[..])
        } else {
            (Code::CONFIGURE_REJECT, &rejects[..])
        };
        sender.reply(cx, O::PROTOCOL, code, packet, data);
        Ok(())
    }

    fn on_nak_or_reject(
        &mut self,
        cx: &mut Context,
        sender: &mut Sender,
        packet: Control,
    ) -> Result<(), PortError> {
        let Ok(options) = ConfigOption::parse_all(packet.data) else {
            cx.port
                .discard_malformed("PPP configuration", Malformed::Length);
            return Ok(());
        };
        for option in options {
            match packet.code {
                Code::CONFIGURE_NAK => self.options.on_nak(cx, option),
                _ => self.options.on_reject(option),
            }
        }
        (self.unanswered_requests, self.has_peer_responded) = (0, true);
        self.resend_request(cx, sender)
    }

    /// Leaves the Opened state, and starts to negotiate again.
    fn reopen(&mut self, cx: &mut Context, sender: &mut Sender) {
        self.ack_sent = false;
        self.send_request(cx, sender);
    }

    /// Sends another Configure-Request, or fails if a limit on requests has been reached.
    fn resend_request(&mut self, cx: &mut Context, sender: &mut Sender) -> Result<(), PortError> {
        if self.unanswered_requests >= MAX_CONFIGURE || self.requests_sent >= MAX_REQUESTS {
            return Err(self.options.failure(self.has_peer_responded));
        }
        self.send_request(cx, sender);
        Ok(())
    }

    fn send_request(&mut self, cx: &mut Context, sender: &mut Sender) {
        let mut request = Vec::new();
        self.options.emit_options(&mut request);
        // §5.1: a retransmission may keep its identifier, so that a late reply on a slow line still
        // matches.
        if self.unanswered_requests == 0 || request != self.request {
            self.identifier = sender.next_identifier();
        }
        let packet = Control {
            code: Code::CONFIGURE_REQUEST,
            identifier: self.identifier,
            data: &request,
        };
        sender.send(cx, O::PROTOCOL, packet);
        (self.request, self.ack_received) = (request, false);
        self.restart_at = Some(cx.now + RESTART_TIMEOUT);
        self.unanswered_requests += 1;
        self.requests_sent += 1;
    }
}
