//! The front door: frames, calls and the time go in; frames, events and a deadline come out.

mod links;
mod routing;

use ipxaddress::{Binding, Endpoint, Host, NetworkNumber, Node, Scope};

use crate::endpoint::Flow;
use crate::gateway::{self, Gateways};
use crate::inet::{Datagram, Missing, Report};
use crate::ipx::Role;
use crate::layers::Layers;
use crate::link::{LOOPBACK, Packet, Payload};
use crate::network::{Arrival, LinkId, Network, Path};
use crate::plain::{Outgoing, Plain};
use crate::spx::{self, Spx};
use crate::tcp::{self, ListenerId, StreamId, Tcp};
use crate::udp::{SocketId, Udp};
use crate::wire::{Protocol, icmp, ipx, ipxf, rip, sap};
use crate::{Error, Instant, Random};

const TCP_SOCKET: u16 = Protocol::Tcp.ipx_socket();
const UDP_SOCKET: u16 = Protocol::Udp.ipx_socket();

/// The settings of a whole node.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The largest IPX packet to another network. Less than 576 counts as 576.
    pub path_mtu: usize,
    /// Its part in RIP and SAP.
    pub role: Role,
    /// The host name that it advertises.
    pub name: Option<String>,
    /// What TCP may hold.
    pub tcp: tcp::Limits,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            path_mtu: ipx::MIN_MTU,
            role: Role::Silent,
            name: None,
            tcp: tcp::Limits::default(),
        }
    }
}

/// One node.
///
/// Its owner repeats four steps: give it frames with [`receive`](Self::receive), serve the sockets
/// that have news, [`poll`](Self::poll), and [`transmit`](Self::transmit) on each link. Then it
/// sleeps until a frame arrives or the [`deadline`](Self::deadline) passes.
pub struct Stack {
    layers: Layers,
    tcp: Tcp,
    udp: Udp,
    plain: Plain,
    spx: spx::Table,
    gateways: gateway::State,
    /// The looped packet being read, since answers to it join the same queue.
    looped: Vec<u8>,
    /// The latest time that a caller gave.
    now: Instant,
}

impl Stack {
    /// A node with no links. Everything unpredictable in it follows from `seed`.
    pub fn new(config: Config, seed: [u8; 16]) -> Self {
        let mut random = Random::new(seed);
        Self {
            layers: Layers::new(
                config.role,
                config.name.as_deref(),
                config.path_mtu,
                &mut random,
            ),
            tcp: Tcp::new(config.tcp, random.fork()),
            udp: Udp::new(random.fork()),
            gateways: gateway::State::new(random.fork()),
            looped: Vec::new(),
            now: Instant::ZERO,
            plain: Plain::new(random.fork()),
            spx: spx::Table::new(random.fork()),
        }
    }

