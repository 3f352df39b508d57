//! The outbound direction: translates the packets of a gateway's kernel (the Linux IP stack behind
//! its TUN device), and sends them over IPX.
//!
//! A *flow* is an entry of the gateway's translation table. A *stand-in* is the IP address that
//! represents an IPX peer to the kernel.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU16;

use ipxaddress::{Host, IpxAddress, Scope};

use super::dns::DNS_PORT;
use super::flows::KernelKey;
use super::icmp::{self, Body, Kind};
use super::offload::{self, KernelPacket};
use super::tracker::{End, Stage, is_initial_syn, reset_for};
use super::{Directory, GatewayId, Gateways, Phase, Query};
use crate::Instant;
use crate::drops::{DropReason, ReassemblyFailure};
use crate::link::{Direction, Discarded};
use crate::network::reassembly::{DatagramId, Fragment};
use crate::network::{Network, Path, SendError};
use crate::wire::ip::{FragmentInfo, Packet, pseudo_header};
use crate::wire::tcp::{self, Flags};
use crate::wire::udp::Datagram;
use crate::wire::{Malformed, Protocol, echo, ipx, ipxf};

fn malformed(problem: Malformed) -> DropReason {
    DropReason::GatewayMalformed { problem }
}

fn not_sent(error: SendError) -> DropReason {
    match error {
        SendError::Busy(_) => DropReason::GatewayQueueFull,
        SendError::NoRoute => DropReason::GatewayNoRoute,
    }
}

