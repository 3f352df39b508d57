//! Sets up an X.25 permanent virtual circuit, or PVC (RFC 1613 §6.5). A PVC is configured at both
//! ends, needs no call, and carries only IPX (RFC 1362 §1.3).

use ipxstack::wire::Malformed;

use super::Xot;
use super::admission::admit_pvc;
use super::connection::{CALL_TIMEOUT, Connection, Phase};
use super::open_circuit::CircuitOrigin;
use super::teardown::Teardown;
use crate::context::Context;
use crate::wire::nlpid::Nlpid;
use crate::wire::pvc::{Setup, VERSION};
use crate::wire::x25::{Body, Packet};
use crate::x25::{Circuit, diagnostic, pvc_status, send};
use crate::{FlowControl, PortError, StreamId};

impl Xot {
    /// Opens a TCP connection to `gateway`, the peer that speaks X.25 over TCP, and sends the setup
    /// packet on it. Returns `None` if the limit on connections leaves no room.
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
        let request = self.setup_packet(pvc_status::OK, ends);
        send(cx.output(stream), connection.header, request);
        self.connections.insert(stream, connection);
        Some(stream)
    }

    /// Processes the peer's answer to our setup packet.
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

    /// Answers the peer's setup packet, and opens the circuit if the request is acceptable.
    pub(super) fn answer_pvc(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), Teardown> {
        let request = match packet.map(|packet| packet.body) {
            Ok(Body::PvcSetup(request)) => request,
            // The default has version 0, which `admit_pvc` refuses as a protocol error.
            _ => Setup::default(),
        };
        let mut status = admit_pvc(&self.config, &request, connection.header.modulo);
        // The request is acceptable, but `own` is another TCP connection for the same circuit.
        if let (pvc_status::OK, Some(own)) = (status, self.ipx_stream) {
            match self.connections.get(&own).map(|it| &it.phase) {
                // Our own TCP connection is not open yet, so cancel it and accept the peer's.
                Some(Phase::AwaitingPvcAnswer { .. }) if !cx.port.streams.is_open(own) => {
                    self.close(cx, own, Teardown::without_error(None));
                }
                // Both ends have sent a setup. Each closes its incoming connection, so both
                // attempts fail. The random delay before a retry makes a second collision unlikely.
                Some(Phase::AwaitingPvcAnswer { .. }) => return Err(Teardown::without_error(None)),
                // The circuit is already open.
                _ => status = pvc_status::MISMATCH,
            }
        }
        let answer = self.setup_packet(status, request);
        send(cx.output(connection.stream), connection.header, answer);
        if status != pvc_status::OK {
            return Err(PortError::PvcMismatch(status).into());
        }
        self.ipx_stream = Some(connection.stream);
        self.redial.cancel();
        self.open_pvc(cx, connection);
        Ok(())
    }

    /// Opens the circuit. Each end starts with an X.25 Reset, which sets the sequence numbers to 0,
    /// and the routers' IPXWAN handshake begins when the reset is complete.
    fn open_pvc(&mut self, cx: &mut Context, connection: &mut Connection) {
        let mut circuit = Circuit::new(connection.header, self.config.flow);
        circuit.reset(cx.now, cx.output(connection.stream), diagnostic::NONE);
        // The last argument says that the circuit carries IPX, as a PVC always does.
        self.open_circuit(
            cx,
            connection,
            circuit,
            CircuitOrigin::Permanent,
            Nlpid::SnapIpx,
            true,
        );
    }

    /// A PVC setup packet with the interfaces and channels of `ends`, and our windows and packet
    /// sizes.
    fn setup_packet<'a>(&self, status: u8, ends: Setup<'a>) -> Body<'a> {
        let FlowControl { inbound, outbound } = self.config.flow;
        Body::PvcSetup(Setup {
            version: VERSION,
            status,
            window: [inbound.window, outbound.window],
            packet_size: [inbound.exponent(), outbound.exponent()],
            ..ends
        })
    }
}