    fn receive_packet(&mut self, now: Instant, link: LinkId, incoming: &Packet) {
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

    fn deliver_inet(&mut self, now: Instant, datagram: &Datagram) {
        let Self {
            layers, tcp, udp, ..
        } = self;
        let (arrival, data) = (datagram.arrival(), &*datagram.data);
        let Layers { links, inet, .. } = layers;
        match Protocol::from_ip_number(datagram.header.protocol) {
            Some(Protocol::Tcp) => tcp.receive(now, layers, &arrival, data),
            Some(Protocol::Udp) => {
                if udp.receive(&arrival, data).is_err() {
                    inet.refuse(now, links, datagram, Missing::Port);
                }
            }
            None if datagram.header.protocol == icmp::PROTOCOL => {
                if let Some(report) = inet.receive_icmp(now, links, datagram) {
                    deliver_report(now, tcp, udp, &report);
                }
            }
            None => inet.refuse(now, links, datagram, Missing::Protocol),
        }
    }

    fn deliver_ipx(&mut self, now: Instant, link: LinkId, header: &ipx::Header, data: &[u8]) {
        let links = &self.layers.links;
        // A looped packet belongs to the link whose address it was sent to.
        let owner = links
            .owner_of(header.destination)
            .filter(|_| link == LOOPBACK);
        let arrival = Arrival {
            path: Path {
                local: header.destination.into(),
                remote: header.source.into(),
            },
            // A router may know the number of a link that has none here.
            link_network: match links[owner.unwrap_or(link)].config.network {
                NetworkNumber::LOCAL => header.destination.network,
                network => network,
            },
            broadcast: header.destination.node == Node::BROADCAST,
        };
        match (header.destination_socket, header.source_socket) {
            (TCP_SOCKET, TCP_SOCKET)
                if self.gateways().take(now, Protocol::Tcp, &arrival, data) => {}
            (UDP_SOCKET, UDP_SOCKET)
                if self.gateways().take(now, Protocol::Udp, &arrival, data) => {}
            (TCP_SOCKET, TCP_SOCKET) => self.tcp.receive(now, &mut self.layers, &arrival, data),
            // IPX has no ICMP, so a closed port is silent.
            (UDP_SOCKET, UDP_SOCKET) => _ = self.udp.receive(&arrival, data),
            // RFC 1791 §2 and §3: any other source socket is dropped in silence, and counted.
            (TCP_SOCKET, _) => self.tcp.counters.in_errs += 1,
            (UDP_SOCKET, _) => self.udp.counters.in_errors += 1,
            (ipxf::SOCKET, _) => {
                if let Some((header, data)) = self.layers.ipxf.receive(now, header, data) {
                    self.deliver_ipx(now, link, &header, &data);
                }
            }

            _ if self.plain.receive(header, data) || self.spx().receive(now, header, data) => {}
            (rip::SOCKET | sap::SOCKET, _) => {}
            _ => self.layers.ipx.counters.in_unknown_sockets += 1,
        }
    }

    /// Runs the timers that are due, and lets every socket send what it can.
    pub fn poll(&mut self, now: Instant) {
        self.now = now;
        self.poll_links(now);
        self.loop_back(now);
        self.layers.ipx.poll(now, &mut self.layers.links);
        self.layers.ipxf.reassembler.expire(now);
        let report = |report: Report| deliver_report(now, &mut self.tcp, &mut self.udp, &report);
        self.layers.inet.poll(now, &mut self.layers.links, report);
        self.gateways().poll(now);
        self.tcp.poll(now, &mut self.layers);
        self.spx().poll(now);
    }

    fn loop_back(&mut self, now: Instant) {
        let mut looped = std::mem::take(&mut self.looped);
        // Answers wait for the next poll, so that two local sockets cannot hold the loop.
        let interface = &self.layers.links[LOOPBACK];
        for _ in 0..interface.queue.len() + interface.control.len() {
            if let Some(Packet { payload, bytes, .. }) = self.layers.links[LOOPBACK].next_packet() {
                bytes.clone_into(&mut looped);
                self.receive_packet(now, LOOPBACK, &Packet::unaddressed(payload, &looped));
            }
        }
        self.looped = looped;
        self.link_has_room(LOOPBACK);
    }

    /// Wakes the senders that found a link's queue full.
    fn link_has_room(&mut self, link: LinkId) {
        self.tcp.link_has_room(link);
        self.spx.link_has_room(link);
    }

    /// When [`poll`](Self::poll) next has work: in the past if it has some now, and `None` if idle.
    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.layers.links.deadline(),
            self.layers.ipxf.reassembler.deadline(),
            self.layers.ipx.deadline(),
            self.layers.inet.deadline(),
            self.tcp.deadline(),
            self.spx.deadline(),
            self.gateways.deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// The calls on open TCP sockets.
    pub fn tcp(&mut self) -> &mut Tcp {
        &mut self.tcp
    }

    /// Starts a connection. An event tells how it went.
    pub fn tcp_connect(
        &mut self,
        now: Instant,
        local: Binding,
        remote: Endpoint,
        options: tcp::Options,
    ) -> Result<StreamId, Error> {
        if self.layers.is_broadcast(remote.host) {
            return Err(Error::Unreachable);
        }
        self.tcp.connect(now, &self.layers, local, remote, options)
    }

    /// Listens, and holds up to `backlog` connections that are not accepted yet.
    pub fn tcp_listen(
        &mut self,
        binding: Binding,
        backlog: usize,
        options: tcp::Options,
    ) -> Result<ListenerId, Error> {
        self.tcp.listen(self.check(binding)?, backlog, options)
    }

    /// The calls on open UDP sockets.
    pub fn udp(&mut self) -> &mut Udp {
        &mut self.udp
    }

    /// Opens a UDP socket.
    pub fn udp_bind(&mut self, binding: Binding) -> Result<SocketId, Error> {
        self.udp.bind(self.check(binding)?, false)
    }

    /// Opens a UDP socket whose binding others of its kind may have too. The latest gets the datagrams.
    pub fn udp_bind_shared(&mut self, binding: Binding) -> Result<SocketId, Error> {
        self.udp.bind(self.check(binding)?, true)
    }

    /// Makes a UDP socket hear from `remote` alone. That frees its port for another socket.
    pub fn udp_connect(&mut self, id: SocketId, remote: Endpoint) -> Result<Flow, Error> {
        self.udp.connect(&self.layers, id, remote)
    }

    /// Sends a datagram. After [`Error::WouldBlock`], try again once the link has transmitted.
    pub fn udp_send(
        &mut self,
        now: Instant,
        id: SocketId,
        remote: Endpoint,
        data: &[u8],
    ) -> Result<(), Error> {
        self.udp.send(now, &mut self.layers, id, remote, data)
    }

    /// The calls on plain IPX sockets.
    pub fn plain(&mut self) -> &mut Plain {
        &mut self.plain
    }

    /// Sends a plain IPX packet. After [`Error::WouldBlock`], try again once the link has transmitted.
    pub fn plain_send(&mut self, packet: &Outgoing) -> Result<(), Error> {
        self.plain.send(&mut self.layers, packet)
    }

    /// The calls on SPX sockets.
    pub fn spx(&mut self) -> Spx<'_> {
        Spx {
            table: &mut self.spx,
            plain: &mut self.plain,
            layers: &mut self.layers,
        }
    }

