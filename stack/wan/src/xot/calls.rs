//! Places outgoing calls, and accepts, refuses or switches (forwards) incoming ones.
//!
//! A *call* is X.25's request for a circuit, and *clearing* refuses or closes it. Each call has its
//! own TCP connection (XOT, RFC 1613). An `nlpid` is the identifier by which a call names the
//! network protocol that it will carry. With `Nlpid::Null` the circuit is *multiplexed*: it can
//! carry both IP and IPX. A *gateway* is the TCP peer to which calls are sent.

use ipxstack::wire::Malformed;

use super::Xot;
use super::admission::{Admission, admit_call};
use super::connection::{CALL_TIMEOUT, Connection, Phase};
use super::open_circuit::{CircuitOrigin, OpenCircuit};
use super::teardown::Teardown;
use crate::StreamId;
use crate::context::Context;
use crate::session::Session;
use crate::wire::GUARANTEED_PDU;
use crate::wire::call::{Facilities, Setup, X121};
use crate::wire::nlpid::Nlpid;
use crate::wire::x25::{Body, Packet};
use crate::x25::{Circuit, diagnostic, send};

impl Xot {
    /// Starts to open the circuit for IPX, which this end maintains through its configured gateway.
    /// It places a call or, for a permanent virtual circuit, sends a setup packet. Returns the new
    /// TCP connection, or `None` if there is no gateway or the connection limit leaves no room.
    pub(super) fn call_for_ipx(&mut self, cx: &mut Context) -> Option<StreamId> {
        let (gateway, remote) = (self.config.gateway.clone()?, self.config.remote);
        if self.config.permanent.is_some() {
            return self.request_pvc(cx, &gateway);
        }
        let peer = self.config.peers.iter().find(|peer| peer.address == remote);
        let encapsulation = peer.and_then(|peer| peer.encapsulation);
        let nlpid = (encapsulation.unwrap_or(self.config.encapsulation)).call_for(Nlpid::SnapIpx);
        let stream = self.call(cx, &gateway, remote, nlpid, true)?;
        // If the circuit is multiplexed, IP can use it too. `false`: the call is not incoming.
        if let Some(ip) = &mut self.ip {
            ip.share_circuit(stream, remote, nlpid, false);
        }
        Some(stream)
    }

    /// Calls each peer whose queued IP datagrams need another circuit (RFC 1356 §2).
    pub(super) fn call_for_ip(&mut self, cx: &mut Context) {
        while let Some(request) = self.ip.as_ref().and_then(|ip| ip.next_call_request()) {
            let stream = self.call(cx, &request.gateway, request.address, request.nlpid, false);
            if let Some(ip) = &mut self.ip {
                ip.on_call_placed(cx, request.peer, stream);
            }
        }
    }

    /// Opens a TCP connection to `gateway`, and sends a Call Request on it. With `for_ipx`, an IPX
    /// link is started once the call is accepted. Returns `None` if the connection limit leaves no
    /// room.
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

    /// Processes the peer's answer to our Call Request, and opens the circuit if the answer is
    /// valid.
    pub(super) fn on_call_answer(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        packet: Result<Packet, Malformed>,
    ) -> Result<(), Teardown> {
        let violation = |diagnostic| Teardown::violation(connection.remote, diagnostic);
        let Packet { header, body } =
            packet.map_err(|error| violation(diagnostic::for_malformed_call(error)))?;
        let (Body::Accepted(answer), Phase::AwaitingCallAccepted { nlpid, for_ipx, .. }) =
            (body, &connection.phase)
        else {
            return Err(violation(diagnostic::WRONG_WHILE_CALLING));
        };
        if header.modulo != connection.header.modulo {
            return Err(violation(diagnostic::BAD_FORMAT));
        }
        let flow = self
            .config
            .flow
            .apply_answer(&answer.facilities, header.modulo);
        let flow = flow.ok_or(violation(diagnostic::BAD_FACILITY))?;
        let (nlpid, for_ipx) = (*nlpid, *for_ipx);
        let circuit = Circuit::new(connection.header, flow);
        self.open_circuit(
            cx,
            connection,
            circuit,
            CircuitOrigin::Outgoing,
            nlpid,
            for_ipx,
        );
        if let Some(ip) = &mut self.ip {
            ip.on_call_accepted(cx.now, connection.stream);
        }
        Ok(())
    }

