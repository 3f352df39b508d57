//! Ethernet, where the IPX node address is the MAC address.
//!
//! There are four *framings*, or ways to put an IPX packet in an Ethernet frame. A link either uses
//! a fixed one, or learns each station's (`frame=auto`). A link may also be *bridged* to a DOSBox
//! server, whose clients (emulators that tunnel IPX over UDP) then appear as stations on the
//! Ethernet.

use ipxaddress::Node;
use pnet_packet::ethernet::{EtherType, EtherTypes};

use super::auto_framing::{AutoFraming, CopyCheck};
use super::bridge::Bridge;
use super::packet::ether_type;
use super::{
    Direction, Discarded, Framing, Framings, Interface, Link, LinkConfig, Neighbour, Packet,
    Payload, Report,
};
use crate::Instant;
use crate::drops::{DropReason, validate};
use crate::support::queue::PacketQueue;
use crate::support::random::Key;
use crate::wire::ethernet::{HEADER_LEN, Header, MIN_FRAME_LEN};
use crate::wire::{ipx, rip, sap};

pub(crate) struct Ethernet {
    mode: FramingMode,
    /// When a packet is sent in several framings, the frames that are still to be sent. It holds at
    /// most three frames, so nothing checks whether it is full, and it is created with a size limit
    /// of 0.
    copies: PacketQueue,
    /// Set while a DOSBox server's clients are bridged to the link.
    pub(super) bridge: Option<Bridge>,
}

enum FramingMode {
    Fixed(Framing),
    Auto(Box<AutoFraming>),
}

impl FramingMode {
    /// See [`AutoFraming::likely_framings`].
    fn likely_framings(&self, to: Node) -> Framings {
        match self {
            Self::Fixed(framing) => (*framing).into(),
            Self::Auto(auto) => auto.likely_framings(to),
        }
    }

    /// The framings in which to send a packet, one copy in each. The *likely* ones, which the
    /// receiver probably uses, come first, because a receiver in `auto` mode learns the framing of
    /// the first copy.
    fn framings_for(&self, packet: &Packet) -> impl Iterator<Item = Framing> + use<> {
        let (to, requested) = (packet.neighbour.node, packet.neighbour.framings);
        let likely = self.likely_framings(to);
        let all = match self {
            _ if packet.payload != Payload::Ipx => Framings::ETHERNET_II,
            Self::Auto(_) if !requested.is_empty() => requested,
            // Unless particular framings were requested, RIP and SAP broadcasts go only in the
            // likely ones. A router in another framing may have a different network number for this
            // wire, and would report our advertisements as errors.
            Self::Auto(auto) if !is_routing_broadcast(packet) => auto.possible_framings(to),
            _ => likely,
        };
        (all & likely).each().chain((all - likely).each())
    }
}

/// Whether this is a broadcast of RIP or SAP, which advertise IPX's routes and services.
fn is_routing_broadcast(packet: &Packet) -> bool {
    packet.broadcast
        && ipx::Header::parse(packet.bytes)
            .is_ok_and(|(header, _)| [rip::SOCKET, sap::SOCKET].contains(&header.source_socket))
}

impl Ethernet {
    /// A `framing` of `None` selects `auto` mode.
    pub fn new(framing: Option<Framing>, key: Key) -> Self {
        Self {
            mode: framing.map_or_else(
                || FramingMode::Auto(AutoFraming::new(key).into()),
                FramingMode::Fixed,
            ),
            copies: PacketQueue::new(0),
            bridge: None,
        }
    }

