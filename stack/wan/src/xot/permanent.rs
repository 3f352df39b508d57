//! Setting up a permanent circuit (RFC 1613 §6.5). It carries IPX alone (RFC 1362 §1.3).

use super::connection::{CALL_TIMEOUT, Connection, Phase, Teardown};
use super::{Xot, pvc_status};
use crate::context::Context;
use crate::wire::nlpid::Nlpid;
use crate::wire::pvc::{self, Setup, VERSION};
use crate::wire::x25::{Body, Modulo, Packet};
use crate::x25::{diagnostic, send};
use crate::{FlowControl, Limits, PortError, PvcConfig, StreamId};
use ipxstack::wire::Malformed;

impl PvcConfig {
    /// This end, and the other.
    fn ends(&self) -> [pvc::End<'_>; 2] {
        [0, 1].map(|side| pvc::End {
            interface: self.interfaces[side].as_bytes(),
            channel: self.channels[side],
        })
    }
}

impl Xot {
    pub(super) fn request_pvc(&mut self, cx: &mut Context, gateway: &str) -> Option<StreamId> {
        if !self.make_room(cx, 1) {
            return None;
        }
        let [initiator, responder] = self.config.permanent.as_ref()?.ends();
        let (stream, deadline) = (cx.open(gateway), cx.now + CALL_TIMEOUT);
        let phase = Phase::AwaitingPvcAnswer { deadline };
        let mut connection = Connection::new(stream, self.config.modulo, self.config.remote, phase);
        connection.header.channel = initiator.channel;
        let ends = Setup {
            initiator,
            responder,
            ..Setup::default()
        };
        let request = setup_packet(self.config.flow, pvc_status::OK, ends);
        send(cx.output(stream), connection.header, request);
        self.connections.insert(stream, connection);
        Some(stream)
    }

    pub(super) fn on_pvc_answer(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), Teardown> {
        let status = match packet.map(|packet| packet.body) {
            Ok(Body::PvcSetup(answer)) if answer.version == VERSION => answer.status,
            _ => pvc_status::PROTOCOL_ERROR,
        };
        if ![pvc_status::OK, pvc_status::CONNECTED].contains(&status) {
            return Err(PortError::PvcRefused(status).into());
        }
        self.open_pvc(cx, connection);
        Ok(())
    }

    pub(super) fn answer_pvc(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), Teardown> {
        let request = match packet.map(|packet| packet.body) {
            Ok(Body::PvcSetup(request)) => request,
            _ => Setup::default(),
        };
        let mut status = self.pvc_setup_status(&request, connection.header.modulo);
        if let (pvc_status::OK, Some(own)) = (status, self.ipx_stream) {
            match self.connections.get(&own).map(|it| &it.phase) {
                // Our own request has not left yet, so theirs can stand.
                Some(Phase::AwaitingPvcAnswer { .. }) if !cx.port.streams.is_open(own) => {
                    self.close(cx, own, Teardown::without_error(None));
                }
                // A collision. If both ends close, their random waits will part them.
                Some(Phase::AwaitingPvcAnswer { .. }) => return Err(Teardown::without_error(None)),
                _ => status = pvc_status::MISMATCH,
            }
        }
        let answer = setup_packet(self.config.flow, status, request);
        send(cx.output(connection.stream), connection.header, answer);
        if status != pvc_status::OK {
            return Err(PortError::PvcMismatch(status).into());
        }
        (self.ipx_stream, self.redial.at) = (Some(connection.stream), None);
        self.open_pvc(cx, connection);
        Ok(())
    }

    fn pvc_setup_status(&self, request: &Setup, modulo: Modulo) -> u8 {
        if request.version != VERSION || request.status != pvc_status::OK {
            return pvc_status::PROTOCOL_ERROR;
        }
        let Some(permanent) = self.config.permanent.as_ref().filter(|_| self.config.ipx) else {
            return pvc_status::NO_PVC;
        };
        let [own, peer] = permanent.ends();
        let has_same_interface =
            |a: pvc::End, b: pvc::End| a.interface.eq_ignore_ascii_case(b.interface);
        let Setup {
            initiator,
            responder,
            window,
            packet_size,
            ..
        } = *request;
        // What comes in to the sender goes out from us.
        let theirs = [0, 1]
            .map(|direction| Limits::decode(packet_size[direction], window[direction], modulo));
        let FlowControl { inbound, outbound } = self.config.flow;
        if !has_same_interface(responder, own) {
            pvc_status::NO_INTERFACE
        } else if responder.channel != own.channel {
            pvc_status::NO_PVC
        } else if !has_same_interface(initiator, peer) || initiator.channel != peer.channel {
            pvc_status::MISMATCH
        } else if theirs.contains(&None) {
            pvc_status::FLOW_UNSUPPORTED
        } else if theirs != [Some(outbound), Some(inbound)] {
            pvc_status::FLOW_MISMATCH
        } else {
            pvc_status::OK
        }
    }

    /// Each end begins with a Reset. IPXWAN starts when that is complete.
    fn open_pvc(&mut self, cx: &mut Context, connection: &mut Connection) {
        let mut open_circuit =
            self.open_circuit(cx, connection, self.config.flow, Nlpid::SnapIpx, true);
        open_circuit.is_permanent = true;
        (open_circuit.circuit).reset(cx.now, cx.output(connection.stream), diagnostic::NONE);
        connection.phase = Phase::Open(open_circuit);
    }
}

/// A setup between the ends of `ends`, with our flow control.
fn setup_packet(flow: FlowControl, status: u8, ends: Setup) -> Body {
    Body::PvcSetup(Setup {
        version: VERSION,
        status,
        window: [flow.inbound.window, flow.outbound.window],
        packet_size: [flow.inbound.exponent(), flow.outbound.exponent()],
        ..ends
    })
}
