//! The server end of DOSBox's tunnel. It relays IPX packets over UDP among its clients, which are
//! DOSBox emulators or other ipxtap nodes. Counter names and the `guests=` option call them guests.
//! By default, this node is also a station of their network. If the link has the `join=` option, a
//! [`Bridge`] instead makes the clients stations of an Ethernet link.

use ipxaddress::{IpxAddress, NetworkNumber, Node};

use super::MTU;
use super::datagram::{
    UdpAddresses, as_packet, control_packet, is_control, is_registration, registration_reply,
    requested_mac, with_length,
};
use super::registry::{OtherStations, Registry, ServerLimits};
use crate::drops::{CounterSet, DropReason, validate};
use crate::link::bridge::Bridge;
use crate::link::stations::Stations;
use crate::link::{
    Direction, Discarded, Interface, Link, LinkConfig, Medium, Packet, Payload, Report,
};
use crate::support::queue::PacketQueue;
use crate::support::reserve::QueueReserve;
use crate::wire::ipx::{HEADER_LEN, Header};
use crate::{Instant, counters};

/// The size in bytes of the queue for the UDP socket. When it is full, relayed packets are dropped.
const OUTBOX_LIMIT: usize = 2 << 20;

counters! {
    /// The server's counters, apart from those of dropped packets.
    Counters {
        /// Clients removed because they stopped answering.
        expired => "dosboxExpiredGuests",
        /// Clients readmitted without a registration, after their timeout or the server's restart.
        returned => "dosboxReturnedGuests",
    }
}

/// A link that serves DOSBox clients. Each frame is one [`UdpAddresses`], which identifies a
/// client, followed by the datagram from or to that client.
pub struct Server {
    registry: Registry,
    /// When to ping idle clients and remove those that have timed out. It is `None` until there is
    /// a client.
    next_ping: Option<Instant>,
    /// The datagrams to send.
    outbox: PacketQueue<UdpAddresses>,
    /// Keeps one sender from filling `outbox`. The key is the sending client, or `None` for packets
    /// from this node or the bridged Ethernet.
    outbox_reserve: QueueReserve<Option<Node>>,
    /// Whether the bridge has added to `outbox` since the last poll. This link may already have
    /// transmitted in this iteration of the event loop, so its deadline asks for another iteration
    /// at once.
    has_bridged_output: bool,
    /// A reusable buffer for the copy of one packet.
    scratch: Vec<u8>,
    counters: Counters,
}

impl Server {
    /// Creates a server with no clients.
    pub fn new(limits: ServerLimits) -> Self {
        Self {
            registry: Registry::new(limits),
            next_ping: None,
            outbox: PacketQueue::new(OUTBOX_LIMIT),
            outbox_reserve: QueueReserve::new(),
            has_bridged_output: false,
            scratch: Vec::new(),
            counters: Counters::default(),
        }
    }

