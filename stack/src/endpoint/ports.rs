//! The port manager: one table of who holds each TCP port, UDP port and IPX socket number.
//!
//! An IPX socket number is IPX's equivalent of a port. A [`Holder`] is whatever has bound a port,
//! such as a socket. The rules for conflicts are [`Holder::overlaps`] and [`Holder::may_share`].
//! The port manager also allocates ephemeral ports, and records which Unix user owns each port.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::ops::RangeInclusive;

use ipxaddress::{Endpoint, Host, NetworkNumber, Node, Scope};
use slotmap::{Key, KeyData};

use super::{Flow, aliases};
use crate::network::{Arrival, Path};
use crate::support::random::KeyedMap;
use crate::wire::{Protocol, ipxf};
use crate::{Error, Random};

/// The ephemeral ports of TCP and UDP. RFC 6056 §3.2 asks for a wide range. This is Linux's default
/// range, so it avoids the ports that servers expect to be free.
pub(super) const EPHEMERAL_PORTS: RangeInclusive<u16> = 32768..=60999;

/// The ephemeral IPX socket numbers, which Novell calls dynamic sockets.
pub const DYNAMIC_SOCKETS: RangeInclusive<u16> = 0x4000..=0x7fff;

/// An independent set of port numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum PortSpace {
    /// The ports of TCP or of UDP. Each set is common to IPX and IPv4.
    Transport(Protocol),
    /// IPX socket numbers, which raw IPX and SPX use as their ports.
    Ipx,
}

impl From<Protocol> for PortSpace {
    fn from(protocol: Protocol) -> Self {
        Self::Transport(protocol)
    }
}

/// A port of any protocol, on any address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Port {
    /// A TCP port.
    Tcp(u16),
    /// A UDP port.
    Udp(u16),
    /// An IPX socket number, used by a raw IPX or SPX socket.
    Ipx(u16),
}

impl Port {
    /// The number, without its protocol.
    pub fn number(self) -> u16 {
        self.key().1
    }

    fn key(self) -> (PortSpace, u16) {
        match self {
            Self::Tcp(number) => (Protocol::Tcp.into(), number),
            Self::Udp(number) => (Protocol::Udp.into(), number),
            Self::Ipx(number) => (PortSpace::Ipx, number),
        }
    }
}

/// Something that holds a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    /// A TCP listener or an unconnected UDP socket. It holds the port only within its `scope`, the
    /// set of local addresses that it is bound to.
    Socket {
        /// The listener's or socket's id. It is untyped, so that this module does not depend on the
        /// TCP and UDP modules, which define the id types.
        id: KeyData,
        scope: Scope,
        /// Whether other sockets with this flag may bind the same scope and port.
        is_shared: bool,
    },
    /// The [gateway](crate::gateway) with this number: a TUN device through which the kernel's TCP
    /// and UDP reach IPX. It holds the port on every address.
    Gateway(u64),
    /// The stack itself, on the IPX socket numbers of TCP, UDP and IPXF (RFC 1791's fragmentation
    /// layer). A program that bound one of those numbers could read or forge every user's traffic.
    Stack,
    /// A raw IPX socket. It holds the socket number only on the given network. Network 0 stands for
    /// every network on which no other raw socket holds that number.
    RawSocket(NetworkNumber),
    /// A [divert socket](crate::divert), through which `ipx check` exchanges whole packets. It
    /// holds the port on every address.
    Divert,
    /// A listener of SPX, Novell's reliable transport.
    SpxListener,
    SpxConnection,
}

impl Holder {
    pub fn socket(id: impl Key, scope: Scope, is_shared: bool) -> Self {
        let id = id.data();
        Self::Socket {
            id,
            scope,
            is_shared,
        }
    }

    /// Whether two holders of one port would want the same packets. Sockets with different scopes
    /// do not overlap, because the more specific one gets the packet.
    fn overlaps(self, other: Self) -> bool {
        match (self, other) {
            (Self::Socket { scope, .. }, Self::Socket { scope: other, .. }) => scope == other,
            (Self::RawSocket(network), Self::RawSocket(other)) => network == other,
            _ => true,
        }
    }

    /// Whether this holder may take a port although it overlaps with `existing`.
    fn may_share(self, existing: Self) -> bool {
        match (self, existing) {
            (
                Self::Socket { is_shared, .. },
                Self::Socket {
                    is_shared: other, ..
                },
            ) => is_shared && other,
            // SPX distinguishes connections by their connection ids, not by socket number. So an
            // SPX server can restart while its old connections are still closing.
            (Self::SpxListener | Self::SpxConnection, Self::SpxConnection) => true,
            _ => false,
        }
    }
}

