//! The outbound direction: translates a kernel's packets, and sends them over IPX.

use std::net::{IpAddr, Ipv4Addr};

use ipxaddress::{Host, IpxAddress, Scope};

use super::dns::DNS_PORT;
use super::flows::KernelKey;
use super::icmp::{self, Body, Kind};
use super::tracker::{End, Stage, is_initial_syn, reset_for};
use super::{Directory, GatewayId, Gateways, Phase, Query};
use crate::Instant;
use crate::network::reassembly::{DatagramId, Fragment};
use crate::network::{Network, Path, SendError};
use crate::wire::ip::{FragmentInfo, Packet, pseudo_header};
use crate::wire::tcp::{self, Flags};
use crate::wire::udp::Datagram;
use crate::wire::{Malformed, Protocol, echo, ipx, ipxf};

/// Why a packet from the kernel was dropped.
enum Dropped {
    Malformed,
    /// It is not TCP, UDP or an echo request, is multicast, or does not come from the kernel's own address.
    NotTranslatable,
    Unreachable,
    /// No flow, port or queue space is available.
    NoRoom,
}

impl From<Malformed> for Dropped {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl From<SendError> for Dropped {
    fn from(error: SendError) -> Self {
        match error {
            SendError::Busy(_) => Self::NoRoom,
            SendError::NoRoute => Self::Unreachable,
        }
    }
}

impl Gateways<'_> {
    /// Processes one IP packet from a gateway's kernel.
    pub fn receive(
        &mut self,
        now: Instant,
        id: GatewayId,
        bytes: &[u8],
        directory: &mut impl Directory,
    ) {
        if !self.state.gateways.contains_key(&id) {
            return;
        }
        let Ok(packet) = Packet::parse(bytes) else {
            self.state.counters.in_errors += 1;
            return;
        };
        match self.forward(now, id, &packet, directory) {
            Ok(()) => {}
            Err(Dropped::Malformed) => self.state.counters.in_errors += 1,
            Err(Dropped::NotTranslatable) => self.state.counters.in_discards += 1,
            Err(Dropped::NoRoom) => self.state.counters.overflows += 1,
            Err(Dropped::Unreachable) => {
                self.state.counters.no_routes += 1;
                // No ICMP error is sent about a fragment other than the first, which has no ports
                // to quote (RFC 1122 §3.2.2).
                if packet.fragment.is_none_or(|fragment| fragment.offset == 0) {
                    self.state
                        .gateway(id)
                        .write_unreachable(packet.destination, bytes);
                }
            }
        }
    }

    fn forward(
        &mut self,
        now: Instant,
        id: GatewayId,
        packet: &Packet,
        directory: &mut impl Directory,
    ) -> Result<(), Dropped> {
        let (gateway, to) = (self.state.gateway(id), packet.destination);
        // Accept only the kernel's own address as the source. Otherwise a kernel that forwards
        // packets would let its neighbours use the node's IPX address.
        if packet.source != gateway.address_for(to) || to.is_multicast() {
            return Err(Dropped::NotTranslatable);
        }
        let is_whole = packet.fragment.is_none();
        match Protocol::from_ip_number(packet.protocol) {
            Some(Protocol::Udp) if is_whole && to == gateway.config.name_server => {
                let pseudo = pseudo_header(Protocol::Udp, packet.source, to);
                let query = Datagram::parse(packet.data, &pseudo)?;
                return self.answer_query(now, id, to, query, directory);
            }
            Some(_) => {}
            // Of all ICMP messages, only echoes are long enough to be fragmented.
            None if !is_whole && packet.protocol == icmp::protocol_number(to) => {}
            None if Kind::EchoRequest.starts(packet) => {}
            None => {
                if Kind::PortUnreachable.starts(packet)
                    && let Some(port) =
                        Body::parse(packet.source, to, packet.data)?.quoted_udp_port(to)
                {
                    self.on_port_unreachable(now, id, to, port);
                }
                return Err(Dropped::NotTranslatable);
            }
        }
        let peer = directory.node(to).ok_or(Dropped::Unreachable)?;
        let result = match &packet.fragment {
            None => self.translate(now, id, peer, packet),
            Some(fragment) => match self.reassemble(now, id, peer.into(), packet, fragment) {
                None => Ok(()),
                Some(data) => self.translate(
                    now,
                    id,
                    peer,
                    &Packet {
                        fragment: None,
                        data: &data,
                        ..*packet
                    },
                ),
            },
        };
        if result.is_err() && self.layers.source_for(peer.into()).is_none() {
            directory.report_no_route(peer);
        }
        result
    }

