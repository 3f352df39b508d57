//! Making calls, and answering, refusing or switching those that come.

use super::connection::{CALL_TIMEOUT, Connection, Phase, Teardown};
use super::open_circuit::OpenCircuit;
use super::{GUARANTEED_PDU, Xot};
use crate::context::Context;
use crate::ipxwan::Session;
use crate::wire::call::{Facilities, Setup, X121};
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::{Body, Packet};
use crate::x25::{diagnostic, send};
use crate::{FlowControl, StreamId};
use ipxstack::wire::Malformed;

impl Xot {
    pub(super) fn call_for_ipx(&mut self, cx: &mut Context) -> Option<StreamId> {
        let (gateway, remote) = (self.config.gateway.clone()?, self.config.remote);
        if self.config.permanent.is_some() {
            return self.request_pvc(cx, &gateway);
        }
        let peer = self.config.peers.iter().find(|peer| peer.address == remote);
        let encapsulation = peer.and_then(|peer| peer.encapsulation);
        let nlpid = (encapsulation.unwrap_or(self.config.encapsulation)).call_for(Nlpid::SnapIpx);
        let stream = self.call(cx, &gateway, remote, nlpid, true)?;
        if let Some(ip) = &mut self.ip {
            ip.share_circuit(stream, remote, nlpid, false);
        }
        Some(stream)
    }

    /// RFC 1356 §2: a circuit is opened when there is something to send.
    pub(super) fn call_for_ip(&mut self, cx: &mut Context) {
        while let Some(request) = self.ip.as_ref().and_then(|ip| ip.next_call_request()) {
            let stream = self.call(cx, &request.gateway, request.address, request.nlpid, false);
            if let Some(ip) = &mut self.ip {
                ip.on_call_placed(cx, request.peer, stream);
            }
        }
    }

    fn call(
        &mut self,
        cx: &mut Context,
        gateway: &str,
        called: X121,
        nlpid: Nlpid,
        for_ipx: bool,
    ) -> Option<StreamId> {
        cx.port.counters.out_calls += 1;
        if !self.make_room(cx, 1) {
            cx.port.counters.out_call_failures += 1;
            return None;
        }
        let phase = Phase::AwaitingCallAccepted {
            deadline: cx.now + CALL_TIMEOUT,
            nlpid,
            for_ipx,
        };
        let stream = cx.open(gateway);
        let connection = Connection::new(stream, self.config.modulo, called, phase);
        let call = Setup {
            called,
            calling: self.config.local,
            facilities: Facilities {
                reverse_charging: self.config.requests_reverse_charging,
                ..self.config.flow.facilities()
            },
            user_data: nlpid.octets(),
        };
        send(cx.output(stream), connection.header, Body::Call(call));
        self.connections.insert(stream, connection);
        Some(stream)
    }

    pub(super) fn on_call_answer(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), Teardown> {
        let violation = |diagnostic| Teardown::violation(connection.remote, diagnostic);
        let Packet { header, body } = packet.map_err(|error| violation(diagnostic_for(error)))?;
        let (Body::Accepted(answer), Phase::AwaitingCallAccepted { nlpid, for_ipx, .. }) =
            (body, &connection.phase)
        else {
            return Err(violation(diagnostic::WRONG_WHILE_CALLING));
        };
        if header.modulo != connection.header.modulo {
            return Err(violation(diagnostic::BAD_FORMAT));
        }
        let flow = self.config.flow.granted(&answer.facilities, header.modulo);
        let flow = flow.ok_or(violation(diagnostic::BAD_FACILITY))?;
        let (nlpid, for_ipx) = (*nlpid, *for_ipx);
        connection.phase = Phase::Open(self.open_circuit(cx, connection, flow, nlpid, for_ipx));
        if let Some(ip) = &mut self.ip {
            ip.on_call_accepted(cx.now, connection.stream);
        }
        Ok(())
    }

