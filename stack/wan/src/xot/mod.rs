//! X.25 over TCP (XOT, RFC 1613), carrying IPX and IP (RFC 1356).
//!
//! Each TCP connection carries one circuit, so an error on one connection affects no other circuit.
//! A circuit is opened by a call, or is a permanent virtual circuit (PVC). A *port* is one `xot:`
//! or `xot-listen:` link. A *switched* call is one that the port only forwards to another XOT
//! gateway (a TCP peer that accepts calls). *Clearing* is X.25's word for refusing a call or
//! closing a circuit.
//!
//! [`Xot`] owns the table of [`Connection`]s. Its `impl` continues in `receive`, which dispatches
//! each packet and is the place to start, and in `calls` and `permanent`, which set circuits up.
//! `admission` decides which requests to accept, `open_circuit` transfers data, `teardown`
//! describes how to close a connection, and [`IpOverX25`] maps IP addresses to peers.

mod admission;
mod calls;
mod connection;
mod ip;
mod open_circuit;
mod permanent;
mod receive;
mod teardown;

use std::collections::BTreeMap;
use std::time::Duration;

use self::connection::{Connection, Phase};
use self::ip::IpOverX25;
use self::teardown::Teardown;
use super::backoff::Backoff;
use super::context::Context;
use super::protocol::PortProtocol;
use super::streams::Streams;
use super::x25::{diagnostic, dte_codes, pvc_status, send};
use super::{LinkOptions, PortError, State, Status, StreamId, XotConfig, earliest};
use crate::wire::x25::Body;
use crate::wire::xot;
use ipxstack::network::LinkId;
use ipxstack::{Instant, Stack};

/// RFC 1613 §6.5: the delay before a retry, if the peer has refused a permanent circuit for a
/// reason that will last until a configuration changes, such as an unknown channel.
const PVC_RETRY: Duration = Duration::from_secs(300);

pub struct Xot {
    config: XotConfig,
    link_options: LinkOptions,
    connections: BTreeMap<StreamId, Connection>,
    /// The connection that this port keeps open for IPX: its own call, or the permanent circuit.
    ipx_stream: Option<StreamId>,
    /// Schedules the next attempt to open `ipx_stream`.
    redial: Backoff,
    /// `None` if the port carries no IP.
    ip: Option<IpOverX25>,
}

impl Xot {
    pub fn new(
        stack: &mut Stack,
        mut config: XotConfig,
        link_options: LinkOptions,
        is_router: bool,
    ) -> Self {
        // An IPX link on X.25 starts with IPXWAN, a handshake that only a router can run.
        config.ipx &= is_router;
        Self {
            // If the port calls a gateway for IPX, its first attempt is due at once.
            redial: Backoff::new(config.ipx && config.gateway.is_some()),
            ip: (config.ipv4).map(|own| IpOverX25::new(stack, &config, own, link_options.mtu)),
            config,
            link_options,
            connections: BTreeMap::new(),
            ipx_stream: None,
        }
    }

    pub fn ip_link(&self) -> Option<LinkId> {
        self.ip.as_ref().map(|ip| ip.link)
    }

    /// Makes room for `more` new connections, if necessary by closing the oldest connections on
    /// which the peer has sent no call yet. Returns whether there is room.
    fn make_room(&mut self, cx: &mut Context, more: usize) -> bool {
        // Closed connections that are still writing their output count against the limit too.
        let outside_table = cx.port.streams.lingering() + more;
        while self.connections.len() + outside_table > self.config.max_connections {
            let awaiting_call =
                (self.connections.iter()).filter_map(|(&stream, it)| match it.phase {
                    Phase::AwaitingCall { deadline } => Some((deadline, stream)),
                    _ => None,
                });
            let Some((_, oldest)) = awaiting_call.min() else {
                return false;
            };
            self.close(cx, oldest, PortError::NoCallReceived.into());
        }
        true
    }

    fn close(&mut self, cx: &mut Context, stream: StreamId, teardown: Teardown) {
        if let Some(connection) = self.connections.remove(&stream) {
            self.tear_down(cx, connection, teardown);
        }
    }

    /// Closes a connection that has been removed from the table. Every connection ends through this
    /// function. If it sends a Clear, it closes TCP without waiting for the peer's confirmation
    /// (RFC 1613 §6.1).
    fn tear_down(&mut self, cx: &mut Context, connection: Connection, teardown: Teardown) {
        let Connection { stream, header, .. } = connection;
        if let Some(diagnostic) = teardown.clear.filter(|_| !connection.is_permanent()) {
            send(
                cx.output(stream),
                header,
                Body::Clear(dte_codes(diagnostic)),
            );
        }
        cx.close(stream);
        match connection.phase {
            Phase::AwaitingCall { .. } | Phase::AwaitingPvcAnswer { .. } => {}
            Phase::AwaitingCallAccepted { .. } => cx.port.counters.out_call_failures += 1,
            Phase::Open(mut open_circuit) => {
                cx.port.counters.open_circuits -= 1;
                open_circuit.end_session(cx);
            }
            Phase::Switched {
                partner,
                has_received,
            } => {
                // Close the call's other connection too. If nothing has arrived on this one, it
                // leads to a gateway that never answered, so send the caller an X.25 Clear.
                let clear = (!has_received).then_some(diagnostic::CALL_FAILED);
                self.close(cx, partner, Teardown::without_error(clear));
            }
        }
        if let Some(ip) = &mut self.ip {
            ip.detach(cx, stream, teardown.error.as_ref());
        }
        // If this was the port's own IPX circuit, and the port has a gateway to connect to,
        // schedule an attempt to open it again.
        if self
            .ipx_stream
            .take_if(|ipx_stream| *ipx_stream == stream)
            .is_some()
            && self.config.gateway.is_some()
        {
            match teardown.error {
                Some(PortError::PvcRefused(status)) if pvc_status::is_permanent_failure(status) => {
                    self.redial.schedule_after(cx, PVC_RETRY);
                }
                _ => self.redial.failed(cx),
            }
        }
        if let Some(error) = teardown.error {
            cx.report(error);
        }
    }

