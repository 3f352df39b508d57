//! A DOSBox server's list of clients, and the rules for which client may have which node address.
//!
//! A client's *assigned* node address is computed from its UDP address. So the server can check a
//! packet's source node against the UDP address that the packet came from, even if it has never
//! seen the client. A client of DOSBox-X (a fork of DOSBox) may instead *request* a node address,
//! and gets it if nobody else has a claim to it.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::time::Duration;

use hashlink::LruCache;
use ipxaddress::Node;
use siphasher::sip::SipHasher13;

use super::datagram::{UdpAddresses, node_of};
use crate::Instant;
use crate::drops::DropReason;
use crate::link::bridge::AddressOrigin;
use crate::link::stations::Stations;

/// How many timed-out clients are remembered. One that had requested its node address can return
/// without registering again only while it is remembered. The oldest is forgotten first.
const MAX_EXPIRED: usize = 1024;

/// An idle client is pinged at least this often, which also keeps its NAT's mapping open.
const MAX_PING_INTERVAL: Duration = Duration::from_secs(20);

/// The first octet of a MAC address that is unicast and locally administered.
const LOCAL_UNICAST: u8 = 0x02;

/// The limits of a [`Server`](super::Server).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ServerLimits {
    /// The most clients that can be registered at once.
    pub max_clients: usize,
    /// A client that is silent for this long, despite pings, is removed until it sends again.
    pub timeout: Duration,
}

impl ServerLimits {
    pub(super) fn ping_interval(&self) -> Duration {
        MAX_PING_INTERVAL.min(self.timeout / 4)
    }
}

/// The stations of the server's network, other than its clients. No client may have one of their
/// node addresses.
#[derive(Clone, Copy)]
pub(super) struct OtherStations<'a> {
    /// The server's own node address.
    pub own: Node,
    /// The stations of the Ethernet, if the server is bridged to one.
    pub ethernet: Option<&'a Stations>,
}

