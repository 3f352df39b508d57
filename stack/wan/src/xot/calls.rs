//! Making calls, and answering, refusing or switching those that come.

use super::carrier::Carrier;
use super::connection::{CALL_TIMEOUT, Connection, End, Phase};
use super::{SAFE_PDU, Xot};
use crate::context::Context;
use crate::ipxwan::Session;
use crate::wire::call::{Facilities, Setup, X121};
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::{Body, Packet};
use crate::x25::{diagnostic, send};
use crate::{Flow, PipeId};
use ipxstack::wire::Malformed;

impl Xot {
    pub(super) fn call_for_ipx(&mut self, cx: &mut Context) -> Option<PipeId> {
        let (gateway, remote) = (self.config.gateway.clone()?, self.config.remote);
        if self.config.permanent.is_some() {
            return self.join_pvc(cx, &gateway);
        }
        let peer = self.config.peers.iter().find(|peer| peer.address == remote);
        let encapsulation = peer.and_then(|peer| peer.encapsulation);
        let nlpid = (encapsulation.unwrap_or(self.config.encapsulation)).call_for(Nlpid::SnapIpx);
        let pipe = self.call(cx, &gateway, remote, nlpid, true)?;
        if let Some(inet) = &mut self.inet {
            inet.offer(pipe, remote, nlpid, false);
        }
        Some(pipe)
    }

    /// RFC 1356 §2: a circuit is opened when there is something to send.
    pub(super) fn call_for_ip(&mut self, cx: &mut Context) {
        while let Some(need) = self.inet.as_ref().and_then(|inet| inet.next_need()) {
            let pipe = self.call(cx, &need.gateway, need.address, need.nlpid, false);
            if let Some(inet) = &mut self.inet {
                inet.called(cx, need.peer, pipe);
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
    ) -> Option<PipeId> {
        cx.port.counters.out_calls += 1;
        if !self.make_room(cx, 1) {
            cx.port.counters.out_call_failures += 1;
            return None;
        }
        let phase = Phase::Calling {
            until: cx.now + CALL_TIMEOUT,
            nlpid,
            for_ipx,
        };
        let pipe = cx.open(gateway);
        let connection = Connection::new(pipe, self.config.modulo, called, phase);
        let call = Setup {
            called,
            calling: self.config.local,
            facilities: Facilities {
                reverse_charging: self.config.calls_collect,
                ..self.config.flow.facilities()
            },
            user_data: nlpid.octets(),
        };
        send(cx.output(pipe), connection.header, Body::Call(call));
        self.connections.insert(pipe, connection);
        Some(pipe)
    }

    pub(super) fn on_answer(
        &mut self,
        cx: &mut Context,
        on: &mut Connection,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), End> {
        let violation = |diagnostic| End::violation(on.remote, diagnostic);
        let Packet { header, body } = packet.map_err(|error| violation(unreadable(error)))?;
        let (Body::Accepted(answer), Phase::Calling { nlpid, for_ipx, .. }) = (body, &on.phase)
        else {
            return Err(violation(diagnostic::WRONG_WHILE_CALLING));
        };
        if header.modulo != on.header.modulo {
            return Err(violation(diagnostic::BAD_FORMAT));
        }
        let flow = self.config.flow.granted(&answer.facilities, header.modulo);
        let flow = flow.ok_or(violation(diagnostic::BAD_FACILITY))?;
        let (nlpid, for_ipx) = (*nlpid, *for_ipx);
        on.phase = Phase::Open(self.carrier(cx, on, flow, nlpid, for_ipx));
        if let Some(inet) = &mut self.inet {
            inet.connected(cx.now, on.pipe);
        }
        Ok(())
    }

    /// Fails with the diagnostic to clear with. RFC 1356 §3.2: no call is accepted first.
    pub(super) fn answer(
        &mut self,
        cx: &mut Context,
        on: &mut Connection,
        packet: Result<Packet, Malformed>,
        record: &[u8],
    ) -> Result<(), u8> {
        let Body::Call(call) = packet.map_err(unreadable)?.body else {
            return Err(diagnostic::CALL_FAILED);
        };
        on.remote = call.calling;
        let config = &self.config;
        if !(config.allowed.is_empty() || config.allowed.contains(&call.calling)) {
            return Err(diagnostic::BAD_CALLING);
        }
        if let Some(target) = self.switch_target(call.called) {
            return self.switch(cx, on, &target, record);
        }
        if !(call.called.is_empty() || call.called.starts_with(&config.local)) {
            return Err(diagnostic::BAD_CALLED);
        }
        let (has_ipx, has_ip) = (
            config.ipx && config.permanent.is_none(),
            self.inet.is_some(),
        );
        let (nlpid, for_ipx) = match Nlpid::split(call.user_data) {
            Some((nlpid @ (Nlpid::SnapIpx | Nlpid::Null), _)) if has_ipx => (nlpid, true),
            Some((nlpid @ (Nlpid::Ip | Nlpid::SnapIp | Nlpid::Null), _)) if has_ip => {
                (nlpid, false)
            }
            _ => return Err(diagnostic::UNKNOWN_PROTOCOL),
        };
        let asked = &call.facilities;
        let is_refused = asked.clear_only || (asked.reverse_charging && !config.accepts_charges);
        let flow = config.most_flow.grant(asked, on.header.modulo);
        let flow = (flow.filter(|_| !is_refused)).ok_or(diagnostic::BAD_FACILITY)?;

        let accepted = Setup {
            facilities: flow.reversed().facilities(),
            ..Setup::default()
        };
        send(cx.output(on.pipe), on.header, Body::Accepted(accepted));
        on.phase = Phase::Open(self.carrier(cx, on, flow, nlpid, for_ipx));
        if let Some(inet) = &mut self.inet {
            inet.offer(on.pipe, on.remote, nlpid, true);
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
        on: &mut Connection,
        target: &str,
        record: &[u8],
    ) -> Result<(), u8> {
        if !self.make_room(cx, 2) {
            return Err(diagnostic::NO_CHANNEL);
        }
        cx.port.counters.switched_calls += 1;
        let switched = |partner, has_spoken| Phase::Switched {
            partner,
            has_spoken,
        };
        let onward = cx.open(target);
        cx.output(onward).extend(record);
        on.phase = switched(onward, true);
        let phase = switched(on.pipe, false);
        let connection = Connection::new(onward, on.header.modulo, on.remote, phase);
        self.connections.insert(onward, connection);
        Ok(())
    }

    pub(super) fn carrier(
        &self,
        cx: &mut Context,
        on: &Connection,
        flow: Flow,
        nlpid: Nlpid,
        for_ipx: bool,
    ) -> Box<Carrier> {
        cx.port.counters.open_circuits += 1;
        if !self.config.ipx {
            cx.port.problem = None;
        }
        let mut terms = self.terms;
        if nlpid == Nlpid::Null {
            terms.mtu = terms.mtu.min(SAFE_PDU - Nlpid::SnapIpx.octets().len());
        }
        let session = for_ipx.then(|| Session::new(cx.now, terms, false));
        Box::new(Carrier::new(cx.now, on, flow, nlpid, session))
    }
}

fn unreadable(error: Malformed) -> u8 {
    match error {
        Malformed::Truncated => diagnostic::TOO_SHORT,
        _ => diagnostic::CALL_FAILED,
    }
}
