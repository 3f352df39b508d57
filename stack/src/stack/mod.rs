//! [`Stack`], the crate's public entry point, which connects the layers to one another.
//!
//! This file has the constructor and the timers. `deliver.rs` passes received packets up to the
//! transports. The other files hold the methods for links, routing, sockets, divert sockets (for
//! test programs that build whole packets), the bridge between DOSBox clients and an Ethernet, and
//! impairments (faults added for testing).

mod bridge;
mod deliver;
mod divert;
mod impairment;
mod links;
mod routing;
mod sockets;

use std::collections::BTreeMap;

use crate::divert::Diverts;
use crate::drops::CounterSet;
use crate::endpoint::PortManager;
use crate::gateway;
use crate::link::impairment::ImpairedLink;
use crate::link::{LOOPBACK, Packet};
use crate::network::LinkId;
use crate::network::inet::ErrorReport;
use crate::network::ipx::Role;
use crate::network::layers::Layers;
use crate::raw::Raw;
use crate::spx;
use crate::tcp::{self, Tcp};
use crate::udp::Udp;
use crate::wire::{Protocol, ipx};
use crate::{Instant, Random};

/// The settings of a whole node.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The largest IPX packet in which this node sends TCP or UDP to a network beyond a router. It
    /// does not limit forwarded packets. A value below 576, IPX's minimum MTU, is raised to 576.
    pub path_mtu: usize,
    /// The node's role in IPX's routing protocol (RIP) and Service Advertising Protocol (SAP).
    pub role: Role,
    /// The host name to advertise in SAP.
    pub name: Option<String>,
    /// TCP's limits and congestion settings.
    pub tcp: tcp::Config,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            path_mtu: ipx::MIN_MTU,
            role: Role::Silent,
            name: None,
            tcp: tcp::Config::default(),
        }
    }
}

/// The protocol stack of one node.
///
/// Its caller repeats four steps: pass in frames with [`receive`](Self::receive), serve the sockets
/// that have events, call [`poll`](Self::poll), and call [`transmit`](Self::transmit) for each
/// link. Then the caller sleeps until a frame arrives or the [`deadline`](Self::deadline) passes.
pub struct Stack {
    layers: Layers,
    /// The state of each link that is [impaired](Self::impair) with deliberate faults, such as
    /// loss.
    impaired: BTreeMap<LinkId, ImpairedLink>,
    ports: PortManager,
    tcp: Tcp,
    udp: Udp,
    /// The sockets on which programs send and receive IPX packets directly.
    raw: Raw,
    /// SPX, Novell's reliable transport.
    spx: spx::Table,
    /// Translates the Linux kernel's TCP and UDP, from TUN devices, to IPX and back.
    gateways: gateway::State,
    diverts: Diverts,
    /// A reusable buffer for a packet from the loopback queue or from an impairment's queue. The
    /// packet cannot stay borrowed from its queue, because processing it may add to that queue.
    packet_copy: Vec<u8>,
    /// The latest time that the caller has passed in.
    now: Instant,
}

impl Stack {
    /// Creates a node with no links. All its randomness is derived from `seed`.
    pub fn new(config: Config, seed: [u8; 16]) -> Self {
        let mut random = Random::new(seed);
        Self {
            layers: Layers::new(
                config.role,
                config.name.as_deref(),
                config.path_mtu,
                &mut random,
            ),
            impaired: BTreeMap::new(),
            tcp: Tcp::new(config.tcp, random.fork()),
            udp: Udp::new(random.fork()),
            gateways: gateway::State::new(random.fork()),
            packet_copy: Vec::new(),
            now: Instant::ZERO,
            ports: PortManager::new(random.fork()),
            raw: Raw::new(),
            diverts: Diverts::new(),
            spx: spx::Table::new(random.fork()),
        }
    }

    /// Runs the timers that are due, and lets every socket send what it can.
    pub fn poll(&mut self, now: Instant) {
        self.now = now;
        self.poll_impaired_links(now);
        self.poll_links(now);
        self.loop_back(now);
        self.layers.ipx.poll(now, &mut self.layers.links);
        self.layers.ipxf.poll(now, &mut self.layers.links);
        self.layers
            .icmp
            .poll(now, &mut self.layers.inet, &mut self.layers.links);
        let report =
            |report: ErrorReport| _ = deliver_error(now, &mut self.tcp, &mut self.udp, &report);
        self.layers.inet.poll(now, &mut self.layers.links, report);
        self.gateways().poll(now);
        (self.layers).sending_burst(|layers| self.tcp.poll(now, layers));
        self.spx().poll(now);
    }

    /// Delivers the packets that the node has sent to itself.
    fn loop_back(&mut self, now: Instant) {
        let mut copy = std::mem::take(&mut self.packet_copy);
        // Process only the packets that are already queued. Replies wait for the next poll, so that
        // two local sockets cannot keep this loop running for ever.
        for _ in 0..self.layers.links[LOOPBACK].queued_packets() {
            if let Some(Packet { payload, bytes, .. }) = self.layers.links[LOOPBACK].next_packet() {
                bytes.clone_into(&mut copy);
                self.receive_packet(now, LOOPBACK, &Packet::unaddressed(payload, &copy));
            }
        }
        self.packet_copy = copy;
        self.link_has_room(LOOPBACK);
    }

    /// Wakes the senders that found a link's queue full.
    fn link_has_room(&mut self, link: LinkId) {
        self.tcp.link_has_room(link);
        self.spx.scheduler.link_has_room(link);
    }

    /// When [`poll`](Self::poll) must next be called. A time in the past means at once, and `None`
    /// means that the stack is idle.
    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.layers.links.deadline(),
            self.impaired
                .values()
                .filter_map(ImpairedLink::deadline)
                .min(),
            self.layers.ipxf.reassembler.deadline(),
            self.layers.ipx.deadline(),
            self.layers.inet.deadline(),
            self.tcp.deadline(),
            self.spx.scheduler.deadline(),
            self.gateways.deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// The memory used by datagrams that are partly reassembled.
    pub fn reassembly_bytes(&self) -> usize {
        self.layers.ipxf.reassembler.bytes() + self.layers.inet.reassembly_bytes()
    }

    /// Every counter of the node except those of its links, by MIB name.
    pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        (self.layers.ipx.counters.named())
            .chain(self.raw.counters.named())
            .chain(self.layers.ipxf.counters.named())
            .chain(self.layers.inet.counters())
            .chain(self.layers.icmp.counters.named())
            .chain(self.tcp.counters.named())
            .chain(self.udp.counters.named())
            .chain(self.spx.counters.named())
            .chain(self.gateways.counters().named())
            .chain(self.layers.links.drops.counters(CounterSet::Node))
    }
}

/// Passes an ICMP error or an ARP failure to the transport that sent the packet. Returns whether
/// the error matched a socket.
fn deliver_error(now: Instant, tcp: &mut Tcp, udp: &mut Udp, report: &ErrorReport) -> bool {
    match report.protocol {
        Protocol::Tcp => tcp.on_icmp_error(now, report.path, report.quoted, report.error),
        Protocol::Udp => udp.on_icmp_error(report.path, report.quoted, report.error),
    }
}
