//! The server end of DOSBox's tunnel. It relays packets among clients, and is itself a station.

use std::collections::BTreeMap;
use std::time::Duration;

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::{MTU, REGISTRATION_NETWORK, SOCKET, address_of, as_packet, control_packet, is_control};
use crate::Instant;
use crate::counters;
use crate::drops::{CounterSet, DropReason, validate};
use crate::link::{Direction, Discarded, Interface, Link, Report};
use crate::support::queue::PacketQueue;
use crate::wire::ipx::Header;

/// The size in bytes of the queue for the UDP socket. When it is full, relayed packets are dropped.
const OUTBOX_LIMIT: usize = 2 << 20;

/// An idle client is pinged at least this often, which also keeps its NAT's mapping open.
const MAX_PING_INTERVAL: Duration = Duration::from_secs(20);

counters! {
    /// The server's counters, apart from those of dropped packets.
    Counters {
        /// Clients removed because they stopped answering.
        expired => "dosboxExpiredGuests",
    }
}

/// The limits of a [`Server`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ServerLimits {
    /// The most clients that can be registered at once.
    pub max_clients: usize,
    /// A client that is silent for this long, despite pings, is removed.
    pub timeout: Duration,
}

/// A link that serves DOSBox clients. Each frame is a client's node number (its UDP address),
/// followed by the datagram from or to that client.
pub struct Server {
    limits: ServerLimits,
    /// The registered clients, with the time of the latest packet from each.
    clients: BTreeMap<Node, Instant>,
    next_ping: Option<Instant>,
    /// The datagrams to send, each with its client.
    outbox: PacketQueue<Node>,
    counters: Counters,
}

impl Server {
    /// Creates a server with no clients.
    pub fn new(limits: ServerLimits) -> Self {
        Self {
            limits,
            clients: BTreeMap::new(),
            next_ping: None,
            outbox: PacketQueue::new(OUTBOX_LIMIT),
            counters: Counters::default(),
        }
    }

    fn ping_interval(&self) -> Duration {
        MAX_PING_INTERVAL.min(self.limits.timeout / 4)
    }

    fn register(&mut self, now: Instant, interface: &mut Interface, client: Node) {
        let (own, from) = (interface.config.address(), address_of(client));
        if !self.clients.contains_key(&client) {
            if self.clients.len() >= self.limits.max_clients || client == own.node {
                let limit = self.limits.max_clients;
                let reason = DropReason::TunnelFull {
                    sender: from,
                    limit,
                };
                interface.discard(Direction::In, reason, Discarded::Unknown);
                return interface.warn(format!(
                    "{from} is refused, because the limit of {limit} clients is reached: raise guests="
                ));
            }
            interface.inform(format!("{from} has joined"));
        }
        self.clients.insert(client, now);
        self.next_ping = self.next_ping.or(Some(now + self.ping_interval()));
        let server = IpxAddress {
            network: REGISTRATION_NETWORK,
            ..own
        };
        self.enqueue(
            client,
            None,
            &control_packet(
                server,
                IpxAddress {
                    node: client,
                    ..own
                },
            ),
        );
    }

    /// Queues a packet for one client or, if it is a broadcast, for all except `sender`. Returns
    /// `false` if the queue is full.
    fn enqueue(&mut self, to: Node, sender: Option<Node>, packet: &[u8]) -> bool {
        if self.outbox.is_full() {
            return false;
        }
        let clients = match to {
            Node::BROADCAST => self.clients.range(..),
            _ => self.clients.range(to..=to),
        };
        for (&client, _) in clients.filter(|&(&client, _)| to == client || Some(client) != sender) {
            self.outbox
                .push(client, packet.len())
                .copy_from_slice(packet);
        }
        true
    }

    /// Passes a client's packet to the other clients, to this node, or to both.
    fn relay(
        &mut self,
        interface: &mut Interface,
        header: &Header,
        is_control: bool,
        bytes: &[u8],
    ) {
        let (own, to) = (interface.config.address(), header.destination);
        // Clients that have not learned the network number address each other on network 0.
        let is_for_clients = to.node == Node::BROADCAST || self.clients.contains_key(&to.node);
        let is_routed =
            to.or_on(own.network).network != own.network && own.network != NetworkNumber::LOCAL;
        if is_for_clients && !is_routed && !self.enqueue(to.node, Some(header.source.node), bytes) {
            interface.discard(
                Direction::Out,
                DropReason::LinkQueueFull,
                Discarded::ipx(bytes),
            );
        }
        let mut packet = as_packet(header, bytes);
        if is_control && packet.broadcast {
            self.enqueue(
                header.source.node,
                None,
                &control_packet(own, header.source),
            );
        }
        // The tunnel has no link-layer address with which to select a router. So this node
        // receives, and may forward, every packet that is not for a client.
        packet.broadcast &= !is_routed;
        match !is_control && (packet.broadcast || is_routed || !is_for_clients) {
            true => interface.deliver(packet),
            false => interface.record(Direction::In, packet),
        }
    }
}

