//! Combines the links, IPX and IPv4, and implements [`Network`] by choosing the address family.

use std::cell::Cell;
use std::time::Duration;

use ipxaddress::{Host, IpxAddress, Node};

use crate::drops::DropReason;
use crate::link::{Direction, Discarded, Links, TrafficClass};
use crate::network::inet::{self, Delivery, Icmp, Inet};
use crate::network::ipx::{Ipx, Role, Route};
use crate::network::ipxf::Ipxf;
use crate::network::{IpOptions, Network, Path, SendError};
use crate::wire::echo::Echo;
use crate::wire::{Protocol, ipv4, ipx, rip};
use crate::{Instant, Random};

/// Everything below the transports.
pub(crate) struct Layers {
    pub links: Links,
    pub ipx: Ipx,
    /// IPXF, the fragmentation layer that RFC 1791 adds to IPX.
    pub ipxf: Ipxf,
    /// The stack's own IPv4, with ARP.
    pub inet: Inet,
    pub icmp: Icmp,
    route_cache: Cell<RouteCache>,
}

/// The one route that is cached during [`Layers::sending_burst`].
#[derive(Clone, Copy)]
enum RouteCache {
    /// No burst is in progress.
    Disabled,
    /// A burst is in progress, and has found no route yet.
    Empty,
    /// The latest destination that was looked up, and its route.
    Holds(IpxAddress, Route),
}

impl Layers {
    pub fn new(role: Role, name: Option<&str>, path_mtu: usize, random: &mut Random) -> Self {
        let mut links = Links::new(random.fork());
        Self {
            ipx: Ipx::new(role, name, path_mtu, &mut links, random.fork()),
            links,
            ipxf: Ipxf::new(random.fork()),
            inet: Inet::new(random.fork()),
            icmp: Icmp::default(),
            route_cache: Cell::new(RouteCache::Disabled),
        }
    }

    /// Calls `send`, during which consecutive packets to one IPX address share one route look-up.
    /// `send` must do nothing but send packets. Sending changes no route, so the cached route
    /// cannot go stale.
    pub fn sending_burst<T>(&mut self, send: impl FnOnce(&mut Self) -> T) -> T {
        self.route_cache.set(RouteCache::Empty);
        let result = send(self);
        self.route_cache.set(RouteCache::Disabled);
        result
    }

    #[inline]
    fn ipx_route(&self, destination: IpxAddress) -> Option<Route> {
        match self.route_cache.get() {
            RouteCache::Disabled => self.ipx.routes.to(&self.links, destination),
            RouteCache::Holds(cached, route) if cached == destination => Some(route),
            _ => {
                let route = self.ipx.routes.to(&self.links, destination)?;
                self.route_cache.set(RouteCache::Holds(destination, route));
                Some(route)
            }
        }
    }
}

impl Network for Layers {
    fn is_local(&self, host: Host) -> bool {
        match host {
            Host::Ipx(address) => self.links.owner_of(address).is_some(),
            Host::Inet(address) => inet::is_local(&self.links, address),
        }
    }

    fn is_broadcast(&self, host: Host) -> bool {
        match host {
            Host::Ipx(address) => address.node == Node::BROADCAST,
            Host::Inet(address) => inet::Route::to(&self.links, address)
                .is_some_and(|route| route.delivery == Delivery::Broadcast),
        }
    }

    fn source_for(&self, remote: Host) -> Option<Host> {
        match remote {
            Host::Ipx(address) => Some(self.ipx_route(address)?.source.into()),
            Host::Inet(address) => Some(inet::Route::to(&self.links, address)?.source.into()),
        }
    }

    fn max_payload(&self, remote: Host) -> usize {
        match remote {
            Host::Ipx(address) => self
                .ipx_route(address)
                .map_or(ipx::MIN_MTU - ipx::HEADER_LEN, |route| route.max_payload()),
            Host::Inet(address) => inet::Route::to(&self.links, address)
                .map_or(inet::MIN_MTU - ipv4::HEADER_LEN, |route| route.max_payload),
        }
    }

    fn path_delay(&self, remote: Host) -> Duration {
        let route = match remote {
            Host::Ipx(address) => self.ipx_route(address),
            Host::Inet(_) => None,
        };
        route.map_or(Duration::ZERO, |route| rip::TICK * route.ticks.into())
    }