impl OtherStations<'_> {
    /// The node address that the server assigns to the client at `remote`.
    pub fn assigned_node(&self, remote: SocketAddrV4) -> Node {
        if self.ethernet.is_none() {
            return node_of(remote);
        }
        // On an Ethernet, the node address must be a unicast, locally administered MAC address. An
        // IP address and a port would fill all six bytes, including the two bits that mark an
        // address as unicast and locally administered. So use a hash of the IP address and port.
        // Hashing our own address too keeps two servers on one LAN from assigning the same node
        // address to clients with the same UDP address, such as a loopback address.
        let hash = SipHasher13::new().hash([self.own.0, node_of(remote).0].as_flattened());
        let [a, b, c, d, e, ..] = hash.to_be_bytes();
        Node([LOCAL_UNICAST, a, b, c, d, e])
    }

    fn contains(&self, node: Node) -> bool {
        node == self.own || self.ethernet.is_some_and(|them| them.contains(node))
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Registration {
    pub udp: UdpAddresses,
    pub origin: AddressOrigin,
    /// When the client's latest packet arrived.
    pub last_seen: Instant,
}

/// The registered clients, by node address.
pub(super) struct Registry {
    pub limits: ServerLimits,
    clients: BTreeMap<Node, Registration>,
    /// The node address of each client in `clients`.
    nodes: BTreeMap<SocketAddrV4, Node>,
    /// The clients that have timed out. None of these node addresses is in `clients`.
    expired: LruCache<Node, Registration>,
    /// Increases whenever a client is added or removed.
    version: u64,
}

impl Registry {
    pub fn new(limits: ServerLimits) -> Self {
        Self {
            limits,
            clients: BTreeMap::new(),
            nodes: BTreeMap::new(),
            expired: LruCache::new(MAX_EXPIRED),
            version: 0,
        }
    }

    pub fn clients(&self) -> &BTreeMap<Node, Registration> {
        &self.clients
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// The node address of the registered client at `remote`.
    pub fn node_at(&self, remote: SocketAddrV4) -> Option<Node> {
        self.nodes.get(&remote).copied()
    }

    /// Records a packet from a registered client.
    pub fn refresh(&mut self, now: Instant, node: Node, udp: UdpAddresses) {
        if let Some(client) = self.clients.get_mut(&node) {
            (client.last_seen, client.udp) = (now, udp);
        }
    }

    /// Whether `node` is known to belong to the unregistered client at `remote`: it is either the
    /// address that the server would assign, or the one that the client had when it timed out.
    pub fn is_returning(&self, others: OtherStations, remote: SocketAddrV4, node: Node) -> bool {
        node == others.assigned_node(remote)
            || (self.expired.peek(&node)).is_some_and(|former| former.udp.remote == remote)
    }

    /// Why the client at `remote` cannot have the node address that it has requested, or `None` if
    /// it can. The text completes the phrase "the address, which ...".
    pub fn reason_to_refuse(
        &self,
        now: Instant,
        others: OtherStations,
        remote: SocketAddrV4,
        node: Node,
    ) -> Option<&'static str> {
        // An emulator that is restarted requests the same MAC address, from the same IP address but
        // a new UDP port. It may replace its old registration once that has been silent for two
        // ping intervals.
        let is_stale = |holder: &Registration| {
            holder.udp.remote.ip() == remote.ip()
                && now - holder.last_seen > 2 * self.limits.ping_interval()
        };
        // Whether another client, `holder`, keeps the address. `is_registered` is false if `holder`
        // has timed out. An assigned address stays reserved after its client's timeout, and a
        // requested one does not.
        let has_claim = |holder: &Registration, is_registered: bool| {
            holder.udp.remote != remote
                && (holder.origin == AddressOrigin::Assigned
                    || (is_registered && !is_stale(holder)))
        };
        if !node.is_unicast() {
            Some("is not a station's MAC address")
        } else if others.contains(node) {
            Some("belongs to a station of this network")
        } else if (self.clients.get(&node)).is_some_and(|holder| has_claim(holder, true))
            || (self.expired.peek(&node)).is_some_and(|holder| has_claim(holder, false))
        {
            Some("belongs to another client")
        } else {
            None
        }
    }

    /// Registers a client as `node`. This replaces the client's earlier registration, and removes
    /// any other client that had requested `node`.
    pub fn add(
        &mut self,
        now: Instant,
        others: OtherStations,
        udp: UdpAddresses,
        node: Node,
    ) -> Result<(), DropReason> {
        let (sender, limit) = (udp.remote, self.limits.max_clients);
        let (earlier, holder) = (self.node_at(sender), self.clients.get(&node));
        let is_assigned_to_another = holder
            .is_some_and(|it| it.origin == AddressOrigin::Assigned && it.udp.remote != sender);
        if others.contains(node) || is_assigned_to_another {
            return Err(DropReason::TunnelAddressInUse { sender, node });
        }
        // The limit applies only if the client replaces no registration.
        if earlier.is_none() && holder.is_none() && self.clients.len() >= limit {
            return Err(DropReason::TunnelFull { sender, limit });
        }
        for replaced in earlier.into_iter().chain([node]) {
            self.remove(replaced);
        }
        self.expired.remove(&node);
        let registration = Registration {
            udp,
            origin: match node == others.assigned_node(sender) {
                true => AddressOrigin::Assigned,
                false => AddressOrigin::Requested,
            },
            last_seen: now,
        };
        self.clients.insert(node, registration);
        self.nodes.insert(sender, node);
        self.version += 1;
        Ok(())
    }

    pub fn remove(&mut self, node: Node) -> Option<Registration> {
        let client = self.clients.remove(&node)?;
        self.nodes.remove(&client.udp.remote);
        self.version += 1;
        Some(client)
    }

    /// Removes a client that has timed out, and remembers its node address in case it returns.
    pub fn expire(&mut self, node: Node) {
        if let Some(client) = self.remove(node) {
            self.expired.insert(node, client);
        }
    }
}