    /// Processes every complete record (an XOT header and its X.25 packet) in `rest`, and leaves
    /// any incomplete record in `rest`.
    fn process_records(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        rest: &mut &[u8],
    ) -> Result<(), Teardown> {
        while let Some(len) = xot::record_len(rest).map_err(|problem| {
            cx.port.discard_malformed("XOT", problem);
            PortError::NotXot
        })? {
            let record;
            (record, *rest) = rest.split_at(len);
            self.on_record(cx, connection, record)?;
        }
        Ok(())
    }
}

impl PortProtocol for Xot {
    fn accept(&mut self, cx: &mut Context, stream: StreamId) -> bool {
        let has_room = self.config.listens && self.make_room(cx, 1);
        if has_room {
            let connection = Connection::from_caller(cx.now, stream);
            self.connections.insert(stream, connection);
        }
        has_room
    }

    fn wants_input(&self, streams: &Streams, stream: StreamId) -> bool {
        match self.connections.get(&stream).map(|it| &it.phase) {
            // What a switched connection reads is written to its partner, the call's other
            // connection. So stop reading while the partner's output is congested.
            Some(&Phase::Switched { partner, .. }) => !streams.is_congested(partner),
            _ => !streams.is_congested(stream),
        }
    }

    fn receive(&mut self, cx: &mut Context, stream: StreamId, bytes: &[u8]) {
        // Take the connection out of the table, so that its handlers can borrow both it and `self`.
        let Some(mut connection) = self.connections.remove(&stream) else {
            return;
        };
        let mut input = std::mem::take(&mut connection.input);
        input.extend(bytes);
        let mut rest = &input[..];
        if let Err(teardown) = self.process_records(cx, &mut connection, &mut rest) {
            return self.tear_down(cx, connection, teardown);
        }
        // The attempt to open the IPX circuit has succeeded once the circuit has a link in the
        // stack.
        if self.ipx_stream == Some(stream)
            && connection.status().is_some_and(|it| it.link.is_some())
        {
            self.redial.succeeded();
        }
        input.drain(..input.len() - rest.len());
        connection.input = input;
        self.connections.insert(stream, connection);
    }

    /// The end of a TCP connection ends its circuit, as a Clear does. This is reported as an error,
    /// except in two cases: the peer never sent a call, or the connection belongs to a switched
    /// call and has received a packet.
    fn closed(&mut self, cx: &mut Context, stream: StreamId, error: PortError) {
        let teardown = match self.connections.get(&stream).map(|it| &it.phase) {
            Some(Phase::AwaitingCall { .. }) => Teardown::without_error(None),
            Some(Phase::Switched { has_received, .. }) if *has_received => {
                Teardown::without_error(None)
            }
            _ => error.into(),
        };
        self.close(cx, stream, teardown);
    }

    fn poll(&mut self, cx: &mut Context) {
        let mut ended = Vec::new();
        for (&stream, connection) in &mut self.connections {
            ended.extend(
                (connection.poll(cx, &self.config).err()).map(|teardown| (stream, teardown)),
            );
        }
        for (stream, teardown) in ended {
            self.close(cx, stream, teardown);
        }
        if self.redial.take_due(cx.now) && self.ipx_stream.is_none() {
            self.ipx_stream = self.call_for_ipx(cx);
            if self.ipx_stream.is_none() {
                self.redial.failed(cx);
            }
        }
    }

    fn transmit(&mut self, cx: &mut Context) {
        if let Some(ip) = &mut self.ip {
            ip.collect(cx);
        }
        for connection in self.connections.values_mut() {
            if let Phase::Open(open_circuit) = &mut connection.phase {
                open_circuit.transmit(cx, self.ip.as_mut());
            }
        }
        self.call_for_ip(cx);
    }

    fn deadline(&self) -> Option<Instant> {
        let connections = self.connections.values();
        earliest((connections.map(|it| it.deadline(&self.config))).chain([self.redial.deadline()]))
    }

    fn stop(&mut self, cx: &mut Context) {
        while let Some((_, connection)) = self.connections.pop_first() {
            let has_call = matches!(
                connection.phase,
                Phase::AwaitingCallAccepted { .. } | Phase::Open(_)
            );
            let teardown = Teardown::without_error(has_call.then_some(diagnostic::NONE));
            self.tear_down(cx, connection, teardown);
        }
    }

    fn status(&self) -> Vec<Status> {
        let circuits = self.connections.values().filter_map(Connection::status);
        let mut entries: Vec<_> = circuits.collect();
        if self.ipx_stream.is_none() && self.redial.deadline().is_some() {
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
