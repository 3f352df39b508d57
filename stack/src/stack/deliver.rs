//! Demultiplexing: passes each received packet to its network layer, and then to its transport.

use ipxaddress::{NetworkNumber, Node};

use super::{Stack, deliver_error};
use crate::Instant;
use crate::drops::{DropReason, validate};
use crate::endpoint::PortManager;
use crate::link::{LOOPBACK, Packet, Payload};
use crate::network::inet::{Datagram, UnreachableKind};
use crate::network::ipx::Ipx;
use crate::network::layers::Layers;
use crate::network::{Arrival, LinkId, Path, SendError};
use crate::wire::echo::{self, Echo};
use crate::wire::{Protocol, icmp, ipx, ipxf, rip, sap};

impl Stack {
    /// Delivers a packet, or records why some layer has dropped it.
    pub(super) fn receive_packet(&mut self, now: Instant, link: LinkId, incoming: &Packet) {
        // A divert socket, through which a test program sees one peer's whole IPX packets, gets its
        // copy first. If that fails, only the copy is dropped.
        if let Err(reason) = self.diverts.copy(incoming) {
            self.layers.links.discard_received(link, reason, incoming);
        }
        if let Err(reason) = self.deliver(now, link, incoming) {
            self.layers.links.discard_received(link, reason, incoming);
        }
    }

    fn deliver(&mut self, now: Instant, link: LinkId, incoming: &Packet) -> Result<(), DropReason> {
        let Layers {
            links, ipx, inet, ..
        } = &mut self.layers;
        // A network layer returns `None` if it has nothing to pass up, for example because it has
        // forwarded the packet or is waiting for more fragments.
        match incoming.payload {
            Payload::Ipx => match ipx.receive(now, links, link, incoming)? {
                Some((header, data)) if is_for_responder(&self.ports, &header) => {
                    ipx.respond(links, (link, incoming.neighbour), &header, data)
                }
                Some((header, data)) => self.deliver_ipx(now, link, &header, data),
                None => Ok(()),
            },
            Payload::Ipv4 => match inet.receive(now, links, link, incoming)? {
                Some(datagram) => self.deliver_inet(now, &datagram),
                None => Ok(()),
            },
            Payload::Arp => inet.receive_arp(now, links, link, incoming.bytes),
        }
    }

    fn deliver_ipx(
        &mut self,
        now: Instant,
        link: LinkId,
        header: &ipx::Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        // IPXF is RFC 1791's fragmentation layer. Deliver the packet once it is reassembled.
        if header.destination_socket == ipxf::SOCKET {
            return match self.layers.ipxf.receive(now, header, data)? {
                Some((header, data)) => self.deliver_ipx(now, link, &header, &data),
                None => Ok(()),
            };
        }
        let Some(protocol) = Protocol::from_ipx_socket(header.destination_socket) else {
            return self.deliver_to_ipx_socket(now, link, header, data);
        };
        // If a divert socket claims the packet, its test program handles it instead of our TCP and
        // UDP.
        if self.diverts.claims(header, data) {
            return Ok(());
        }
        validate::source_socket(protocol, header)?;
        let arrival = self.arrival(link, header);
        // A gateway passes its packets to the kernel's TCP and UDP, through a TUN device.
        if self.gateways().try_receive(now, protocol, &arrival, data) {
            return Ok(());
        }
        match protocol {
            Protocol::Tcp => (self.tcp).receive(now, &mut self.layers, &self.ports, &arrival, data),
            // IPX has no ICMP, so a datagram for a closed port gets no reply. The default
            // argument is `IpOptions`, IPv4 fields such as time to live, which IPX does not have.
            Protocol::Udp => self
                .udp
                .receive(&self.ports, &arrival, Default::default(), data),
        }
    }