    /// Answers a Call Request. The error is the diagnostic code with which to clear the call. Every
    /// check comes before the Call Accepted, because RFC 1356 §3.2 forbids accepting a call only to
    /// clear it afterwards. `record` is the request with its XOT header.
    pub(super) fn answer_call(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        packet: Result<Packet, Malformed>,
        record: &[u8],
    ) -> Result<(), u8> {
        let Body::Call(call) = packet.map_err(diagnostic::for_malformed_call)?.body else {
            return Err(diagnostic::CALL_FAILED);
        };
        connection.remote = call.calling;
        let (nlpid, for_ipx, flow) =
            match admit_call(&self.config, &call, connection.header.modulo)? {
                Admission::Switch(target) => return self.switch(cx, connection, &target, record),
                Admission::Accept {
                    nlpid,
                    for_ipx,
                    flow,
                } => (nlpid, for_ipx, flow),
            };

        let accepted = Setup {
            // Facilities (the call's options) are written from the caller's point of view.
            facilities: flow.reversed().facilities(),
            ..Setup::default()
        };
        send(
            cx.output(connection.stream),
            connection.header,
            Body::Accepted(accepted),
        );
        let circuit = Circuit::new(connection.header, flow);
        self.open_circuit(
            cx,
            connection,
            circuit,
            CircuitOrigin::Incoming,
            nlpid,
            for_ipx,
        );
        // Offer the circuit to IP. `true`: the call is incoming.
        if let Some(ip) = &mut self.ip {
            ip.share_circuit(connection.stream, connection.remote, nlpid, true);
        }
        Ok(())
    }

    /// Forwards `record`, the Call Request with its XOT header, to `target`, on a new connection
    /// that is paired with `connection`.
    fn switch(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection,
        target: &str,
        record: &[u8],
    ) -> Result<(), u8> {
        // Ask for room for two connections: the new one, and `connection`, which is out of the
        // table while its packet is processed.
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
        // Only the caller's connection has received a packet so far: the Call Request.
        connection.phase = switched(onward, true);
        let phase = switched(connection.stream, false);
        let connection =
            Connection::new(onward, connection.header.modulo, connection.remote, phase);
        self.connections.insert(onward, connection);
        Ok(())
    }

    /// Moves `connection` to the data transfer phase, and starts the routers' IPXWAN handshake if
    /// the circuit carries IPX.
    pub(super) fn open_circuit(
        &self,
        cx: &mut Context,
        connection: &mut Connection,
        circuit: Circuit,
        origin: CircuitOrigin,
        nlpid: Nlpid,
        for_ipx: bool,
    ) {
        cx.port.counters.open_circuits += 1;
        // If this WAN port (one `--link`) carries IPX, it goes on reporting its last error until
        // the IPX link comes up.
        if !self.config.ipx {
            cx.port.error = None;
        }
        let mut link_options = self.link_options;
        // On a multiplexed circuit, a protocol identifier precedes each packet and reduces the MTU.
        if nlpid == Nlpid::Null {
            link_options.mtu = link_options
                .mtu
                .min(GUARANTEED_PDU - Nlpid::SnapIpx.octets().len());
        }
        // `false` is `peer_may_be_absent`. A router must be running at the other end, because it
        // has taken part in opening the circuit.
        let session = for_ipx.then(|| Session::new(cx.now, link_options, false));
        let Connection { stream, remote, .. } = *connection;
        let open = OpenCircuit::new(cx.now, stream, remote, circuit, origin, nlpid, session);
        connection.phase = Phase::Open(Box::new(open));
    }
}
