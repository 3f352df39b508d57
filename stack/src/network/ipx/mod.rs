//! The IPX network layer: receiving, sending and forwarding, with RIP for routes and SAP (the
//! Service Advertising Protocol) for names.
//!
//! Start with [`Ipx::receive`], which decides whether a packet is delivered, forwarded or dropped.
//! For sending, [`Routes::to`] chooses a [`Route`] and [`Ipx::send`] queues the packet.
//!
//! `rip.rs` and `sap.rs` handle received packets of those protocols, whose tables and updates are
//! in `distance_vector/`. `programs.rs` handles the RIP and SAP of the node's own programs, and
//! `listing.rs` lists the tables. `search.rs` looks for a router on each link, and `discovery.rs`
//! learns network numbers. `addresses.rs` says which addresses are ours, `forward.rs` forwards, and
//! `names.rs` resolves host names. `responder.rs` answers echo and diagnostic requests.
//! `received.rs` and `service.rs` each define one type that these files share.

mod addresses;
mod discovery;
mod distance_vector;
mod forward;
mod listing;
mod names;
mod programs;
mod received;
mod responder;
mod rip;
mod routes;
mod sap;
mod search;
mod service;

use std::collections::BTreeMap;

use ipxaddress::{NetworkNumber, Node};

use self::addresses::INTERNAL_NODE;
use self::distance_vector::{Audience, DistanceVector};
pub use self::listing::RouteEntry;
pub use self::names::NAME_WAIT;
use self::received::Received;
pub(crate) use self::routes::Route;
use self::routes::Routes;
use self::search::RouterSearch;
pub use self::service::{Service, StaticService};
use crate::counters;
use crate::drops::{DropReason, validate};
use crate::link::{LOOPBACK, Links, Packet, Payload, TrafficClass};
use crate::network::LinkId;
use crate::wire::echo::{self, Echo};
use crate::wire::ipx::{HEADER_LEN, Header};
use crate::{Instant, Random, RateLimiter, wire};

counters! {
    /// The IPX layer's counters.
    Counters {
        in_receives => "ipxInReceives",
        out_packets => "ipxOutPackets",
        forwarded => "ipxForwPackets",
        echoes => "ipxInEchos",
        diagnostic_requests => "ipxInDiagnosticRequests",
        /// Advertised routes that were ignored because the table was full.
        routes_refused => "ripTableOverflows",
        /// Advertised services that were ignored because the table was full, or too many services
        /// already had the same name.
        services_refused => "sapTableOverflows",
        name_conflicts => "sapNameConflicts",
    }
}

/// A node's role in RIP and SAP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The node learns from RIP and SAP, but sends neither.
    Silent,
    /// The node learns from RIP and SAP, asks for routes and services, and advertises its own name.
    Host,
    /// The node does what a host does, and also forwards packets. The number is its internal
    /// network: a virtual network that gives the router an address which does not depend on any
    /// link.
    Router(NetworkNumber),
}

/// The state of a node's IPX layer.
pub(crate) struct Ipx {
    role: Role,
    /// The internal network, if this node is a router.
    internal_network: Option<NetworkNumber>,
    /// The host name to advertise.
    name: Option<wire::sap::Name>,
    /// The configured services that this node advertises besides its host name.
    static_services: Vec<StaticService>,
    pub routes: Routes,
    /// SAP's table and its updates. RIP's are in `routes`.
    services: DistanceVector<Service>,
    /// The search for a router on each link that runs RIP and SAP.
    searches: BTreeMap<LinkId, RouterSearch>,
    /// Limits the work spent on SAP queries for the nearest server.
    nearest_limiter: RateLimiter,
    /// When we last broadcast a SAP query for host names.
    last_host_query: Option<Instant>,
    /// When the next such query is due, if one has been requested.
    next_host_query: Option<Instant>,
    pub counters: Counters,
}

impl Ipx {
    pub fn new(
        role: Role,
        name: Option<&str>,
        path_mtu: usize,
        links: &mut Links,
        mut random: Random,
    ) -> Self {
        let mut ipx = Self {
            role,
            internal_network: None,
            name: name.map(|name| wire::sap::Name::new(name.as_bytes())),
            static_services: Vec::new(),
            routes: Routes::new(path_mtu, &mut random),
            services: DistanceVector::new(&mut random),
            searches: BTreeMap::new(),
            nearest_limiter: RateLimiter::default(),
            last_host_query: None,
            next_host_query: None,
            counters: Counters::default(),
        };
        // Local programs' RIP and SAP queries are answered as if they came from neighbours on the
        // loopback link.
        if role != Role::Silent {
            (ipx.routes.rip).add_link(Instant::ZERO, LOOPBACK, Audience::Programs);
            (ipx.services).add_link(Instant::ZERO, LOOPBACK, Audience::Programs);
        }
        // The loopback link represents a router's internal network, and holds the router's address
        // on that network.
        if let Role::Router(network) = role {
            ipx.internal_network = Some(network);
            links[LOOPBACK].config.network = network;
            links[LOOPBACK].config.node = INTERNAL_NODE;
            ipx.add_own(Instant::ZERO, links, LOOPBACK);
        }
        ipx
    }