/// Everything that uses one port. The table has an entry for a port only while the port is in use.
#[derive(Default)]
struct PortEntry {
    /// The holders, oldest first, each with the number of times that it has taken the port.
    holders: Vec<(Holder, usize)>,
    /// For each peer (a node address and port), how many TCP connections the gateways have to it
    /// from this port. These connections do not hold the port, but the node's own TCP must not open
    /// one with the same addresses and ports. The key omits the peer's network, which may appear
    /// either as 0 or as its real number.
    gateway_connections: BTreeMap<(Node, u16), usize>,
    /// The uid whose programs have bound the port, and the number of their sockets on it. If a
    /// second user could bind the port, they could take the first user's traffic by binding a more
    /// specific address.
    owner: Option<(u32, usize)>,
}

impl PortEntry {
    fn is_empty(&self) -> bool {
        self.holders.is_empty() && self.gateway_connections.is_empty() && self.owner.is_none()
    }
}

/// Decides who holds each port, for every kind of socket and for the gateways.
pub(crate) struct PortManager {
    ports: KeyedMap<(PortSpace, u16), PortEntry>,
    random: Random,
}

impl PortManager {
    pub fn new(mut random: Random) -> Self {
        let ports = random.map();
        let mut manager = Self { ports, random };
        for socket in Protocol::ALL.map(Protocol::ipx_socket) {
            manager.add(PortSpace::Ipx, socket, Holder::Stack);
        }
        manager.add(PortSpace::Ipx, ipxf::SOCKET, Holder::Stack);
        manager
    }

    /// Gives `port` to `holder`, or an ephemeral port if `port` is 0. Returns the port.
    pub fn reserve(
        &mut self,
        space: impl Into<PortSpace>,
        port: u16,
        holder: Holder,
    ) -> Result<u16, Error> {
        let space = space.into();
        let port = self.choose(space, port, holder)?;
        self.add(space, port, holder);
        Ok(port)
    }

    /// Returns a port that [`reserve`](Self::reserve) could give to `holder`, without reserving it.
    pub fn choose(
        &mut self,
        space: impl Into<PortSpace>,
        port: u16,
        holder: Holder,
    ) -> Result<u16, Error> {
        let space = space.into();
        if port != 0 {
            let is_available = self.is_available(space, port, holder);
            return is_available.then_some(port).ok_or(Error::AddressInUse);
        }
        // An ephemeral port must be free: no user owns it, and no holder overlaps with the new one,
        // even if the two could share it.
        self.ephemeral_ports(space)
            .find(|&port| {
                let users = self.ports.get(&(space, port));
                users.is_none_or(|users| users.owner.is_none())
                    && !self
                        .holders(space, port)
                        .any(|other| holder.overlaps(other))
            })
            .ok_or(Error::AddressNotAvailable)
    }

    /// Whether `holder` could take `port` without a conflict.
    pub fn is_available(&self, space: impl Into<PortSpace>, port: u16, holder: Holder) -> bool {
        self.holders(space, port)
            .all(|other| !holder.overlaps(other) || holder.may_share(other))
    }

    /// Records `holder` without checking for conflicts. The caller must have checked already, for
    /// example with [`choose`](Self::choose). An accepted SPX connection needs no check, because it
    /// shares the port of its listener.
    pub fn add(&mut self, space: impl Into<PortSpace>, port: u16, holder: Holder) {
        let holders = &mut self.ports.entry((space.into(), port)).or_default().holders;
        match holders.iter_mut().find(|(other, _)| *other == holder) {
            Some((_, count)) => *count += 1,
            None => holders.push((holder, 1)),
        }
    }

    /// Undoes one [`reserve`](Self::reserve) or [`add`](Self::add). Does nothing if `holder` does
    /// not hold the port.
    pub fn release(&mut self, space: impl Into<PortSpace>, port: u16, holder: Holder) {
        self.remove_from_entry(space.into(), port, |port| {
            port.holders.retain_mut(|(other, count)| {
                *count -= usize::from(*other == holder);
                *count > 0
            });
        });
    }

    /// Replaces the holder `old` of `port` with `new`, at the same position in the oldest-first
    /// list. Does nothing if `old` does not hold the port.
    pub fn replace(&mut self, space: impl Into<PortSpace>, port: u16, old: Holder, new: Holder) {
        let port = self.ports.get_mut(&(space.into(), port));
        let mut holders = port.into_iter().flat_map(|port| &mut port.holders);
        if let Some((holder, _)) = holders.find(|(holder, _)| *holder == old) {
            *holder = new;
        }
    }

