//! A port that carries X.25 over TCP (RFC 1613), with IPX and IP inside (RFC 1356).
//!
//! Each connection holds one circuit, so whatever goes wrong on one ends that one alone.

mod calls;
mod carrier;
mod connection;
mod inet;
mod permanent;
pub mod pvc_status;

use std::collections::BTreeMap;
use std::time::Duration;

use self::connection::{Connection, End, Phase};
use self::inet::Inet;
use super::context::Context;
use super::pipes::Pipes;
use super::port::Engine;
use super::retry::Retry;
use super::x25::{because, diagnostic, send};
use super::{LinkTerms, PipeId, Problem, State, Status, XotConfig, earliest};
use crate::wire::x25::Body;
use crate::wire::xot;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};

/// RFC 1613 §6.5: the wait after the peer has refused a permanent circuit.
const PVC_RETRY: Duration = Duration::from_secs(300);

/// RFC 1356 §3.6: the largest PDU that every system takes.
const SAFE_PDU: usize = 1600;

pub struct Xot {
    config: XotConfig,
    terms: LinkTerms,
    connections: BTreeMap<PipeId, Connection>,
    /// The connection that we keep for IPX: our own call, or the permanent circuit.
    kept: Option<PipeId>,
    redial: Retry,
    inet: Option<Inet>,
}

impl Xot {
    pub fn new(
        stack: &mut Stack,
        mut config: XotConfig,
        terms: LinkTerms,
        is_router: bool,
    ) -> Self {
        config.ipx &= is_router;
        Self {
            redial: Retry::new(config.ipx && config.gateway.is_some()),
            inet: (config.ipv4).map(|own| Inet::new(stack, &config, own, terms.mtu)),
            config,
            terms,
            connections: BTreeMap::new(),
            kept: None,
        }
    }

    pub fn ip_link(&self) -> Option<LinkId> {
        self.inet.as_ref().map(|inet| inet.link)
    }

    /// Makes room for `more` connections beside those in the table, at the cost of silent callers.
    fn make_room(&mut self, cx: &mut Context, more: usize) -> bool {
        let others = cx.port.pipes.lingering() + more;
        while self.connections.len() + others > self.config.max_connections {
            let silent = (self.connections.iter()).filter_map(|(&pipe, it)| match it.phase {
                Phase::Silent { until } => Some((until, pipe)),
                _ => None,
            });
            let Some((_, oldest)) = silent.min() else {
                return false;
            };
            self.end(cx, oldest, Problem::SilentCaller.into());
        }
        true
    }

    fn end(&mut self, cx: &mut Context, pipe: PipeId, end: End) {
        if let Some(connection) = self.connections.remove(&pipe) {
            self.finish(cx, connection, end);
        }
    }

    /// The one way out for a connection. RFC 1613 §6.1: a Clear need not wait for its confirmation.
    fn finish(&mut self, cx: &mut Context, connection: Connection, end: End) {
        let Connection { pipe, header, .. } = connection;
        if let Some(diagnostic) = end.clear.filter(|_| !connection.is_permanent()) {
            send(cx.output(pipe), header, Body::Clear(because(diagnostic)));
        }
        cx.close(pipe);
        match connection.phase {
            Phase::Silent { .. } | Phase::Joining { .. } => {}
            Phase::Calling { .. } => cx.port.counters.out_call_failures += 1,
            Phase::Open(mut carrier) => {
                cx.port.counters.open_circuits -= 1;
                carrier.end_session(cx);
            }
            Phase::Switched {
                partner,
                has_spoken,
            } => {
                // A caller whose call got nowhere hears it in X.25 too.
                let clear = (!has_spoken).then_some(diagnostic::CALL_FAILED);
                self.end(cx, partner, End::quietly(clear));
            }
        }
        if let Some(inet) = &mut self.inet {
            inet.detach(cx, pipe, end.problem.as_ref());
        }
        if self.kept.take_if(|kept| *kept == pipe).is_some() && self.config.gateway.is_some() {
            match end.problem {
                Some(Problem::PvcRefused(status)) if pvc_status::is_lasting(status) => {
                    self.redial.after(cx, PVC_RETRY);
                }
                _ => self.redial.failed(cx),
            }
        }
        if let Some(problem) = end.problem {
            cx.report(problem);
        }
    }