    /// Processes a received packet. Returns its header and payload if it is for this node, unless
    /// it is a Novell echo request (IPX's ping), which is answered here.
    pub fn receive<'a>(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        packet: &Packet<'a>,
    ) -> Result<Option<(Header, &'a [u8])>, DropReason> {
        self.counters.in_receives += 1;
        let (header, data) = validate::ipx(packet.bytes)?;
        validate::ipx_source(&header)?;
        let received = Received {
            link,
            neighbour: packet.neighbour,
            header: &header,
            data,
        };
        if link != LOOPBACK && !self.route_incoming(now, links, &received, packet)? {
            return Ok(None);
        }
        match Echo::parse(data) {
            Ok(request)
                if header.destination_socket == echo::SOCKET
                    && !request.is_reply
                    && !header.is_netbios_broadcast() =>
            {
                self.answer_echo(links, &received, request)?;
                Ok(None)
            }
            _ => Ok(Some((header, data))),
        }
    }

    /// Passes a packet from a link other than loopback to RIP, SAP or forwarding, as appropriate.
    /// Returns whether it should also be delivered locally.
    fn route_incoming(
        &mut self,
        now: Instant,
        links: &mut Links,
        received: &Received,
        packet: &Packet,
    ) -> Result<bool, DropReason> {
        let (header, destination) = (received.header, received.header.destination);
        // Drop packets that forge our own address as their source, because programs trust that
        // address.
        if links.owner_of(header.source).is_some() {
            return Err(DropReason::IpxOwnSource {
                source: header.source,
            });
        }
        let is_broadcast = destination.node == Node::BROADCAST;
        // Routers flood a NetBIOS broadcast to all networks, so its destination network is ignored.
        let is_netbios = header.is_netbios_broadcast();
        // Even a router acts as a host on a leaf link: one that can carry only packets from and to
        // our own address, such as a DOSBox client's tunnel.
        let is_router = self.internal_network.is_some() && !links[received.link].config.is_leaf;
        let is_ours = links[received.link].config.accepts(destination, is_router)
            || (is_router && links.owner_of(destination).is_some())
            || (is_broadcast && Some(destination.network) == self.internal_network);

        // A router that disagrees about this network's number puts its version of the number in
        // both the source and the destination of its RIP packets, so `is_ours` is false for them.
        // RIP must still see them, to report or adopt that number.
        let is_misnumbered = (is_broadcast || destination.node == links[received.link].config.node)
            && header.source.network == destination.network;
        let is_for_rip = is_ours || is_misnumbered;
        let outcome = match header.destination_socket {
            _ if is_netbios && is_router => self.propagate_netbios(links, received, packet.bytes),
            _ if is_netbios => Ok(()),
            wire::rip::SOCKET if is_for_rip => self.receive_rip(now, links, received),
            wire::sap::SOCKET if is_ours => self.receive_sap(now, links, received),
            _ if is_ours => Ok(()),
            _ if is_router
                && !packet.broadcast
                && !links[received.link].config.is_on(destination.network) =>
            {
                self.forward(links, received, packet.bytes)
            }
            _ => Err(links[received.link].config.why_not_accepted(destination)),
        };
        // Count the drop here, and do not return it as an error. If the packet is for this node, a
        // program's raw socket must still get it, even though our RIP, SAP or NetBIOS forwarding
        // has rejected it.
        if let Err(reason) = outcome {
            links.discard_received(received.link, reason, packet);
        }
        if is_ours || is_netbios {
            self.routes.learn_return_path(links, received);
        }
        Ok(is_ours || is_netbios)
    }

    /// Queues a packet, and returns the buffer for its `len` bytes of payload.
    #[inline]
    pub fn send<'q>(
        &mut self,
        links: &'q mut Links,
        (class, route): (TrafficClass, &Route),
        header: &Header,
        len: usize,
    ) -> &'q mut [u8] {
        debug_assert!(len <= route.max_payload());
        self.counters.out_packets += 1;
        header.emit(links[route.link].send(class, Payload::Ipx, route.next_hop, HEADER_LEN + len))
    }

    pub fn poll(&mut self, now: Instant, links: &mut Links) {
        // Advertise routes before services, so that a station that learns a name already has a
        // route to it.
        self.routes.rip.poll(now, links);
        self.services.poll(now, links);
        self.send_probes(now, links);
        self.send_host_query(now, links);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.routes.rip.deadline(),
            self.services.deadline(),
            self.next_probe(),
            self.next_host_query,
        ];
        deadlines.into_iter().flatten().min()
    }
}