    /// Like [`Link::receive`]. If the server is bridged, `ethernet` has the stations of the
    /// Ethernet link, whose addresses no client may have.
    pub(in crate::link) fn receive_frame<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        ethernet: Option<&Stations>,
        frame: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Option<Packet<'a>> {
        let Some((udp, datagram)) = UdpAddresses::parse(frame) else {
            let reason = DropReason::TunnelTooShort { len: 0 };
            interface.discard(Direction::In, reason, Discarded::Unknown);
            return None;
        };
        let others = OtherStations {
            own: interface.config.node,
            ethernet,
        };
        let datagram = with_length(datagram, scratch);
        let received = self.receive_datagram(now, interface, others, udp, datagram);
        received.unwrap_or_else(|reason| {
            log_remedy(interface, udp, reason);
            interface.discard(Direction::In, reason, Discarded::ipx(datagram));
            None
        })
    }

    fn receive_datagram<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        others: OtherStations,
        udp: UdpAddresses,
        datagram: &'a [u8],
    ) -> Result<Option<Packet<'a>>, DropReason> {
        let (header, data) = match datagram.len() {
            ..=MTU => validate::tunnel(datagram)?,
            len => return Err(DropReason::TunnelTooLong { len, mtu: MTU }),
        };
        if is_registration(&header) {
            self.register(
                now,
                interface,
                others,
                udp,
                requested_mac(&header, datagram),
            )?;
            interface.record(Direction::In, as_packet(&header, datagram));
            return Ok(None);
        }
        let (sender, source) = (udp.remote, header.source);
        let registered = self.registry.node_at(sender);
        let node = match registered {
            Some(node) => node,
            None if self.registry.is_returning(others, sender, source.node) => source.node,
            None => return Err(DropReason::TunnelUnregistered { sender }),
        };
        check_source(&interface.config, source, node)?;
        match registered {
            Some(_) => self.registry.refresh(now, node, udp),
            None => {
                self.admit(now, others, udp, node)?;
                self.counters.returned += 1;
                interface.inform(format!("{sender} is back, as {node}"));
            }
        }
        (interface.stations.record(now, node, None, Some(&header))).remote = Some(sender);

        let packet = &datagram[..HEADER_LEN + data.len()];
        let is_control = is_control(&header, data);
        // If an ipxtap client has just been readmitted, do not relay its keepalive (a control
        // packet to itself) back to it. Having had no reply, the client registers again, and so
        // learns the network number, which may have changed.
        if registered.is_none() && is_control && header.destination.node == node {
            interface.record(Direction::In, as_packet(&header, packet));
            return Ok(None);
        }
        Ok(self.relay(interface, &header, is_control, packet))
    }

    /// Answers a registration request. `requested` is the MAC address that the client asks for,
    /// which only DOSBox-X (a fork of DOSBox) does.
    fn register(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        others: OtherStations,
        udp: UdpAddresses,
        requested: Option<Node>,
    ) -> Result<(), DropReason> {
        let from = udp.remote;
        let granted = requested.filter(|&mac| {
            let reason_to_refuse = self.registry.reason_to_refuse(now, others, from, mac);
            if let Some(why) = reason_to_refuse {
                interface.warn(format!(
                    "{from} asks for the address {mac}, which {why}, so it gets another: change macaddr in its DOSBox-X settings"
                ));
            }
            reason_to_refuse.is_none()
        });
        let node = granted.unwrap_or(others.assigned_node(from));
        let is_new = self.registry.node_at(from) != Some(node);
        self.admit(now, others, udp, node)?;
        if is_new {
            interface.inform(format!("{from} has joined, as {node}"));
        }
        let client = IpxAddress {
            node,
            ..interface.config.address()
        };
        let station = interface.stations.record(now, node, None, None);
        (station.network, station.remote) = (Some(client.network), Some(from));
        let reply = registration_reply(others.own, client, granted.is_some());
        self.send_and_record(interface, node, &reply);
        Ok(())
    }

    /// Adds a client to the registry, and starts the timer that pings idle clients.
    fn admit(
        &mut self,
        now: Instant,
        others: OtherStations,
        udp: UdpAddresses,
        node: Node,
    ) -> Result<(), DropReason> {
        self.registry.add(now, others, udp, node)?;
        let interval = self.registry.limits.ping_interval();
        self.next_ping = self.next_ping.or(Some(now + interval));
        Ok(())
    }

    /// Passes a client's packet to the other clients that it is for. Returns the packet if it is
    /// also for this node or the bridge.
    fn relay<'a>(
        &mut self,
        interface: &mut Interface,
        header: &Header,
        is_control: bool,
        bytes: &'a [u8],
    ) -> Option<Packet<'a>> {
        let (own, to, from) = (
            interface.config.address(),
            header.destination,
            header.source,
        );
        let mut packet = as_packet(header, bytes);
        // Look only at the node address here, because clients that have not learned the network
        // number address each other on network 0.
        let is_for_clients = packet.broadcast || self.registry.clients().contains_key(&to.node);
        // A packet for another network needs a router. A server that has no network number cannot
        // tell which packets those are.
        let is_routed = !interface.config.is_on(to.network) && own.network != NetworkNumber::LOCAL;
        if is_for_clients
            && !is_routed
            && let Err(reason) = self.enqueue(to.node, Some(from.node), bytes)
        {
            interface.discard(Direction::Out, reason, Discarded::ipx(bytes));
        }
        let is_ping = is_control && packet.broadcast;
        // The tunnel has no link-layer address with which to select a router. So this node
        // receives, and may forward, every packet that is not for a client.
        packet.broadcast &= !is_routed;
        let leaves_tunnel = packet.broadcast || is_routed || !is_for_clients;
        // A bridged server's link does not carry this node's IPX, so `accept` would drop the
        // packet. Such a server returns it without `accept`, and the stack passes it to the bridge.
        let is_bridged = interface.config.medium == Medium::BridgePort;
        let received = if leaves_tunnel && !is_bridged && !is_control {
            interface.accept(packet)
        } else {
            interface.record(Direction::In, packet);
            (leaves_tunnel && is_bridged).then_some(packet)
        };
        // Answer a client's ping, as the other clients do.
        if is_ping {
            self.send_and_record(interface, from.node, &control_packet(own, from));
        }
        received
    }

    /// Queues a packet for the client `to`, and adds it to any running capture. This is for packets
    /// that did not come from the interface's transmit queues. Those that did are captured there.
    fn send_and_record(&mut self, interface: &mut Interface, to: Node, packet: &[u8]) {
        match self.enqueue(to, None, packet) {
            Ok(()) => interface.record(Direction::Out, Packet::unaddressed(Payload::Ipx, packet)),
            Err(reason) => interface.discard(Direction::Out, reason, Discarded::ipx(packet)),
        }
    }

    /// Queues a packet for one client or, if it is a broadcast, for all except `sender`.
    fn enqueue(&mut self, to: Node, sender: Option<Node>, packet: &[u8]) -> Result<(), DropReason> {
        let len = match to {
            Node::BROADCAST => packet.len() * self.registry.clients().len(),
            _ => packet.len(),
        };
        if !(self.outbox_reserve).admit(OUTBOX_LIMIT, self.outbox.bytes(), sender, len) {
            return Err(DropReason::LinkQueueFull);
        }
        let clients = match to {
            Node::BROADCAST => self.registry.clients().range(..),
            _ if !self.registry.clients().contains_key(&to) => {
                return Err(DropReason::TunnelNoClient { node: to });
            }
            _ => self.registry.clients().range(to..=to),
        };
        for (_, client) in clients.filter(|&(&node, _)| to == node || Some(node) != sender) {
            (self.outbox.push(client.udp, packet.len())).copy_from_slice(packet);
        }
        Ok(())
    }

    /// Takes this link's address from `ethernet`, the settings of the link that the server has
    /// joined. Removes any client whose address a station on the Ethernet has turned out to have.
    /// Then copies the list of clients to the bridge, and queues the packets that the bridge has
    /// for them.
    pub(in crate::link) fn sync_with_bridge(
        &mut self,
        interface: &mut Interface,
        bridge: &mut Bridge,
        ethernet: &LinkConfig,
    ) {
        (interface.config.network, interface.config.node) = (ethernet.network, ethernet.node);
        if let Some(node) = bridge.displaced.take()
            && let Some(client) = self.registry.remove(node)
        {
            interface.warn(format!(
                "{} is removed, because a station on the Ethernet has its address {node}: change macaddr in its DOSBox-X settings",
                client.udp.remote
            ));
        }
        let version = self.registry.version();
        if bridge.version.replace(version) != Some(version) {
            let clients = self.registry.clients().iter();
            bridge.clients = clients.map(|(&node, it)| (node, it.origin)).collect();
        }
        while let Some((to, bytes)) = bridge.to_clients.pop() {
            self.has_bridged_output = true;
            let (len, mtu) = (bytes.len(), interface.config.mtu);
            if len > mtu {
                let reason = DropReason::BridgeTooLong { len, mtu };
                interface.discard(Direction::Out, reason, Discarded::ipx(bytes));
            } else {
                self.send_and_record(interface, to, bytes);
            }
        }
    }
}

