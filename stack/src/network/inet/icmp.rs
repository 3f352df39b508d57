//! ICMP (RFC 792, RFC 1122 §3.2.2) for the stack's own IPv4: echo, and errors in both directions.

use pnet_packet::icmp::destination_unreachable::IcmpCodes as Unreachable;
use pnet_packet::icmp::time_exceeded::IcmpCodes as Exceeded;
use pnet_packet::icmp::{IcmpCode, IcmpType, IcmpTypes};

use super::routes::is_local;
use super::{Datagram, ErrorReport, Inet, MIN_MTU};
use crate::counters;
use crate::drops::{DropReason, validate};
use crate::link::Links;
use crate::network::IcmpError;
use crate::wire::icmp::{self, Message};
use crate::wire::ipv4;
use crate::{Instant, RateLimiter};

/// The most errors to send to other hosts in each half second.
const ERROR_LIMIT: u32 = 50;

/// An error quotes as much of the packet as fits in a datagram that every host must accept.
const MAX_QUOTED: usize = MIN_MTU - ipv4::HEADER_LEN - icmp::HEADER_LEN;

counters! {
    /// ICMP's counters.
    Counters {
        in_messages => "icmpInMsgs",
        in_echoes => "icmpInEchos",
        in_unreachables => "icmpInDestUnreachs",
        out_echo_replies => "icmpOutEchoReps",
        out_unreachables => "icmpOutDestUnreachs",
        out_time_exceededs => "icmpOutTimeExcds",
        /// Errors that were not sent because of the rate limit.
        rate_limited => "icmpOutRateLimitGlobal",
    }
}

/// Why a received datagram could not be delivered: its protocol is unknown, or its port is closed.
#[derive(Debug, Clone, Copy)]
pub(crate) enum UnreachableKind {
    Protocol,
    Port,
}

#[derive(Default)]
pub(crate) struct Icmp {
    /// Allows [`ERROR_LIMIT`] errors in each half second. The type's parameters give that period,
    /// as 0 seconds plus 500 milliseconds.
    error_limiter: RateLimiter<0, 500>,
    pub counters: Counters,
}

impl Icmp {
    fn may_send_error(&mut self, now: Instant) -> bool {
        let is_allowed = self.error_limiter.take(now, 1, ERROR_LIMIT);
        self.counters.rate_limited += u64::from(!is_allowed);
        is_allowed
    }