    /// Sends a whole datagram to `peer`, which its destination stands for.
    fn translate(
        &mut self,
        now: Instant,
        id: GatewayId,
        peer: IpxAddress,
        packet: &Packet,
    ) -> Result<(), Dropped> {
        let (from, to, bytes) = (packet.source, packet.destination, packet.data);
        let pseudo = |protocol| pseudo_header(protocol, from, to);
        match Protocol::from_ip_number(packet.protocol) {
            Some(Protocol::Tcp) => {
                let (header, data) = tcp::Header::parse(&pseudo(Protocol::Tcp), bytes)?;
                self.forward_segment(now, id, (to, peer.into()), header, data)
            }
            Some(Protocol::Udp) => {
                let datagram = Datagram::parse(bytes, &pseudo(Protocol::Udp))?;
                self.forward_datagram(now, id, (to, peer.into()), datagram)
            }
            None if Kind::EchoRequest.starts(packet) => {
                self.forward_echo(id, (to, peer), &Body::parse(from, to, bytes)?)
            }
            None => Err(Dropped::NotTranslatable),
        }
    }

    fn forward_echo(
        &mut self,
        id: GatewayId,
        (stand_in, peer): (IpAddr, IpxAddress),
        request: &Body,
    ) -> Result<(), Dropped> {
        if echo::HEADER_LEN + request.data.len() > ipxf::MAX_PAYLOAD {
            return Err(Dropped::Malformed);
        }
        let (socket, echo) = self
            .translate_echo_request(id, stand_in, request)
            .ok_or(Dropped::NoRoom)?;
        self.layers
            .send_echo((None, socket), (peer, echo::SOCKET), &echo)?;
        self.state.counters.to_ipx += 1;
        Ok(())
    }

    fn answer_query(
        &mut self,
        now: Instant,
        id: GatewayId,
        server: IpAddr,
        query: Datagram,
        directory: &mut impl Directory,
    ) -> Result<(), Dropped> {
        if query.destination_port != DNS_PORT {
            return Err(Dropped::Unreachable);
        }
        let query = Query {
            gateway: id,
            server,
            port: query.source_port,
            data: query.data.to_vec(),
            asked_at: now,
        };
        self.answer_or_queue(now, query, directory);
        Ok(())
    }

    fn reassemble(
        &mut self,
        now: Instant,
        id: GatewayId,
        peer: Host,
        packet: &Packet,
        fragment: &FragmentInfo,
    ) -> Option<Vec<u8>> {
        let datagram = DatagramId {
            // Every kernel has the same address, so use the gateway's id to keep their fragments
            // apart.
            source: Ipv4Addr::from_bits(id.0 as u32).into(),
            destination: peer,
            identification: fragment.identification,
        };
        let end = fragment.offset + packet.data.len();
        if packet.data.is_empty() || end > ipxf::MAX_PAYLOAD {
            self.state.reassembler.discard(datagram);
            return None;
        }
        let part = Fragment {
            offset: fragment.offset,
            data: packet.data,
            total: fragment.is_last.then_some(end),
            recipient: packet.protocol.into(),
            sender: 0,
            quote: &[],
        };
        Some(self.state.reassembler.add(now, datagram, &part)?.data)
    }

    fn forward_segment(
        &mut self,
        now: Instant,
        id: GatewayId,
        (stand_in, peer): (IpAddr, Host),
        mut header: tcp::Header,
        data: &[u8],
    ) -> Result<(), Dropped> {
        let kernel_key = KernelKey::new(
            Protocol::Tcp,
            header.source_port,
            stand_in,
            header.destination_port,
        );
        let known = self.state.gateway(id).flows.get(&kernel_key);
        // The flow is stale if its stand-in (the IP address that represents the peer) has since
        // been reassigned to another node.
        let known = known
            .filter(|flow| flow.path.remote == peer)
            .filter(|flow| !(is_initial_syn(&header) && flow.stage() == Stage::Closed));
        let (path, port) = match known {
            Some(flow) => (flow.path, flow.ipx_key.port),
            None if self.layers.is_broadcast(peer) => return Err(Dropped::Unreachable),
            None if is_initial_syn(&header) => {
                self.start_flow(now, id, kernel_key, peer, kernel_key.peer_port)?
            }
            None => {
                self.reset_unknown_flow(id, stand_in, &header, data.len());
                return Ok(());
            }
        };
        if header.flags.contains(Flags::RST) && self.offer_again(now, id, kernel_key) {
            return Ok(());
        }
        self.state
            .gateway(id)
            .flows
            .touch(now, &kernel_key, |flow| {
                flow.tracker.observe(End::Kernel, &header, data.len());
                flow.offer = None;
            });
        header.source_port = port;
        self.clamp_mss(&mut header, peer);
        Ok(self.send_segment(now, path, &header, data)?)
    }