/// Checks the source address of a packet from the client whose node address is `node`.
fn check_source(config: &LinkConfig, stated: IpxAddress, node: Node) -> Result<(), DropReason> {
    // A bridged Ethernet may have a network number that its clients know, but that this node has
    // not learned since it started. Any source network is then accepted.
    let is_unknown = config.medium == Medium::BridgePort && config.network == NetworkNumber::LOCAL;
    if stated.node == node && (is_unknown || config.is_on(stated.network)) {
        return Ok(());
    }
    let network = config.network;
    let assigned = IpxAddress { network, node };
    Err(DropReason::TunnelBadSource { stated, assigned })
}

/// Logs a dropped packet with its remedy, if the administrator can do something about it.
fn log_remedy(interface: &mut Interface, udp: UdpAddresses, reason: DropReason) {
    let from = udp.remote;
    interface.warn(match reason {
        DropReason::TunnelFull { limit, .. } => format!(
            "{from} is refused, because the limit of {limit} clients is reached: raise guests="
        ),
        DropReason::TunnelAddressInUse { node, .. } => format!(
            "{from} is refused, because another station has its address {node}: run `ipxnet disconnect` and `ipxnet connect` in it"
        ),
        DropReason::TunnelUnregistered { .. } => format!(
            "{from} is not registered, so its packets are dropped: run `ipxnet disconnect` and `ipxnet connect` in it"
        ),
        DropReason::TunnelBadSource { stated, assigned } if stated.node == assigned.node => format!(
            "{from} says that this is network {}, not {}, so its packets are dropped: give both ends the same network=",
            stated.network, assigned.network
        ),
        _ => return,
    });
}