impl Gateways<'_> {
    /// Processes one IP packet from a gateway's kernel.
    pub fn receive(
        &mut self,
        now: Instant,
        id: GatewayId,
        KernelPacket {
            bytes,
            segment_size,
        }: KernelPacket,
        directory: &mut impl Directory,
    ) {
        if !self.state.gateways.contains_key(&id) {
            return;
        }
        let what = Discarded::Ip(bytes);
        let packet = match Packet::parse(bytes) {
            Ok(packet) => packet,
            Err(problem) => {
                return (self.layers.links).discard(Direction::Out, malformed(problem), what);
            }
        };
        let Err(reason) = self.forward(now, id, &packet, segment_size, directory) else {
            return;
        };
        self.layers.links.discard(Direction::Out, reason, what);
        let is_unreachable = matches!(
            reason,
            DropReason::GatewayUnknownAddress { .. }
                | DropReason::GatewayNoRoute
                | DropReason::GatewayClosing
        );
        // Of a datagram's fragments, only the first gets an ICMP error, because the others have no
        // ports to quote (RFC 1122 §3.2.2).
        if is_unreachable && packet.fragment.is_none_or(|fragment| fragment.offset == 0) {
            (self.state.gateway(id)).write_unreachable(packet.destination, bytes);
        }
    }

    /// Checks a packet's addresses and protocol, reassembles it if it is a fragment, and passes it
    /// to DNS or to [`Self::translate`].
    fn forward(
        &mut self,
        now: Instant,
        id: GatewayId,
        packet: &Packet,
        segment_size: Option<NonZeroU16>,
        directory: &mut impl Directory,
    ) -> Result<(), DropReason> {
        let (gateway, to) = (self.state.gateway(id), packet.destination);
        let (protocol, source, own) = (packet.protocol, packet.source, gateway.address_for(to));
        if to.is_multicast() {
            return Err(DropReason::GatewayMulticast);
        }
        // Accept only the kernel's own address as the source. Otherwise a kernel that forwards
        // packets would let its neighbours use the node's IPX address.
        if source != own {
            return Err(DropReason::GatewayBadSource { source, own });
        }
        // This `match` passes unfragmented UDP for the gateway's name server to `answer_query`. It
        // lets through all other UDP, all TCP, and ICMP echo requests. It drops the rest, but first
        // acts on an ICMP "port unreachable". `None` is any protocol but TCP and UDP.
        let is_whole = packet.fragment.is_none();
        match Protocol::from_ip_number(packet.protocol) {
            Some(Protocol::Udp) if is_whole && to == gateway.config.name_server => {
                let pseudo = pseudo_header(Protocol::Udp, packet.source, to);
                let query = Datagram::parse(packet.data, &pseudo).map_err(malformed)?;
                return self.answer_query(now, id, to, query, directory);
            }
            Some(_) => {}
            // Of all ICMP messages, only echoes are long enough to be fragmented. So let an ICMP
            // fragment through. `translate` checks the message's type after reassembly.
            None if !is_whole && packet.protocol == icmp::protocol_number(to) => {}
            None if Kind::EchoRequest.starts(packet) => {}
            None => {
                if Kind::PortUnreachable.starts(packet)
                    && let Some(port) = Body::parse(packet.source, to, packet.data)
                        .map_err(malformed)?
                        .quoted_udp_port(to)
                {
                    self.on_port_unreachable(now, id, to, port);
                }
                return Err(DropReason::GatewayOtherProtocol { protocol });
            }
        }
        let peer = directory
            .node(to)
            .ok_or(DropReason::GatewayUnknownAddress { destination: to })?;
        let result = match &packet.fragment {
            None => self.translate(now, id, peer, packet, segment_size),
            Some(fragment) => match self.reassemble(now, id, peer.into(), packet, fragment) {
                Err(failure) => Err(DropReason::GatewayReassemblyFailed { failure }),
                Ok(None) => Ok(()),
                Ok(Some(data)) => self.translate(
                    now,
                    id,
                    peer,
                    &Packet {
                        fragment: None,
                        data: &data,
                        ..*packet
                    },
                    None,
                ),
            },
        };
        if result.is_err() && self.layers.source_for(peer.into()).is_none() {
            directory.report_no_route(peer);
        }
        result
    }

    /// Sends a complete IP datagram to `peer`, whose stand-in is the datagram's destination.
    fn translate(
        &mut self,
        now: Instant,
        id: GatewayId,
        peer: IpxAddress,
        packet: &Packet,
        segment_size: Option<NonZeroU16>,
    ) -> Result<(), DropReason> {
        let (from, to, bytes) = (packet.source, packet.destination, packet.data);
        let pseudo = |protocol| pseudo_header(protocol, from, to);
        match Protocol::from_ip_number(packet.protocol) {
            Some(Protocol::Tcp) => {
                let (header, data) =
                    tcp::Header::parse(&pseudo(Protocol::Tcp), bytes).map_err(malformed)?;
                self.forward_segment(now, id, (to, peer.into()), header, data, segment_size)
            }
            Some(Protocol::Udp) => {
                let datagram = Datagram::parse(bytes, &pseudo(Protocol::Udp)).map_err(malformed)?;
                self.forward_datagram(now, id, (to, peer.into()), datagram)
            }
            None if Kind::EchoRequest.starts(packet) => self.forward_echo(
                id,
                (to, peer),
                &Body::parse(from, to, bytes).map_err(malformed)?,
            ),
            None => Err(DropReason::GatewayOtherProtocol {
                protocol: packet.protocol,
            }),
        }
    }

    /// Sends an ICMP echo request to `peer` as a request of Novell's echo protocol.
    fn forward_echo(
        &mut self,
        id: GatewayId,
        (stand_in, peer): (IpAddr, IpxAddress),
        request: &Body,
    ) -> Result<(), DropReason> {
        let (len, max) = (echo::HEADER_LEN + request.data.len(), ipxf::MAX_PAYLOAD);
        if len > max {
            return Err(DropReason::GatewayTooLong { len, max });
        }
        let (socket, echo) = self
            .translate_echo_request(id, stand_in, request)
            .ok_or(DropReason::GatewayNoFlow)?;
        self.layers
            .send_echo((None, socket), (peer, echo::SOCKET), &echo)
            .map_err(not_sent)?;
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
    ) -> Result<(), DropReason> {
        if query.destination_port != DNS_PORT {
            return Err(DropReason::GatewayUnknownAddress {
                destination: server,
            });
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

    /// Stores a fragment, and returns the datagram's payload once it is complete.
    fn reassemble(
        &mut self,
        now: Instant,
        id: GatewayId,
        peer: Host,
        packet: &Packet,
        fragment: &FragmentInfo,
    ) -> Result<Option<Vec<u8>>, ReassemblyFailure> {
        let datagram = DatagramId {
            // Different gateways' kernels use the same IP address. So the gateway's id takes the
            // place of the source address, to keep their fragments apart.
            source: Ipv4Addr::from_bits(id.0 as u32).into(),
            destination: peer,
            identification: fragment.identification,
        };
        let end = fragment.offset + packet.data.len();
        if packet.data.is_empty() || end > ipxf::MAX_PAYLOAD {
            self.state.reassembler.discard(datagram);
            let (offset, len) = (fragment.offset, packet.data.len());
            return Err(ReassemblyFailure::BadFragment { offset, len });
        }
        let part = Fragment {
            offset: fragment.offset,
            data: packet.data,
            total: fragment.is_last.then_some(end),
            recipient: packet.protocol.into(),
            sender: 0,
            quote: &[],
        };
        let whole = self.state.reassembler.add(now, datagram, &part)?;
        Ok(whole.map(|whole| whole.data))
    }

    /// Sends a kernel's TCP packet to `peer`, split into segments if `segment_size` is set. A SYN
    /// starts a flow if there is none.
    fn forward_segment(
        &mut self,
        now: Instant,
        id: GatewayId,
        (stand_in, peer): (IpAddr, Host),
        mut header: tcp::Header,
        data: &[u8],
        segment_size: Option<NonZeroU16>,
    ) -> Result<(), DropReason> {
        let kernel_key = KernelKey::new(
            Protocol::Tcp,
            header.source_port,
            stand_in,
            header.destination_port,
        );
        let known = self.state.gateway(id).flows.get(&kernel_key);
        // The flow is stale if its stand-in has since been reassigned to another node, or if a SYN
        // reuses the ports of a closed connection.
        let known = known
            .filter(|flow| flow.path.remote == peer)
            .filter(|flow| !(is_initial_syn(&header) && flow.stage() == Stage::Closed));
        let (path, port) = match known {
            Some(flow) => (flow.path, flow.ipx_key.port),
            None if self.layers.is_broadcast(peer) => return Err(DropReason::GatewayNoRoute),
            None if is_initial_syn(&header) => {
                self.start_flow(now, id, kernel_key, peer, kernel_key.peer_port)?
            }
            None => {
                self.reset_unknown_flow(id, stand_in, &header, data.len());
                return Err(DropReason::GatewayUnknownFlow);
            }
        };
        // If the kernel is refusing a peer's SYN with this reset, offer that SYN again: to the same
        // kernel over IPv6 instead of IPv4, or to another gateway. The peer gets the reset only if
        // there is nowhere left to try.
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
        offload::split(&header, data, segment_size)
            .try_for_each(|(header, data)| self.send_segment(path, &header, data))
            .map_err(not_sent)
    }

    fn forward_datagram(
        &mut self,
        now: Instant,
        id: GatewayId,
        (stand_in, peer): (IpAddr, Host),
        mut datagram: Datagram,
    ) -> Result<(), DropReason> {
        if datagram.wire_len() > ipxf::MAX_PAYLOAD {
            let (len, max) = (datagram.wire_len(), ipxf::MAX_PAYLOAD);
            return Err(DropReason::GatewayTooLong { len, max });
        }
        let peer_port = datagram.destination_port;
        let kernel_key = KernelKey::new(Protocol::Udp, datagram.source_port, stand_in, peer_port);
        let known = self.state.gateway(id).flows.get(&kernel_key);
        // On the node, a connected UDP socket does not reserve its port. So one of the node's own
        // sockets may be connected from this flow's port to the same peer and port, and would get
        // the replies. If so, start a new flow on another port. A new flow is also needed if the
        // stand-in now represents another node.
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
            .send_for_gateway(Protocol::Udp, path, datagram.wire_len(), emit)
            .map_err(not_sent)?;
        self.state.counters.to_ipx += 1;
        Ok(())
    }

    /// Starts a flow for a packet from the kernel, replacing any with the same key. Returns the
    /// flow's path and its port on the node. `peer_port` is passed separately, because a UDP flow's
    /// key omits it.
    fn start_flow(
        &mut self,
        now: Instant,
        id: GatewayId,
        kernel_key: KernelKey,
        peer: Host,
        peer_port: u16,
    ) -> Result<(Path, u16), DropReason> {
        if self.state.gateway(id).phase != Phase::Running {
            return Err(DropReason::GatewayClosing);
        }
        self.remove_flow(id, kernel_key);
        let path =
            Path::choose(self.layers, Scope::Unspec, peer).or(Err(DropReason::GatewayNoRoute))?;
        // A peer can start UDP flows too, by making a server answer it from many ports.
        if kernel_key.protocol == Protocol::Udp && !self.make_room_for_peer(now, id, peer) {
            return Err(DropReason::GatewayNoFlow);
        }
        match self.choose_port(id, kernel_key, path, peer_port) {
            Some(port) if self.add_flow(now, id, kernel_key, path, port) => Ok((path, port)),
            _ => Err(DropReason::GatewayNoFlow),
        }
    }

    /// Answers a segment that belongs to no flow with a reset (RFC 9293 §3.10.7.1), so that the
    /// program which sent it learns that the connection no longer exists.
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
        // Without the option, we assume an MSS of 526, which fits IPX's default path MTU of 576
        // (RFC 1791 §3). A kernel would assume IP's larger default, so add the option to a SYN that
        // lacks it.
        const DEFAULT_MSS: usize = ipx::MIN_MTU - ipx::HEADER_LEN - tcp::HEADER_LEN;
        if header.flags.contains(Flags::SYN) {
            let path_mss = self.layers.max_payload(peer) - tcp::HEADER_LEN;
            let offered = header.options.mss.map_or(DEFAULT_MSS, usize::from);
            header.options.mss = Some(offered.min(path_mss) as u16);
        }
    }

    pub(super) fn send_segment(
        &mut self,
        path: Path,
        header: &tcp::Header,
        data: &[u8],
    ) -> Result<(), SendError> {
        let len = header.wire_len() + data.len();
        self.layers
            .send_for_gateway(Protocol::Tcp, path, len, |packet| {
                packet[header.wire_len()..].copy_from_slice(data);
                header.emit(&path.outbound(Protocol::Tcp), packet);
            })?;
        self.state.counters.to_ipx += 1;
        Ok(())
    }
}
