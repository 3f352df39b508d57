//! A server for DOSBox guests, on which this node is a station too.

use std::collections::BTreeMap;
use std::time::Duration;

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::{MTU, REGISTRATION_NETWORK, SOCKET, address_of, control_packet, incoming, is_control};
use crate::Instant;
use crate::counters;
use crate::link::{Direction, Interface, Link, Report};
use crate::support::queue::PacketQueue;
use crate::wire::ipx::Header;

/// How many bytes wait for the socket before packets between guests are dropped.
const OUTBOX_LIMIT: usize = 2 << 20;

/// A silent guest is pinged at least this often, which also keeps its NAT's mapping open.
const MAX_PING_INTERVAL: Duration = Duration::from_secs(20);

counters! {
    /// What the server has turned away.
    Counters {
        /// From no guest, or with another's source.
        forged => "dosboxForgedPkts",
        refused => "dosboxRefusedGuests",
        expired => "dosboxExpiredGuests",
    }
}

/// What a [`Server`] allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ServerLimits {
    /// How many guests it has at a time.
    pub max_clients: usize,
    /// A guest that answers no ping for this long is forgotten.
    pub timeout: Duration,
}

/// A link whose frames are a guest's node, which is its UDP address, and then its datagram.
pub struct Server {
    limits: ServerLimits,
    /// When each was last heard from.
    clients: BTreeMap<Node, Instant>,
    next_ping: Option<Instant>,
    outbox: PacketQueue<Node>,
    counters: Counters,
}

impl Server {
    /// A server with no guests.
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
                self.counters.refused += 1;
                let limit = self.limits.max_clients;
                return interface.warn(format!(
                    "{from} is refused, since there are {limit} guests: raise guests="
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
        self.send(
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

    /// Queues a packet for one guest, or for all but its sender. Returns whether there was room.
    fn send(&mut self, to: Node, sender: Option<Node>, packet: &[u8]) -> bool {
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

    fn relay(
        &mut self,
        interface: &mut Interface,
        header: &Header,
        is_control: bool,
        bytes: &[u8],
    ) {
        let (own, to) = (interface.config.address(), header.destination);
        // Guests that have not learned the network's number know each other as network 0.
        let is_for_clients = to.node == Node::BROADCAST || self.clients.contains_key(&to.node);
        let is_routed =
            to.or_on(own.network).network != own.network && own.network != NetworkNumber::LOCAL;
        if is_for_clients && !is_routed && !self.send(to.node, Some(header.source.node), bytes) {
            interface.counters.out_discards += 1;
        }
        let mut packet = incoming(header, bytes);
        if is_control && packet.broadcast {
            self.send(
                header.source.node,
                None,
                &control_packet(own, header.source),
            );
        }
        // With no frame to name a router, whatever is not for a guest is for this node to route.
        packet.broadcast &= !is_routed;
        match !is_control && (packet.broadcast || is_routed || !is_for_clients) {
            true => interface.deliver(packet),
            false => interface.record(Direction::In, packet),
        }
    }
}

impl Link for Server {
    fn receive(&mut self, now: Instant, interface: &mut Interface, frame: &[u8]) {
        let parts = frame
            .split_first_chunk()
            .filter(|(_, bytes)| bytes.len() <= MTU);
        let Some((sender, bytes, (header, data))) = parts
            .and_then(|(sender, bytes)| Some((Node(*sender), bytes, Header::parse(bytes).ok()?)))
        else {
            interface.counters.in_errors += 1;
            return;
        };
        if header.destination_socket == SOCKET && header.destination.node == Node::default() {
            interface.record(Direction::In, incoming(&header, bytes));
            return self.register(now, interface, sender);
        }
        let network = interface.config.network;
        let is_source_valid = header.source.or_on(network)
            == IpxAddress {
                network,
                node: sender,
            };
        match self.clients.get_mut(&sender).filter(|_| is_source_valid) {
            Some(last_seen) => {
                *last_seen = now;
                self.relay(interface, &header, is_control(&header, data), bytes);
            }
            None => {
                self.counters.forged += 1;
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
            self.send(packet.neighbour.node, None, packet.bytes);
        }
        if let Some((client, packet)) = self.outbox.pop() {
            // The others were recorded as they came in, or left the node's queue.
            if let Ok((header, data)) = Header::parse(packet)
                && is_control(&header, data)
                && header.source.node == interface.config.node
            {
                interface.record(Direction::Out, incoming(&header, packet));
            }
            frame.extend_from_slice(&client.0);
            frame.extend_from_slice(packet);
        }
    }

    /// An idle DOSBox sends nothing, but answers what looks like a ping to everyone.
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
                    "{} has fallen silent, and is forgotten",
                    address_of(client)
                ));
            } else if now - last_seen >= interval / 2 {
                self.send(client, None, &control_packet(own, everyone));
            }
        }
        self.next_ping = (!self.clients.is_empty()).then(|| now + interval);
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_ping
    }

    fn report(&self) -> Report {
        let clients = ("dosboxCurrGuests", self.clients.len() as u64);
        Report {
            role: Some("server"),
            counters: self.counters.named().chain([clients]).collect(),
            ..Report::default()
        }
    }
}