    /// Processes an ICMP message. An echo request gets a reply. An ICMP error is returned as a
    /// report, for the transport whose packet caused it.
    pub fn receive<'a>(
        &mut self,
        now: Instant,
        inet: &mut Inet,
        links: &mut Links,
        datagram: &'a Datagram,
    ) -> Result<Option<ErrorReport<'a>>, DropReason> {
        let counters = &mut self.counters;
        counters.in_messages += 1;
        let message = validate::icmp(&datagram.data)?;
        counters.in_echoes += u64::from(message.kind == IcmpTypes::EchoRequest);
        counters.in_unreachables += u64::from(message.kind == IcmpTypes::DestinationUnreachable);
        // Ignore broadcasts. Otherwise one echo request with a forged source would make the whole
        // subnet reply to the victim.
        if datagram.broadcast {
            return Err(DropReason::IcmpBroadcast);
        }
        if message.kind == IcmpTypes::EchoRequest {
            let reply = Message {
                kind: IcmpTypes::EchoReply,
                code: IcmpCode(0),
                ..message
            };
            let sent = reply_to(now, inet, links, &datagram.header, &reply);
            self.counters.out_echo_replies += u64::from(sent);
            return Ok(None);
        }

        let (kind, code) = (message.kind.0, message.code.0);
        let error = classify_error(&message).ok_or(DropReason::IcmpOtherType { kind, code })?;
        let (header, data) = (ipv4::Header::parse_quoted(message.data).ok())
            .filter(|(header, _)| is_local(links, header.source))
            .ok_or(DropReason::IcmpBadQuote)?;
        let report = ErrorReport::about(&header, data, error);
        report.ok_or(DropReason::IcmpNoSocket).map(Some)
    }

    /// Sends Destination Unreachable for a datagram that could not be delivered.
    ///
    /// RFC 1122 §3.2.2 forbids this in response to an ICMP error, a fragment other than the first,
    /// or an invalid source address. None of those gets here: the caller passes only complete,
    /// validated datagrams of protocols other than ICMP.
    pub fn send_unreachable(
        &mut self,
        now: Instant,
        inet: &mut Inet,
        links: &mut Links,
        datagram: &Datagram,
        kind: UnreachableKind,
    ) {
        let code = match kind {
            UnreachableKind::Port => Unreachable::DestinationPortUnreachable,
            UnreachableKind::Protocol => Unreachable::DestinationProtocolUnreachable,
        };
        if !datagram.broadcast {
            let error = error(IcmpTypes::DestinationUnreachable, code, &datagram.quote);
            let sent = self.send_error(now, inet, links, &datagram.header, &error);
            self.counters.out_unreachables += u64::from(sent);
        }
    }

    /// Drops the datagrams whose reassembly has timed out, or that were evicted to make room for
    /// others. Reports each to its sender, except in the cases that `report_timeout` excludes.
    pub fn poll(&mut self, now: Instant, inet: &mut Inet, links: &mut Links) {
        while let Some(quote) = inet.expire_reassembly(now, links) {
            self.report_timeout(now, inet, links, &quote);
        }
    }

    /// Sends Time Exceeded for a reassembly timeout (RFC 1122 §3.3.2). `quote` is empty, and
    /// nothing is sent, if the datagram was evicted, was a broadcast, or lacks the fragment at
    /// offset 0.
    fn report_timeout(&mut self, now: Instant, inet: &mut Inet, links: &mut Links, quote: &[u8]) {
        let Ok((header, data)) = ipv4::Header::parse_quoted(quote) else {
            return;
        };
        // An ICMP error must not cause another. So if the datagram was ICMP, report it only if it
        // was an echo request, which is certainly not an error.
        if header.protocol != icmp::PROTOCOL || data.first() == Some(&IcmpTypes::EchoRequest.0) {
            let code = Exceeded::FragmentReasemblyTimeExceeded;
            let error = error(IcmpTypes::TimeExceeded, code, quote);
            let sent = self.send_error(now, inet, links, &header, &error);
            self.counters.out_time_exceededs += u64::from(sent);
        }
    }

    /// Sends `error` about the packet with the header `cause`, if the rate limit allows. Returns
    /// whether it was queued.
    fn send_error(
        &mut self,
        now: Instant,
        inet: &mut Inet,
        links: &mut Links,
        cause: &ipv4::Header,
        error: &Message,
    ) -> bool {
        // Errors to ourselves are exempt from the limit, which exists to protect other hosts.
        // Otherwise a flood could hide a closed port from local programs.
        (is_local(links, cause.source) || self.may_send_error(now))
            && reply_to(now, inet, links, cause, error)
    }
}

/// Sends `message` to the source of the packet with the header `cause`. Returns whether it was
/// queued.
fn reply_to(
    now: Instant,
    inet: &mut Inet,
    links: &mut Links,
    cause: &ipv4::Header,
    message: &Message,
) -> bool {
    let header = Inet::header(
        icmp::PROTOCOL,
        cause.destination,
        cause.source,
        Default::default(),
    );
    let emit = |packet: &mut [u8]| message.emit(packet);
    (inet.send(now, links, header, message.wire_len(), emit)).is_ok()
}

fn error(kind: IcmpType, code: IcmpCode, quote: &[u8]) -> Message<'_> {
    Message {
        kind,
        code,
        parameters: [0; 4],
        data: &quote[..quote.len().min(MAX_QUOTED)],
    }
}

/// Interprets an ICMP error, or returns `None` for a message that is ignored. Source Quench is
/// obsolete (RFC 6633), and a Redirect cannot apply because no route has a next-hop router.
fn classify_error(message: &Message) -> Option<IcmpError> {
    Some(match (message.kind, message.code) {
        (
            IcmpTypes::DestinationUnreachable,
            Unreachable::DestinationProtocolUnreachable | Unreachable::DestinationPortUnreachable,
        ) => IcmpError::Refused,
        (IcmpTypes::DestinationUnreachable, Unreachable::FragmentationRequiredAndDFFlagSet) => {
            let mtu = match message.parameters {
                // An older router does not report the MTU (RFC 1191 §5).
                [_, _, 0, 0] => MIN_MTU,
                [_, _, high, low] => u16::from_be_bytes([high, low]).into(),
            };
            let max_payload = mtu.saturating_sub(ipv4::HEADER_LEN);
            IcmpError::TooBig { max_payload }
        }
        (IcmpTypes::DestinationUnreachable | IcmpTypes::ParameterProblem, _)
        | (IcmpTypes::TimeExceeded, Exceeded::TimeToLiveExceededInTransit) => {
            IcmpError::Unreachable
        }
        _ => return None,
    })
}