    /// Returns the packet in `frame` if it is for this node, and passes it to the bridge if it is
    /// for a DOSBox client. A broadcast is for both.
    fn receive_frame<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        frame: &'a [u8],
    ) -> Result<Option<Packet<'a>>, DropReason> {
        let (header, body) = validate::ethernet(frame)?;
        let (own, source, destination) = (interface.config.node, header.source, header.destination);
        if let Some(bridge) = &mut self.bridge {
            bridge.check_source(source).inspect_err(|_| {
                interface.warn(format!(
                    "a frame of the DOSBox client {source} has come back: remove the network's loop"
                ));
            })?;
            // No DOSBox client may take the address of a real station, even one that sends no IPX.
            interface.stations.record_address(source);
        }
        let (payload, framing, bytes) = match header.ether_type {
            EtherTypes::Ipv4 => (Payload::Ipv4, Framing::EthernetII, body),
            EtherTypes::Arp => (Payload::Arp, Framing::EthernetII, body),
            other => {
                let (framing, bytes) = validate::framing(other.0, body)?;
                self.check_ipx_sender(now, interface, source, framing, bytes)?;
                (Payload::Ipx, framing, bytes)
            }
        };
        let broadcast = destination == Node::BROADCAST;
        let bridge = self.bridge.as_mut().filter(|_| payload == Payload::Ipx);
        let is_for_client = bridge.as_ref().is_some_and(|it| it.has_client(destination));
        // We can receive frames for other stations, because a switch floods those whose destination
        // it has not learned.
        if !(broadcast || destination == own || is_for_client) {
            return Err(DropReason::FrameOtherStation { destination, own });
        }
        if !source.is_unicast() {
            return Err(DropReason::FrameBadSource { source });
        }
        let check = match (&mut self.mode, payload) {
            (FramingMode::Auto(auto), Payload::Ipx) => {
                let check = auto.learn(now, source, framing, broadcast, bytes);
                auto.announce_framing(interface);
                check
            }
            _ => CopyCheck::Original,
        };
        // A sender may repeat a packet in several framings. The first to arrive is the original,
        // and the copies are dropped. The exception is that this node's routing needs every copy of
        // a broadcast RIP or SAP request, or of the answer to one, because each framing may be a
        // separate IPX network. Even then, a DOSBox client gets only the original.
        if check == CopyCheck::Copy || (is_for_client && check == CopyCheck::RoutingCopy) {
            return Err(DropReason::FrameDuplicate { framing });
        }
        if let Some(bridge) = bridge.filter(|_| check == CopyCheck::Original) {
            // DOSBox would give its program the frame's padding too, so remove that.
            match validate::ipx(bytes) {
                Ok((_, data)) => {
                    bridge.pass_to_clients(destination, &bytes[..ipx::HEADER_LEN + data.len()]);
                }
                // The packet is malformed, and is only for a client, so our IPX layer will not see
                // it. Drop it here, with the same reason as if it had come through DOSBox's tunnel.
                Err(_) if is_for_client => return validate::tunnel(bytes).map(|_| None),
                // The IPX layer drops and counts the packet.
                Err(_) => {}
            }
        }
        if is_for_client {
            return Ok(None);
        }
        Ok(interface.accept(Packet {
            payload,
            neighbour: Neighbour {
                node: source,
                framings: framing.into(),
            },
            broadcast,
            bytes,
        }))
    }

    /// Records the station that has sent an IPX packet, and checks its framing and its address.
    fn check_ipx_sender(
        &self,
        now: Instant,
        interface: &mut Interface,
        source: Node,
        framing: Framing,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let own = interface.config.node;
        // Record the station before any check, so that a user who is troubleshooting can list the
        // stations whose frames we drop.
        if source.is_unicast() && source != own {
            let header = ipx::Header::parse(packet).ok().map(|(header, _)| header);
            (interface.stations).record(now, source, Some(framing), header.as_ref());
        }
        // With a fixed framing, ignore the others: each framing on a wire is a separate IPX
        // network, with its own number.
        if let FramingMode::Fixed(configured) = self.mode
            && configured != framing
        {
            return Err(DropReason::FrameOtherFraming {
                received: framing,
                configured,
            });
        }
        if source == own {
            interface.warn(format!(
                "another station uses our node number {own}, or the network has a loop: give one of the stations a different node="
            ));
            return Err(DropReason::FrameOwnSource { own });
        }
        Ok(())
    }

    /// Dequeues the next packet of this node or of a bridged DOSBox client, and encodes it in
    /// `frame`. Its copies in other framings go in `self.copies`. Leaves `frame` empty if the
    /// packet was only for a client, which gets it from the bridge, or was dropped as too long.
    /// Returns `None` if there is no packet.
    fn frame_next_packet(&mut self, interface: &mut Interface, frame: &mut Vec<u8>) -> Option<()> {
        let (own, device_mtu) = (interface.config.node, interface.config.device_mtu);
        let is_client_next =
            (self.bridge.as_mut()).is_some_and(|it| it.is_client_next(interface.has_packets()));
        let (source, packet) = match &mut self.bridge {
            Some(bridge) if is_client_next => bridge.next_packet()?,
            bridge => {
                let packet = interface.next_packet()?;
                if let Some(bridge) = bridge.as_mut().filter(|_| packet.payload == Payload::Ipx) {
                    bridge.pass_to_clients(packet.neighbour.node, packet.bytes);
                    if bridge.has_client(packet.neighbour.node) {
                        return Some(());
                    }
                }
                (own, packet)
            }
        };
        if let (FramingMode::Auto(auto), false) = (&mut self.mode, packet.broadcast) {
            auto.on_unicast_sent();
        }
        let mut framings = (self.mode.framings_for(&packet))
            .filter(|framing| packet.bytes.len() <= framing.mtu_on(device_mtu));
        let Some(first) = framings.next() else {
            let (len, unsent) = (packet.bytes.len(), packet.as_ethernet());
            let reason = DropReason::FrameTooLong { len, device_mtu };
            interface.discard(Direction::Out, reason, Discarded::Frame(&unsent));
            return Some(());
        };
        for framing in framings {
            encode(source, framing, packet, device_mtu, frame);
            self.copies.push((), frame.len()).copy_from_slice(frame);
        }
        encode(source, first, packet, device_mtu, frame);
        Some(())
    }
}

