//! Dispatches each received X.25 packet, according to the phase of its connection.

use super::Xot;
use super::connection::{Connection, Phase};
use super::teardown::Teardown;
use crate::PortError;
use crate::context::Context;
use crate::session::Session;
use crate::wire::x25::{self, Body, Header, Packet};
use crate::wire::xot;
use crate::x25::{diagnostic, send};
use ipxstack::drops::DropReason;

impl Xot {
    /// Processes one X.25 packet with its XOT (X.25 over TCP) header. `connection` has been taken
    /// out of `self.connections`, and stays out while this function runs.
    pub(super) fn on_record(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        record: &[u8],
    ) -> Result<(), Teardown> {
        let bytes = &record[xot::HEADER_LEN..];
        let packet = Packet::parse(bytes);
        // A Call Request packet opens a circuit, and a Clear packet closes it. A permanent virtual
        // circuit (PVC) uses neither.
        let uses_calls = !connection.is_permanent();
        match (
            &mut connection.phase,
            packet.as_ref().map(|packet| &packet.body),
        ) {
            // RFC 1613 §6.2: a switched call is one that we only forward, so copy its packets
            // unchanged to its other TCP connection.
            (
                Phase::Switched {
                    partner,
                    has_received,
                },
                _,
            ) => {
                *has_received = true;
                cx.output(*partner).extend(record);
            }
            // Discard packets that concern only an endpoint and its own network, such as Restart.
            // Discard Clear Confirmations too (RFC 1613 §6.4 and §6.1).
            _ if x25::is_local(bytes) => cx.port.discard_received(DropReason::WanUnexpected {
                packet: "an X.25 packet that is local to one interface",
            }),
            (_, Ok(Body::ClearConfirm)) => cx.port.discard_received(DropReason::WanUnexpected {
                packet: "an X.25 Clear Confirmation",
            }),
            (_, Ok(&Body::Clear(codes))) if uses_calls => {
                send(
                    cx.output(connection.stream),
                    connection.header,
                    Body::ClearConfirm,
                );
                // A Clear that gives no reason is the normal end of a circuit that has no IPX
                // session, such as one that carries only IP. During the last step of IPXWAN, the
                // handshake that starts an IPX link, such a Clear means that the peer gave up on
                // the link.
                let is_routine = codes.cause == 0 && codes.diagnostic == diagnostic::NONE;
                return Err(match &connection.phase {
                    Phase::Open(it) if is_routine && it.session().is_none() => {
                        // `None` means that we send no Clear of our own.
                        Teardown::without_error(None)
                    }
                    Phase::Open(it)
                        if is_routine
                            && it.session().is_some_and(Session::is_exchanging_information) =>
                    {
                        PortError::Unfinished.into()
                    }
                    _ => PortError::Cleared(connection.remote, codes).into(),
                });
            }
            (Phase::AwaitingCall { .. }, _) if x25::is_call(bytes) => {
                connection.header = Header::parse(bytes).unwrap_or(connection.header);
                cx.port.counters.in_calls += 1;
                return self
                    .answer_call(cx, connection, packet, record)
                    .map_err(|diagnostic| {
                        cx.port.counters.in_call_refusals += 1;
                        Teardown::clearing(
                            diagnostic,
                            PortError::Refused(connection.remote, diagnostic),
                        )
                    });
            }
            (Phase::AwaitingCall { .. }, _) if x25::is_pvc_setup(bytes) => {
                connection.header = Header::parse(bytes).unwrap_or(connection.header);
                return self.answer_pvc(cx, connection, packet);
            }
            // RFC 1613 §6.1: any other packet before the Call Request is discarded.
            (Phase::AwaitingCall { .. }, _) => {
                cx.port.discard_received(DropReason::WanUnexpected {
                    packet: "an X.25 packet before the Call Request",
                })
            }
            (Phase::AwaitingCallAccepted { .. }, _) => {
                return self.on_call_answer(cx, connection, packet);
            }
            (Phase::AwaitingPvcAnswer { .. }, _) => {
                return self.on_pvc_answer(cx, connection, packet);
            }
            (Phase::Open(_), Ok(Body::Call(_) | Body::Accepted(_))) if uses_calls => {
                return Err(Teardown::violation(
                    connection.remote,
                    diagnostic::WRONG_WHILE_OPEN,
                ));
            }
            (Phase::Open(open_circuit), _) => {
                return open_circuit.receive(cx, self.ip.as_mut(), packet);
            }
        }
        Ok(())
    }
}