    fn forward_datagram(
        &mut self,
        now: Instant,
        id: GatewayId,
        (stand_in, peer): (IpAddr, Host),
        mut datagram: Datagram,
    ) -> Result<(), Dropped> {
        if datagram.wire_len() > ipxf::MAX_PAYLOAD {
            return Err(Dropped::Malformed);
        }
        let peer_port = datagram.destination_port;
        let kernel_key = KernelKey::new(Protocol::Udp, datagram.source_port, stand_in, peer_port);
        let known = self.state.gateway(id).flows.get(&kernel_key);
        // A connected UDP socket holds no port, so such a socket of the node may be using this
        // flow's port to the same peer. If so, start a new flow on another port.
        let known = known
            .map(|flow| (flow.path, flow.ipx_key.port))
            .filter(|&(path, port)| {
                path.remote == peer
                    && !self.is_connected(Protocol::Udp, &self.reply_arrival(path), port, peer_port)
            });
        let (path, port) = match known {
            Some(known) => known,
            None => self.start_flow(now, id, kernel_key, peer, peer_port)?,
        };
        self.state.gateway(id).flows.touch(now, &kernel_key, |_| ());
        datagram.source_port = port;
        let emit = |packet: &mut [u8]| datagram.emit(packet, &path.outbound(Protocol::Udp));
        self.layers
            .send(now, Protocol::Udp, path, datagram.wire_len(), emit)?;
        self.state.counters.to_ipx += 1;
        Ok(())
    }

    /// Starts a flow for a packet from the kernel, replacing any with the same key. Returns the
    /// flow's path and its port on the node.
    fn start_flow(
        &mut self,
        now: Instant,
        id: GatewayId,
        kernel_key: KernelKey,
        peer: Host,
        peer_port: u16,
    ) -> Result<(Path, u16), Dropped> {
        if self.state.gateway(id).phase != Phase::Running {
            return Err(Dropped::Unreachable);
        }
        self.remove_flow(id, kernel_key);
        let path = Path::choose(self.layers, Scope::Unspec, peer).or(Err(Dropped::Unreachable))?;
        match self.choose_port(id, kernel_key, path, peer_port) {
            Some(port) if self.add_flow(now, id, kernel_key, path, port) => Ok((path, port)),
            _ => Err(Dropped::NoRoom),
        }
    }

    /// Answers a segment that belongs to no flow with a reset (RFC 9293 §3.10.7.1), so that its
    /// program learns that the connection is gone.
    fn reset_unknown_flow(
        &mut self,
        id: GatewayId,
        stand_in: IpAddr,
        header: &tcp::Header,
        len: usize,
    ) {
        if !header.flags.contains(Flags::RST) {
            let reset = reset_for(header, len);
            self.state.gateway(id).write_tcp(stand_in, &reset, &[]);
        }
    }

    /// Lowers a SYN's MSS to fit the IPX path. Neither end knows the other's MTU, and IPX has no
    /// ICMP to report a packet that is too large.
    pub(super) fn clamp_mss(&self, header: &mut tcp::Header, peer: Host) {
        // Without the option, the MSS over IPX is 526 (RFC 1791 §3). A kernel would assume more, so
        // the option is added.
        const DEFAULT_MSS: usize = ipx::MIN_MTU - ipx::HEADER_LEN - tcp::HEADER_LEN;
        if header.flags.contains(Flags::SYN) {
            let path_mss = self.layers.max_payload(peer) - tcp::HEADER_LEN;
            let offered = header.options.mss.map_or(DEFAULT_MSS, usize::from);
            header.options.mss = Some(offered.min(path_mss) as u16);
        }
    }

    pub(super) fn send_segment(
        &mut self,
        now: Instant,
        path: Path,
        header: &tcp::Header,
        data: &[u8],
    ) -> Result<(), SendError> {
        let len = header.wire_len() + data.len();
        self.layers.send(now, Protocol::Tcp, path, len, |packet| {
            packet[header.wire_len()..].copy_from_slice(data);
            header.emit(&path.outbound(Protocol::Tcp), packet);
        })?;
        self.state.counters.to_ipx += 1;
        Ok(())
    }
}