    /// Fails with the diagnostic to clear with. RFC 1356 §3.2: no call is accepted first.
    pub(super) fn answer_call(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        packet: Result<Packet, Malformed>,
        record: &[u8],
    ) -> Result<(), u8> {
        let Body::Call(call) = packet.map_err(diagnostic_for)?.body else {
            return Err(diagnostic::CALL_FAILED);
        };
        connection.remote = call.calling;
        let config = &self.config;
        if !(config.allowed.is_empty() || config.allowed.contains(&call.calling)) {
            return Err(diagnostic::BAD_CALLING);
        }
        if let Some(target) = self.switch_target(call.called) {
            return self.switch(cx, connection, &target, record);
        }
        if !(call.called.is_empty() || call.called.starts_with(&config.local)) {
            return Err(diagnostic::BAD_CALLED);
        }
        let (has_ipx, has_ip) = (config.ipx && config.permanent.is_none(), self.ip.is_some());
        let (nlpid, for_ipx) = match Nlpid::split(call.user_data) {
            Some((nlpid @ (Nlpid::SnapIpx | Nlpid::Null), _)) if has_ipx => (nlpid, true),
            Some((nlpid @ (Nlpid::Ip | Nlpid::SnapIp | Nlpid::Null), _)) if has_ip => {
                (nlpid, false)
            }
            _ => return Err(diagnostic::UNKNOWN_PROTOCOL),
        };
        let asked = &call.facilities;
        let is_refused =
            asked.clear_only || (asked.reverse_charging && !config.accepts_reverse_charging);
        let flow = config.max_flow.grant(asked, connection.header.modulo);
        let flow = (flow.filter(|_| !is_refused)).ok_or(diagnostic::BAD_FACILITY)?;

        let accepted = Setup {
            facilities: flow.reversed().facilities(),
            ..Setup::default()
        };
        send(
            cx.output(connection.stream),
            connection.header,
            Body::Accepted(accepted),
        );
        connection.phase = Phase::Open(self.open_circuit(cx, connection, flow, nlpid, for_ipx));
        if let Some(ip) = &mut self.ip {
            ip.share_circuit(connection.stream, connection.remote, nlpid, true);
        }
        Ok(())
    }

    /// The longest prefix wins, and the port's own address counts as one.
    fn switch_target(&self, called: X121) -> Option<String> {
        let local = self.config.local;
        let own = (!local.is_empty()).then_some((local, None));
        let routes = self.config.switched.iter();
        let routes = routes
            .map(|(prefix, target)| (*prefix, Some(target)))
            .chain(own);
        let matching = routes.filter(|(prefix, _)| called.starts_with(prefix));
        let (_, target) = matching.max_by_key(|(prefix, _)| prefix.as_str().len())?;
        target.cloned()
    }

    fn switch(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        target: &str,
        record: &[u8],
    ) -> Result<(), u8> {
        if !self.make_room(cx, 2) {
            return Err(diagnostic::NO_CHANNEL);
        }
        cx.port.counters.switched_calls += 1;
        let switched = |partner, has_received| Phase::Switched {
            partner,
            has_received,
        };
        let onward = cx.open(target);
        cx.output(onward).extend(record);
        connection.phase = switched(onward, true);
        let phase = switched(connection.stream, false);
        let connection =
            Connection::new(onward, connection.header.modulo, connection.remote, phase);
        self.connections.insert(onward, connection);
        Ok(())
    }

    pub(super) fn open_circuit(
        &self,
        cx: &mut Context,
        connection: &Connection,
        flow: FlowControl,
        nlpid: Nlpid,
        for_ipx: bool,
    ) -> Box<OpenCircuit> {
        cx.port.counters.open_circuits += 1;
        if !self.config.ipx {
            cx.port.error = None;
        }
        let mut link_options = self.link_options;
        if nlpid == Nlpid::Null {
            link_options.mtu = link_options
                .mtu
                .min(GUARANTEED_PDU - Nlpid::SnapIpx.octets().len());
        }
        let session = for_ipx.then(|| Session::new(cx.now, link_options, false));
        Box::new(OpenCircuit::new(cx.now, connection, flow, nlpid, session))
    }
}

fn diagnostic_for(error: Malformed) -> u8 {
    match error {
        Malformed::Truncated => diagnostic::TOO_SHORT,
        _ => diagnostic::CALL_FAILED,
    }
}