    fn read(&mut self, cx: &mut Context, on: &mut Connection, rest: &mut &[u8]) -> Result<(), End> {
        while let Some(len) = xot::record_len(rest).map_err(|_| {
            cx.port.counters.in_errors += 1;
            Problem::NotXot
        })? {
            let record;
            (record, *rest) = rest.split_at(len);
            self.on_record(cx, on, record)?;
        }
        Ok(())
    }
}

impl Engine for Xot {
    fn accept(&mut self, cx: &mut Context, pipe: PipeId) -> bool {
        let has_room = self.config.listens && self.make_room(cx, 1);
        if has_room {
            let connection = Connection::from_caller(cx.now, pipe);
            self.connections.insert(pipe, connection);
        }
        has_room
    }

    fn wants_input(&self, pipes: &Pipes, pipe: PipeId) -> bool {
        match self.connections.get(&pipe).map(|it| &it.phase) {
            Some(&Phase::Switched { partner, .. }) => !pipes.is_congested(partner),
            _ => !pipes.is_congested(pipe),
        }
    }

    fn receive(&mut self, cx: &mut Context, pipe: PipeId, bytes: &[u8]) {
        let Some(mut connection) = self.connections.remove(&pipe) else {
            return;
        };
        let mut input = std::mem::take(&mut connection.input);
        input.extend(bytes);
        let mut rest = &input[..];
        if let Err(end) = self.read(cx, &mut connection, &mut rest) {
            return self.finish(cx, connection, end);
        }
        if self.kept == Some(pipe) && connection.status().is_some_and(|it| it.link.is_some()) {
            self.redial.succeeded();
        }
        input.drain(..input.len() - rest.len());
        connection.input = input;
        self.connections.insert(pipe, connection);
    }

    /// It counts as a Clear. That is no trouble from a caller that never spoke, or on a switched call.
    fn closed(&mut self, cx: &mut Context, pipe: PipeId, problem: Problem) {
        let end = match self.connections.get(&pipe).map(|it| &it.phase) {
            Some(Phase::Silent { .. }) => End::quietly(None),
            Some(Phase::Switched { has_spoken, .. }) if *has_spoken => End::quietly(None),
            _ => problem.into(),
        };
        self.end(cx, pipe, end);
    }

    fn poll(&mut self, cx: &mut Context) {
        let mut ended = Vec::new();
        for (&pipe, connection) in &mut self.connections {
            ended.extend((connection.poll(cx, &self.config).err()).map(|end| (pipe, end)));
        }
        for (pipe, end) in ended {
            self.end(cx, pipe, end);
        }
        if self.redial.is_due(cx.now) && self.kept.is_none() {
            self.kept = self.call_for_ipx(cx);
            if self.kept.is_none() {
                self.redial.failed(cx);
            }
        }
    }

    fn transmit(&mut self, cx: &mut Context) {
        if let Some(inet) = &mut self.inet {
            inet.collect(cx);
        }
        for connection in self.connections.values_mut() {
            if let Phase::Open(carrier) = &mut connection.phase {
                carrier.transmit(cx, self.inet.as_mut());
            }
        }
        self.call_for_ip(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        let connections = self.connections.values();
        earliest((connections.map(|it| it.deadline(&self.config))).chain([self.redial.at]))
    }

    fn stop(&mut self, cx: &mut Context) {
        while let Some((_, connection)) = self.connections.pop_first() {
            let has_call = matches!(connection.phase, Phase::Calling { .. } | Phase::Open(_));
            let end = End::quietly(has_call.then_some(diagnostic::NONE));
            self.finish(cx, connection, end);
        }
    }

    fn status(&self) -> Vec<Status> {
        let circuits = self.connections.values().filter_map(Connection::status);
        let mut entries: Vec<_> = circuits.collect();
        if self.kept.is_none() && self.redial.at.is_some() {
            entries.insert(0, Status::new(State::Down));
        } else if entries.is_empty() {
            entries.push(Status::new(match self.config.listens {
                true => State::Listening,
                false => State::Ready,
            }));
        }
        entries[0].ip_link = self.ip_link();
        entries
    }
}