    /// The uid of the user whose programs have bound `port`.
    pub fn owner(&self, port: Port) -> Option<u32> {
        Some(self.ports.get(&port.key())?.owner?.0)
    }

    /// Records one more socket of `user` on `port`. The caller must have checked that no other user
    /// owns the port.
    pub fn add_owner(&mut self, port: Port, user: u32) {
        let owner = &mut self.ports.entry(port.key()).or_default().owner;
        owner.get_or_insert((user, 0)).1 += 1;
    }

    /// Undoes one [`add_owner`](Self::add_owner).
    pub fn release_owner(&mut self, port: Port) {
        let (space, number) = port.key();
        self.remove_from_entry(space, number, |port| match &mut port.owner {
            Some((_, sockets @ 2..)) => *sockets -= 1,
            owner => *owner = None,
        });
    }

    /// Applies `remove` to a port's entry, and deletes the entry if that leaves it empty.
    fn remove_from_entry(
        &mut self,
        space: PortSpace,
        port: u16,
        remove: impl FnOnce(&mut PortEntry),
    ) {
        if let Entry::Occupied(mut entry) = self.ports.entry((space, port)) {
            remove(entry.get_mut());
            if entry.get().is_empty() {
                entry.remove();
            }
        }
    }

    /// The holders of a port, newest first.
    fn holders(
        &self,
        space: impl Into<PortSpace>,
        port: u16,
    ) -> impl Iterator<Item = Holder> + Clone {
        let holders = self
            .ports
            .get(&(space.into(), port))
            .map_or(&[][..], |port| &port.holders);
        holders.iter().rev().map(|&(holder, _)| holder)
    }

    /// Whether `holder` holds the IPX socket number `socket`.
    pub fn holds_ipx_socket(&self, holder: Holder, socket: u16) -> bool {
        self.holders(PortSpace::Ipx, socket)
            .any(|other| other == holder)
    }

    /// Whether anything holds an IPX socket number.
    pub fn is_ipx_socket_bound(&self, socket: u16) -> bool {
        self.holders(PortSpace::Ipx, socket).next().is_some()
    }

    /// The listener or unconnected socket that gets a packet for `port` (RFC 1791 §6).
    ///
    /// The most specific scope wins: the packet's destination address, then its family (IPX or
    /// IPv4), then any family, and last [`Scope::Spare`], which IPv6-only wildcard sockets use. Of
    /// the sockets that share a scope, the newest wins, as in Linux.
    pub fn find_socket<K: Key>(
        &self,
        protocol: Protocol,
        arrival: &Arrival,
        port: u16,
    ) -> Option<K> {
        let (local, holders) = (arrival.path.local, self.holders(protocol, port));
        let socket_in = |wanted| {
            holders.clone().find_map(|holder| match holder {
                Holder::Socket { id, scope, .. } if scope == wanted => Some(id.into()),
                _ => None,
            })
        };
        aliases(local, arrival.link_network)
            .map(Scope::Host)
            .chain([Scope::Family(local.family()), Scope::Unspec, Scope::Spare])
            .find_map(socket_in)
    }

    /// Whether any listener or unconnected socket would get a packet for `port`.
    pub fn is_bound(&self, protocol: Protocol, arrival: &Arrival, port: u16) -> bool {
        self.find_socket::<slotmap::DefaultKey>(protocol, arrival, port)
            .is_some()
    }

    /// Chooses the flow of a new TCP connection along `path`, from `port` or, if that is 0, from an
    /// ephemeral port. A flow is the four-tuple of addresses and ports. `is_unused` says whether a
    /// given flow is free in the stack's own TCP. This function checks the gateways' flows itself.
    ///
    /// Nothing is reserved, because a connection holds only its flow.
    pub fn choose_tcp_flow(
        &mut self,
        path: Path,
        port: u16,
        remote_port: u16,
        is_unused: impl Fn(Flow) -> bool,
    ) -> Result<Flow, Error> {
        let is_free =
            |manager: &Self, flow| !manager.is_gateway_flow(Protocol::Tcp, flow) && is_unused(flow);
        if port != 0 {
            let flow = path.flow(port, remote_port);
            return is_free(self, flow)
                .then_some(flow)
                .ok_or(Error::AddressInUse);
        }
        // This describes how a packet from the peer would arrive. `is_bound` needs it to look for a
        // listener that would get that packet.
        let arrival = Arrival {
            path,
            link_network: NetworkNumber::LOCAL,
            broadcast: false,
        };
        self.ephemeral_ports(Protocol::Tcp.into())
            // A connection on a listener's port could take the listener's SYNs (RFC 6056 §3.1).
            .filter(|&port| !self.is_bound(Protocol::Tcp, &arrival, port))
            .map(|port| path.flow(port, remote_port))
            // Equal endpoints would connect the socket to itself.
            .find(|&flow| flow.local != flow.remote && is_free(self, flow))
            .ok_or(Error::AddressNotAvailable)
    }