impl Link for Server {
    fn receive<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        frame: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Option<Packet<'a>> {
        self.receive_frame(now, interface, None, frame, scratch)
    }

    fn transmit(&mut self, _: Instant, interface: &mut Interface, frame: &mut Vec<u8>) {
        while self.outbox.is_empty()
            && let Some(packet) = interface.next_packet()
        {
            if let Err(reason) = self.enqueue(packet.neighbour.node, None, packet.bytes) {
                // The packet borrows the interface, so the report needs a copy.
                packet.bytes.clone_into(&mut self.scratch);
                interface.discard(Direction::Out, reason, Discarded::ipx(&self.scratch));
            }
        }
        if let Some((udp, packet)) = self.outbox.pop() {
            frame.extend_from_slice(&udp.octets());
            frame.extend_from_slice(packet);
        }
    }

    /// Pings idle clients, and removes those that have timed out. An idle DOSBox sends nothing by
    /// itself, but it replies to a ping whose IPX destination is the broadcast address.
    ///
    /// A client counts as idle after half a ping interval. A client that answered the previous ping
    /// has been silent for slightly less than a whole interval, so with a whole interval as the
    /// threshold it would not be pinged this time.
    fn poll(&mut self, now: Instant, interface: &mut Interface) {
        self.has_bridged_output = false;
        if self.next_ping.is_none_or(|at| now < at) {
            return;
        }
        let (own, limits) = (interface.config.address(), self.registry.limits);
        let everyone = IpxAddress {
            node: Node::BROADCAST,
            ..own
        };
        for (node, client) in self.registry.clients().clone() {
            if now - client.last_seen >= limits.timeout {
                self.registry.expire(node);
                self.counters.expired += 1;
                interface.inform(format!(
                    "{} has stopped answering, and is removed until it sends again",
                    client.udp.remote
                ));
            } else if now - client.last_seen >= limits.ping_interval() / 2 {
                self.send_and_record(interface, node, &control_packet(own, everyone));
            }
        }
        let has_clients = !self.registry.clients().is_empty();
        self.next_ping = has_clients.then(|| now + limits.ping_interval());
    }

    fn deadline(&self) -> Option<Instant> {
        // A deadline of `Instant::ZERO` has always passed.
        let at_once = self.has_bridged_output.then_some(Instant::ZERO);
        at_once.or(self.next_ping)
    }

    fn address_len(&self) -> usize {
        UdpAddresses::LEN
    }

    fn report(&self) -> Report {
        let clients = ("dosboxCurrGuests", self.registry.clients().len() as u64);
        Report {
            role: Some("server"),
            counters: self.counters.named().chain([clients]).collect(),
            drop_counters: Some(CounterSet::TunnelServer),
            ..Report::default()
        }
    }
}