    fn send(
        &mut self,
        now: Instant,
        protocol: Protocol,
        path: Path,
        ip: IpOptions,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        match (path.local, path.remote) {
            (Host::Ipx(source), Host::Ipx(destination)) => {
                self.send_ipx(protocol.into(), protocol, source, destination, len, fill)
            }
            (Host::Inet(source), Host::Inet(destination)) => {
                let header = Inet::header(protocol.ip_number(), source, destination, ip);
                self.inet.send(now, &mut self.links, header, len, fill)
            }
            _ => Err(SendError::NoRoute),
        }
    }
}

impl Layers {
    /// Like [`Network::send`], for a packet of the Linux kernel's TCP or UDP that a gateway (a TUN
    /// device) has translated to IPX.
    pub fn send_for_gateway(
        &mut self,
        protocol: Protocol,
        path: Path,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        let (Host::Ipx(source), Host::Ipx(destination)) = (path.local, path.remote) else {
            return Err(SendError::NoRoute);
        };
        self.send_ipx(
            TrafficClass::Gateway,
            protocol,
            source,
            destination,
            len,
            fill,
        )
    }

    /// Sends a request or reply of Novell's echo protocol (IPX's ping) between two IPX sockets, in
    /// fragments if it exceeds the path MTU. Without a source address, the route chooses one.
    pub fn send_echo(
        &mut self,
        (source, source_socket): (Option<IpxAddress>, u16),
        (destination, destination_socket): (IpxAddress, u16),
        echo: &Echo,
    ) -> Result<(), SendError> {
        let route = self.ipx_route(destination).ok_or(SendError::NoRoute)?;
        if self.links[route.link].is_full(TrafficClass::Diagnostic) {
            return Err(SendError::Busy(route.link));
        }
        let header = ipx::Header {
            hops: 0,
            packet_type: ipx::PACKET_EXCHANGE,
            destination,
            destination_socket,
            source: source.unwrap_or(route.source),
            source_socket,
        };
        let bytes = echo.emit();
        let fill = |packet: &mut [u8]| packet.copy_from_slice(&bytes);
        self.ipxf.send(
            &mut self.ipx,
            &mut self.links,
            (TrafficClass::Diagnostic, &route),
            &header,
            bytes.len(),
            fill,
        );
        Ok(())
    }

    /// Like [`Network::send`], over IPX. The link's queue has a separate limit for each `class` of
    /// traffic.
    fn send_ipx(
        &mut self,
        class: TrafficClass,
        protocol: Protocol,
        source: IpxAddress,
        destination: IpxAddress,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), SendError> {
        let mut route = match self.ipx_route(destination) {
            // TCP does not use IPXF's fragmentation (RFC 1791 §3), so a segment must fit the
            // route's current MTU.
            Some(route) if protocol == Protocol::Udp || len <= route.max_payload() => route,
            unusable => {
                let reason = match unusable.map(|route| route.max_payload()) {
                    Some(max) => DropReason::IpxRouteTooSmall { len, max },
                    None => DropReason::IpxNoRoute {
                        network: destination.network,
                    },
                };
                let what = Discarded::between_hosts(source, destination);
                self.links.discard(Direction::Out, reason, what);
                return Err(SendError::NoRoute);
            }
        };
        // The route's MTU may depend on a guess of the next hop's framing. UDP has no MSS to say
        // what the peer can receive, so fragment to a size that is sure to reach the next hop.
        if protocol == Protocol::Udp {
            route.mtu = route
                .mtu
                .min(self.links.safe_mtu(route.link, route.next_hop));
        }
        if self.links[route.link].is_full(class) {
            return Err(SendError::Busy(route.link));
        }
        let header = ipx::Header {
            hops: 0,
            packet_type: ipx::PACKET_EXCHANGE,
            destination,
            destination_socket: protocol.ipx_socket(),
            source,
            source_socket: protocol.ipx_socket(),
        };
        self.ipxf.send(
            &mut self.ipx,
            &mut self.links,
            (class, &route),
            &header,
            len,
            fill,
        );
        Ok(())
    }
}
