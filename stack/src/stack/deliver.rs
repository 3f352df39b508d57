//! Demultiplexing: passes each received packet to its network layer, and then to its transport.

use ipxaddress::{NetworkNumber, Node};

use super::{Stack, deliver_error};
use crate::Instant;
use crate::link::{LOOPBACK, Packet, Payload};
use crate::network::inet::{Datagram, UnreachableKind};
use crate::network::layers::Layers;
use crate::network::{Arrival, LinkId, Path};
use crate::wire::echo::{self, Echo};
use crate::wire::{Protocol, icmp, ipx, ipxf, rip, sap};

const TCP_SOCKET: u16 = Protocol::Tcp.ipx_socket();
const UDP_SOCKET: u16 = Protocol::Udp.ipx_socket();

impl Stack {
    pub(super) fn receive_packet(&mut self, now: Instant, link: LinkId, incoming: &Packet) {
        let Layers {
            links, ipx, inet, ..
        } = &mut self.layers;
        match incoming.payload {
            Payload::Ipx => {
                if let Some((header, data)) = ipx.receive(now, links, link, incoming) {
                    self.deliver_ipx(now, link, &header, data);
                }
            }
            Payload::Ipv4 => {
                if let Some(datagram) = inet.receive(now, links, link, incoming) {
                    self.deliver_inet(now, &datagram);
                }
            }
            Payload::Arp => inet.receive_arp(now, links, link, incoming.bytes),
        }
    }

    fn deliver_ipx(&mut self, now: Instant, link: LinkId, header: &ipx::Header, data: &[u8]) {
        match (header.destination_socket, header.source_socket) {
            (TCP_SOCKET, TCP_SOCKET) => {
                let arrival = self.arrival(link, header);
                if !self
                    .gateways()
                    .try_receive(now, Protocol::Tcp, &arrival, data)
                {
                    self.tcp
                        .receive(now, &mut self.layers, &self.ports, &arrival, data);
                }
            }
            (UDP_SOCKET, UDP_SOCKET) => {
                let arrival = self.arrival(link, header);
                if !self
                    .gateways()
                    .try_receive(now, Protocol::Udp, &arrival, data)
                {
                    // IPX has no ICMP, so a datagram for a closed port gets no reply.
                    let _ = self.udp.receive(&self.ports, &arrival, data);
                }
            }
            // RFC 1791 §2 and §3: a packet from any other source socket is dropped without a reply,
            // and counted.
            (TCP_SOCKET, _) => self.tcp.counters.in_errs += 1,
            (UDP_SOCKET, _) => self.udp.counters.in_errors += 1,
            (ipxf::SOCKET, _) => {
                if let Some((header, data)) = self.layers.ipxf.receive(now, header, data) {
                    self.deliver_ipx(now, link, &header, &data);
                }
            }
            (echo::SOCKET, _) if self.answer_reassembled_echo(header, data) => {}
            (_, echo::SOCKET) if self.gateways().try_receive_echo(header, data) => {}
            (socket, _) => {
                let has_socket =
                    (self.raw).receive(&self.layers.links, &self.ports, link, header, data)
                        || self.spx().receive(now, header, data);
                // The IPX layer has already processed RIP and SAP packets, so their sockets are not
                // unknown.
                if !has_socket && ![rip::SOCKET, sap::SOCKET].contains(&socket) {
                    self.layers.ipx.counters.in_unknown_sockets += 1;
                }
            }
        }
    }

    /// Answers an echo request that arrived in fragments, and returns whether the packet was one.
    /// The IPX layer has already answered all others. A broadcast gets no such long reply.
    fn answer_reassembled_echo(&mut self, header: &ipx::Header, data: &[u8]) -> bool {
        let request = Echo::parse(data).ok().filter(|echo| !echo.is_reply);
        let Some(request) = request.filter(|_| header.destination.node != Node::BROADCAST) else {
            return false;
        };
        self.layers.ipx.counters.echoes += 1;
        let reply = Echo {
            is_reply: true,
            ..request
        };
        let (from, to) = (Some(header.destination), header.source);
        // Like any echo reply, it is lost if the link has no room.
        let _ = self
            .layers
            .send_echo((from, echo::SOCKET), (to, header.source_socket), &reply);
        true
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

    fn deliver_inet(&mut self, now: Instant, datagram: &Datagram) {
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
            Some(Protocol::Udp) => {
                if udp.receive(ports, &arrival, data).is_err() {
                    icmp.send_unreachable(now, inet, links, datagram, UnreachableKind::Port);
                }
            }
            None if datagram.header.protocol == icmp::PROTOCOL => {
                if let Some(report) = icmp.receive(now, inet, links, datagram) {
                    deliver_error(now, tcp, udp, &report);
                }
            }
            None => icmp.send_unreachable(now, inet, links, datagram, UnreachableKind::Protocol),
        }
    }
}