    /// An ephemeral TCP port that passes `is_unused`, and that a server could take with both its
    /// IPv4 and its IPv6-only wildcard listener.
    pub fn choose_wildcard_port(&mut self, is_unused: impl Fn(u16) -> bool) -> Option<u16> {
        // Two trial listeners, with no id, that do not share the port (hence `false`).
        let listeners = [Scope::Unspec, Scope::Spare]
            .map(|scope| Holder::socket(slotmap::DefaultKey::null(), scope, false));
        self.ephemeral_ports(Protocol::Tcp.into()).find(|&port| {
            is_unused(port)
                && listeners
                    .iter()
                    .all(|&listener| self.is_available(Protocol::Tcp, port, listener))
        })
    }

    /// Every ephemeral port once, in an order that a peer cannot guess (RFC 6056 §3.3.2).
    pub fn ephemeral_ports(&mut self, space: PortSpace) -> impl Iterator<Item = u16> + use<> {
        // A stride that shares no factor with the size of the range visits every port. Unlike a
        // stride of one, a random stride does not favour the port that follows a run of taken
        // ports. The sizes of the two ranges have no prime factors but 2 and `PRIME`, so any odd
        // stride below `PRIME` will do.
        const PRIME: u64 = 3529;
        const _: () = assert!(count(&EPHEMERAL_PORTS) == 8 * PRIME);
        const _: () = assert!(count(&DYNAMIC_SOCKETS).is_power_of_two());
        const fn count(range: &RangeInclusive<u16>) -> u64 {
            (*range.end() - *range.start()) as u64 + 1
        }

        let range = match space {
            PortSpace::Transport(_) => EPHEMERAL_PORTS,
            PortSpace::Ipx => DYNAMIC_SOCKETS,
        };
        let (first, count) = (*range.start(), count(&range));
        let start = self.random.next_u64() % count;
        let stride = (self.random.next_u64() % (PRIME - 1)) | 1;
        (0..count).map(move |n| first + ((start + n * stride) % count) as u16)
    }

    /// The number of the gateway that holds `port`, if one does.
    pub fn gateway(&self, space: impl Into<PortSpace>, port: u16) -> Option<u64> {
        self.holders(space, port).find_map(|holder| match holder {
            Holder::Gateway(number) => Some(number),
            _ => None,
        })
    }

    /// Whether a gateway uses this flow, or holds its local port. Always false for an IPv4 peer,
    /// because gateways lead only to IPX peers.
    pub fn is_gateway_flow(&self, protocol: Protocol, flow: Flow) -> bool {
        let Some(peer) = peer_key(flow.remote) else {
            return false;
        };
        let port = self.ports.get(&(protocol.into(), flow.local.port));
        port.is_some_and(|port| port.gateway_connections.contains_key(&peer))
            || self.gateway(protocol, flow.local.port).is_some()
    }

    /// Records that a gateway has a TCP connection from `port` to `peer`.
    pub fn add_gateway_connection(&mut self, port: u16, peer: Endpoint) {
        if let Some(peer) = peer_key(peer) {
            let port = self.ports.entry((Protocol::Tcp.into(), port)).or_default();
            *port.gateway_connections.entry(peer).or_default() += 1;
        }
    }

    /// Undoes one [`add_gateway_connection`](Self::add_gateway_connection).
    pub fn release_gateway_connection(&mut self, port: u16, peer: Endpoint) {
        if let Some(peer) = peer_key(peer) {
            self.remove_from_entry(Protocol::Tcp.into(), port, |port| {
                match port.gateway_connections.get_mut(&peer) {
                    Some(count @ 2..) => *count -= 1,
                    _ => _ = port.gateway_connections.remove(&peer),
                }
            });
        }
    }
}

/// The key of an IPX peer in [`PortEntry::gateway_connections`].
fn peer_key(peer: Endpoint) -> Option<(Node, u16)> {
    match peer.host {
        Host::Ipx(address) => Some((address.node, peer.port)),
        Host::Inet(_) => None,
    }
}