    /// The calls on gateways.
    pub fn gateways(&mut self) -> Gateways<'_> {
        Gateways {
            state: &mut self.gateways,
            layers: &mut self.layers,
            tcp: &mut self.tcp.table,
            udp: self.udp.table(),
        }
    }

    /// Whether `host` is one of this node's addresses.
    pub fn is_local(&self, host: Host) -> bool {
        self.layers.is_local(host)
    }

    fn check(&self, binding: Binding) -> Result<Binding, Error> {
        match binding.scope {
            // A server that outlives the daemon binds again before any router has answered.
            Scope::Host(Host::Ipx(own)) if self.layers.links.may_become_own(own) => Ok(binding),
            Scope::Host(host) if !self.is_local(host) => Err(Error::AddressNotAvailable),
            _ => Ok(binding),
        }
    }

    /// The memory that unfinished fragmented datagrams hold.
    pub fn reassembly_bytes(&self) -> usize {
        self.layers.ipxf.reassembler.bytes() + self.layers.inet.reassembly_bytes()
    }

    /// Every counter of the node, by MIB name.
    pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        (self.layers.ipx.counters.named())
            .chain(self.plain.counters.named())
            .chain(self.layers.ipxf.counters().named())
            .chain(self.layers.inet.counters())
            .chain(self.tcp.counters.named())
            .chain(self.udp.counters.named())
            .chain(self.spx.counters.named())
            .chain(self.gateways.counters().named())
    }
}

fn deliver_report(now: Instant, tcp: &mut Tcp, udp: &mut Udp, report: &Report) {
    match report.protocol {
        Protocol::Tcp => tcp.trouble(now, report.path, report.quoted, report.trouble),
        Protocol::Udp => udp.trouble(report.path, report.quoted, report.trouble),
    }
}