impl Link for Server {
    fn receive(&mut self, now: Instant, interface: &mut Interface, frame: &[u8]) {
        let (sender, bytes) = match frame.split_first_chunk() {
            Some((sender, bytes)) => (Node(*sender), bytes),
            None => Default::default(),
        };
        let parsed = match bytes.len() {
            ..=MTU => validate::tunnel(bytes),
            len => Err(DropReason::TunnelTooLong { len, mtu: MTU }),
        };
        let (header, data) = match parsed {
            Ok(parsed) => parsed,
            Err(reason) => return interface.discard(Direction::In, reason, Discarded::ipx(bytes)),
        };
        if header.destination_socket == SOCKET && header.destination.node == Node::default() {
            interface.record(Direction::In, as_packet(&header, bytes));
            return self.register(now, interface, sender);
        }
        let network = interface.config.network;
        let assigned = IpxAddress {
            network,
            node: sender,
        };
        let is_source_valid = header.source.or_on(network) == assigned;
        match self.clients.get_mut(&sender).filter(|_| is_source_valid) {
            Some(last_seen) => {
                *last_seen = now;
                (interface.stations.record(now, sender, None, Some(&header))).remote =
                    Some(address_of(sender));
                self.relay(interface, &header, is_control(&header, data), bytes);
            }
            None => {
                let reason = match self.clients.contains_key(&sender) {
                    true => DropReason::TunnelBadSource {
                        stated: header.source,
                        assigned,
                    },
                    false => DropReason::TunnelUnregistered {
                        sender: address_of(sender),
                    },
                };
                interface.discard(Direction::In, reason, Discarded::ipx(bytes));
                if header.source.node == sender && self.clients.contains_key(&sender) {
                    interface.warn(format!(
                        "{} says that this is network {}, not {network}, so its packets are dropped: give both ends the same network=",
                        address_of(sender), header.source.network
                    ));
                }
            }
        }
    }

    fn transmit(&mut self, _: Instant, interface: &mut Interface, frame: &mut Vec<u8>) {
        while self.outbox.is_empty()
            && let Some(packet) = interface.next_packet()
        {
            self.enqueue(packet.neighbour.node, None, packet.bytes);
        }
        if let Some((client, packet)) = self.outbox.pop() {
            // Capture only our own control packets here. All other packets were captured on
            // arrival, or when they left the interface's queue.
            if let Ok((header, data)) = Header::parse(packet)
                && is_control(&header, data)
                && header.source.node == interface.config.node
            {
                interface.record(Direction::Out, as_packet(&header, packet));
            }
            frame.extend_from_slice(&client.0);
            frame.extend_from_slice(packet);
        }
    }

    /// Pings idle clients, and removes those that have timed out. An idle DOSBox sends nothing by
    /// itself, but it replies to a ping that has the broadcast address.
    fn poll(&mut self, now: Instant, interface: &mut Interface) {
        if self.next_ping.is_none_or(|at| now < at) {
            return;
        }
        let (own, interval) = (interface.config.address(), self.ping_interval());
        let everyone = IpxAddress {
            node: Node::BROADCAST,
            ..own
        };
        for (client, last_seen) in self.clients.clone() {
            if now - last_seen >= self.limits.timeout {
                self.clients.remove(&client);
                self.counters.expired += 1;
                interface.inform(format!(
                    "{} has stopped answering, and is removed",
                    address_of(client)
                ));
            } else if now - last_seen >= interval / 2 {
                self.enqueue(client, None, &control_packet(own, everyone));
            }
        }
        self.next_ping = (!self.clients.is_empty()).then(|| now + interval);
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_ping
    }

    fn address_len(&self) -> usize {
        size_of::<Node>()
    }

    fn report(&self) -> Report {
        let clients = ("dosboxCurrGuests", self.clients.len() as u64);
        Report {
            role: Some("server"),
            counters: self.counters.named().chain([clients]).collect(),
            drop_counters: Some(CounterSet::TunnelServer),
            ..Report::default()
        }
    }
}