impl Link for Ethernet {
    fn receive<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        frame: &'a [u8],
        _: &'a mut Vec<u8>,
    ) -> Option<Packet<'a>> {
        self.receive_frame(now, interface, frame)
            .unwrap_or_else(|reason| {
                interface.discard(Direction::In, reason, Discarded::Frame(frame));
                None
            })
    }

    fn transmit(&mut self, _: Instant, interface: &mut Interface, frame: &mut Vec<u8>) {
        if let Some(((), copy)) = self.copies.pop() {
            return frame.extend_from_slice(copy);
        }
        while frame.is_empty() && self.frame_next_packet(interface, frame).is_some() {}
    }

    fn mtu_to(&self, config: &LinkConfig, neighbour: Node) -> Option<usize> {
        match &self.bridge {
            Some(bridge) if bridge.has_client(neighbour) => Some(bridge.mtu),
            _ => smallest_mtu(self.mode.likely_framings(neighbour), config),
        }
    }

    fn safe_mtu_to(&self, config: &LinkConfig, neighbour: Node) -> Option<usize> {
        let on_the_wire = match &self.mode {
            FramingMode::Auto(auto) => smallest_mtu(auto.possible_framings(neighbour), config),
            FramingMode::Fixed(_) => None,
        };
        let bridge = self.bridge.as_ref();
        // A broadcast also goes to the DOSBox clients, so it must fit their tunnel too.
        let to_clients = bridge
            .filter(|_| neighbour == Node::BROADCAST)
            .map(|it| it.mtu);
        on_the_wire.into_iter().chain(to_clients).min()
    }

    fn report(&self) -> Report {
        Report {
            framings: self.mode.likely_framings(Node::BROADCAST),
            ..Report::default()
        }
    }
}

fn smallest_mtu(framings: Framings, config: &LinkConfig) -> Option<usize> {
    (framings.each().map(|it| it.mtu_on(config.device_mtu))).min()
}

/// Replaces the contents of `frame` with the Ethernet frame that carries `packet` in `framing`.
fn encode(source: Node, framing: Framing, packet: Packet, device_mtu: usize, frame: &mut Vec<u8>) {
    // Some of NetWare's drivers reject a frame of odd length. So pad it, and count the padding in
    // the 802.3 length field, as Windows NT does. The IPX header still has the true length.
    let len = packet.bytes.len();
    let is_odd = packet.payload == Payload::Ipx && (framing.prefix().len() + len) % 2 == 1;
    let padding = usize::from(is_odd && len < framing.mtu_on(device_mtu));
    let header = Header {
        destination: packet.neighbour.node,
        source,
        ether_type: (framing.length_field(len + padding))
            .map_or(ether_type(packet.payload), EtherType),
    };
    frame.resize(HEADER_LEN, 0);
    header.emit(frame);
    frame.extend_from_slice(framing.prefix());
    frame.extend_from_slice(packet.bytes);
    if framing == Framing::Raw {
        // Receivers recognise raw 802.3 by an IPX checksum of 0xffff, so overwrite any real
        // checksum that a forwarded packet has.
        frame[HEADER_LEN..][..2].fill(0xff);
    }
    frame.resize((frame.len() + padding).max(MIN_FRAME_LEN), 0);
}