    /// Delivers an IPX packet that is neither TCP nor UDP. It goes to a program's raw IPX socket
    /// or, if none has its socket number, to SPX (Novell's reliable transport). The two exceptions
    /// are an echo request that is answered here, and a reply to a gateway's ping.
    fn deliver_to_ipx_socket(
        &mut self,
        now: Instant,
        link: LinkId,
        header: &ipx::Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        let socket = header.destination_socket;
        if socket == echo::SOCKET && self.answer_reassembled_echo(header, data)? {
            return Ok(());
        }
        if header.source_socket == echo::SOCKET && self.gateways().try_receive_echo(header, data) {
            return Ok(());
        }
        let outcome = match (self.raw).receive(&self.layers.links, &self.ports, link, header, data)
        {
            Err(DropReason::IpxClosedSocket { .. }) => self.spx().receive(now, header, data),
            outcome => outcome,
        };
        match (outcome, socket) {
            // The IPX layer has already processed routing (RIP) and service advertising (SAP)
            // packets, so they do not count as dropped when no program has the socket. A NetBIOS
            // broadcast to those sockets does count, because RIP and SAP have not seen it.
            (Err(DropReason::IpxClosedSocket { .. }), rip::SOCKET | sap::SOCKET)
                if !header.is_netbios_broadcast() =>
            {
                Ok(())
            }
            // If the packet is not a valid echo, report that instead of the closed socket.
            (Err(closed @ DropReason::IpxClosedSocket { .. }), echo::SOCKET) => {
                let problem = Echo::parse(data).err();
                Err(problem.map_or(closed, |problem| DropReason::EchoMalformed { problem }))
            }
            (outcome, _) => outcome,
        }
    }

    /// Answers a Novell echo request that arrived in fragments, and returns whether it did. The IPX
    /// layer has already answered the unfragmented ones. A fragmented broadcast request gets no
    /// reply.
    fn answer_reassembled_echo(
        &mut self,
        header: &ipx::Header,
        data: &[u8],
    ) -> Result<bool, DropReason> {
        let request = Echo::parse(data).ok().filter(|echo| !echo.is_reply);
        let Some(request) = request.filter(|_| header.destination.node != Node::BROADCAST) else {
            return Ok(false);
        };
        self.layers.ipx.counters.echoes += 1;
        let reply = Echo {
            is_reply: true,
            ..request
        };
        let (from, to) = (Some(header.destination), header.source);
        match self
            .layers
            .send_echo((from, echo::SOCKET), (to, header.source_socket), &reply)
        {
            Ok(()) => Ok(true),
            Err(SendError::Busy(_)) => Err(DropReason::RequestOverload),
            Err(SendError::NoRoute) => Err(DropReason::IpxNoRoute {
                network: to.network,
            }),
        }
    }

    /// Extracts from an IPX header what TCP and UDP need to know.
    fn arrival(&self, link: LinkId, header: &ipx::Header) -> Arrival {
        let links = &self.layers.links;
        // Treat a loopback packet as having arrived on the link that owns its destination address.
        let link = match link {
            LOOPBACK => links.owner_of(header.destination).unwrap_or(link),
            _ => link,
        };
        Arrival {
            path: Path {
                local: header.destination.into(),
                remote: header.source.into(),
            },
            // If we do not know the link's number, use the packet's destination network, which a
            // router may have filled in.
            link_network: match links[link].config.network {
                NetworkNumber::LOCAL => header.destination.network,
                network => network,
            },
            broadcast: header.destination.node == Node::BROADCAST,
        }
    }

    fn deliver_inet(&mut self, now: Instant, datagram: &Datagram) -> Result<(), DropReason> {
        let Self {
            layers,
            ports,
            tcp,
            udp,
            ..
        } = self;
        let (arrival, data) = (datagram.arrival(), &*datagram.data);
        let Layers {
            links, inet, icmp, ..
        } = layers;
        match Protocol::from_ip_number(datagram.header.protocol) {
            Some(Protocol::Tcp) => tcp.receive(now, layers, ports, &arrival, data),
            Some(Protocol::Udp) => udp
                .receive(ports, &arrival, datagram.ip_options(), data)
                .inspect_err(|reason| {
                    if let DropReason::UdpClosedPort { .. } = reason {
                        icmp.send_unreachable(now, inet, links, datagram, UnreachableKind::Port);
                    }
                }),
            None if datagram.header.protocol == icmp::PROTOCOL => {
                match icmp.receive(now, inet, links, datagram)? {
                    Some(report) if !deliver_error(now, tcp, udp, &report) => {
                        Err(DropReason::IcmpNoSocket)
                    }
                    _ => Ok(()),
                }
            }
            None => {
                icmp.send_unreachable(now, inet, links, datagram, UnreachableKind::Protocol);
                let protocol = datagram.header.protocol;
                Err(DropReason::IpOtherProtocol { protocol })
            }
        }
    }
}

/// Whether a packet is for the node's built-in responder, which answers XNS echo requests (a ping
/// that is older than Novell's echo) and diagnostic requests (which ask a station to describe
/// itself), unless a program has bound their socket number.
fn is_for_responder(ports: &PortManager, header: &ipx::Header) -> bool {
    let socket = header.destination_socket;
    Ipx::RESPONDER_SOCKETS.contains(&socket)
        && !header.is_netbios_broadcast()
        && !ports.is_ipx_socket_bound(socket)
}
