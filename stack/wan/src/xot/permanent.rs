//! Setting up a permanent circuit (RFC 1613 §6.5). It carries IPX alone (RFC 1362 §1.3).

use super::connection::{CALL_TIMEOUT, Connection, End, Phase};
use super::{Xot, pvc_status};
use crate::context::Context;
use crate::wire::nlpid::Nlpid;
use crate::wire::pvc::{self, Setup, VERSION};
use crate::wire::x25::{Body, Modulo, Packet};
use crate::x25::{diagnostic, send};
use crate::{Flow, Limits, Permanent, PipeId, Problem};
use ipxstack::wire::Malformed;

impl Permanent {
    /// This end, and the other.
    fn ends(&self) -> [pvc::End<'_>; 2] {
        [0, 1].map(|side| pvc::End {
            interface: self.interfaces[side].as_bytes(),
            channel: self.channels[side],
        })
    }
}

impl Xot {
    pub(super) fn join_pvc(&mut self, cx: &mut Context, gateway: &str) -> Option<PipeId> {
        if !self.make_room(cx, 1) {
            return None;
        }
        let [initiator, responder] = self.config.permanent.as_ref()?.ends();
        let (pipe, until) = (cx.open(gateway), cx.now + CALL_TIMEOUT);
        let phase = Phase::Joining { until };
        let mut connection = Connection::new(pipe, self.config.modulo, self.config.remote, phase);
        connection.header.channel = initiator.channel;
        let ends = Setup {
            initiator,
            responder,
            ..Setup::default()
        };
        let request = stating(self.config.flow, pvc_status::OK, ends);
        send(cx.output(pipe), connection.header, request);
        self.connections.insert(pipe, connection);
        Some(pipe)
    }

    pub(super) fn on_pvc_answer(
        &mut self,
        cx: &mut Context,
        on: &mut Connection,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), End> {
        let status = match packet.map(|packet| packet.body) {
            Ok(Body::PvcSetup(answer)) if answer.version == VERSION => answer.status,
            _ => pvc_status::PROTOCOL_ERROR,
        };
        if ![pvc_status::OK, pvc_status::CONNECTED].contains(&status) {
            return Err(Problem::PvcRefused(status).into());
        }
        self.open_pvc(cx, on);
        Ok(())
    }

    pub(super) fn answer_pvc(
        &mut self,
        cx: &mut Context,
        on: &mut Connection,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), End> {
        let request = match packet.map(|packet| packet.body) {
            Ok(Body::PvcSetup(request)) => request,
            _ => Setup::default(),
        };
        let mut status = self.judge(&request, on.header.modulo);
        if let (pvc_status::OK, Some(own)) = (status, self.kept) {
            match self.connections.get(&own).map(|it| &it.phase) {
                // Our own request has not left yet, so theirs can stand.
                Some(Phase::Joining { .. }) if !cx.port.pipes.is_open(own) => {
                    self.end(cx, own, End::quietly(None));
                }
                // A collision. If both ends close, their random waits will part them.
                Some(Phase::Joining { .. }) => return Err(End::quietly(None)),
                _ => status = pvc_status::MISMATCH,
            }
        }
        let answer = stating(self.config.flow, status, request);
        send(cx.output(on.pipe), on.header, answer);
        if status != pvc_status::OK {
            return Err(Problem::PvcMismatch(status).into());
        }
        (self.kept, self.redial.at) = (Some(on.pipe), None);
        self.open_pvc(cx, on);
        Ok(())
    }

    fn judge(&self, request: &Setup, modulo: Modulo) -> u8 {
        if request.version != VERSION || request.status != pvc_status::OK {
            return pvc_status::PROTOCOL_ERROR;
        }
        let Some(permanent) = self.config.permanent.as_ref().filter(|_| self.config.ipx) else {
            return pvc_status::NO_PVC;
        };
        let [own, peer] = permanent.ends();
        let is_named = |a: pvc::End, b: pvc::End| a.interface.eq_ignore_ascii_case(b.interface);
        let Setup {
            initiator,
            responder,
            window,
            packet_size,
            ..
        } = *request;
        // What comes in to the sender goes out from us.
        let theirs = [0, 1].map(|way| Limits::decode(packet_size[way], window[way], modulo));
        let Flow { inward, outward } = self.config.flow;
        if !is_named(responder, own) {
            pvc_status::NO_INTERFACE
        } else if responder.channel != own.channel {
            pvc_status::NO_PVC
        } else if !is_named(initiator, peer) || initiator.channel != peer.channel {
            pvc_status::MISMATCH
        } else if theirs.contains(&None) {
            pvc_status::FLOW_UNSUPPORTED
        } else if theirs != [Some(outward), Some(inward)] {
            pvc_status::FLOW_MISMATCH
        } else {
            pvc_status::OK
        }
    }

    /// Each end begins with a Reset. IPXWAN starts when that is complete.
    fn open_pvc(&mut self, cx: &mut Context, on: &mut Connection) {
        let mut carrier = self.carrier(cx, on, self.config.flow, Nlpid::SnapIpx, true);
        carrier.is_permanent = true;
        (carrier.circuit).reset(cx.now, cx.output(on.pipe), diagnostic::NONE);
        on.phase = Phase::Open(carrier);
    }
}

/// A setup between the ends of `ends`, with our flow control.
fn stating(flow: Flow, status: u8, ends: Setup) -> Body {
    Body::PvcSetup(Setup {
        version: VERSION,
        status,
        window: [flow.inward.window, flow.outward.window],
        packet_size: [flow.inward.exponent(), flow.outward.exponent()],
        ..ends
    })
}
