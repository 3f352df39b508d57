//! Ethernet, where the IPX node address is the MAC address.

use ipxaddress::Node;
use pnet_packet::ethernet::{EtherType, EtherTypes};

use super::auto_framing::AutoFraming;
use super::packet::ether_type;
use super::{
    Direction, Discarded, Framing, Framings, Interface, Link, LinkConfig, Neighbour, Packet,
    Payload, Report,
};
use crate::Instant;
use crate::drops::{DropReason, validate};
use crate::support::random::Key;
use crate::wire::ethernet::{HEADER_LEN, Header, MIN_FRAME_LEN};
use crate::wire::{Malformed, ipx};

pub(crate) struct Ethernet {
    mode: FramingMode,
    /// When a packet is sent in several framings, the frames that are still to be sent. The last
    /// element goes next.
    copies: Vec<Vec<u8>>,
}

enum FramingMode {
    Fixed(Framing),
    Auto(Box<AutoFraming>),
}

impl Ethernet {
    pub fn new(framing: Option<Framing>, key: Key) -> Self {
        Self {
            mode: framing.map_or_else(
                || FramingMode::Auto(AutoFraming::new(key).into()),
                FramingMode::Fixed,
            ),
            copies: Vec::new(),
        }
    }

    /// Extracts the packet from `frame`, if it is for this station.
    fn decode<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        frame: &'a [u8],
    ) -> Result<Packet<'a>, DropReason> {
        let (header, body) = validate::ethernet(frame)?;
        let (payload, framing, bytes) = match header.ether_type {
            EtherTypes::Ipv4 => (Payload::Ipv4, Framing::EthernetII, body),
            EtherTypes::Arp => (Payload::Arp, Framing::EthernetII, body),
            other => {
                let (framing, bytes) = validate::framing(other.0, body)?;
                (Payload::Ipx, framing, bytes)
            }
        };
        let (own, broadcast) = (interface.config.node, header.destination == Node::BROADCAST);
        // Record the station first: one whose frames we drop is the one that a user looks for.
        if payload == Payload::Ipx && header.source.is_unicast() && header.source != own {
            let ipx = ipx::Header::parse(bytes).ok().map(|(ipx, _)| ipx);
            (interface.stations).record(now, header.source, Some(framing), ipx.as_ref());
        }
        // With a fixed framing, ignore the others: each framing on a wire is a separate IPX
        // network, with its own number.
        if let (&FramingMode::Fixed(configured), Payload::Ipx) = (&self.mode, payload)
            && configured != framing
        {
            return Err(DropReason::FrameOtherFraming {
                received: framing,
                configured,
            });
        }
        if payload == Payload::Ipx && header.source == own {
            interface.warn(format!(
                "another station uses our node number {own}, or the network has a loop: give one of them another with node="
            ));
            return Err(DropReason::FrameOwnSource { own });
        }
        // We can receive frames for other stations, because a bridge floods those whose destination
        // it has not learned.
        if !(broadcast || header.destination == own) {
            return Err(DropReason::FrameOtherStation {
                destination: header.destination,
                own,
            });
        }
        if !header.source.is_unicast() {
            return Err(DropReason::FrameBadSource {
                source: header.source,
            });
        }
        if let (FramingMode::Auto(auto), Payload::Ipx) = (&mut self.mode, payload)
            && auto.learn_and_detect_duplicate(now, header.source, framing, broadcast, bytes)
        {
            return Err(DropReason::FrameDuplicate { framing });
        }
        Ok(Packet {
            payload,
            neighbour: Neighbour {
                node: header.source,
                framings: framing.into(),
            },
            broadcast,
            bytes,
        })
    }

    /// The framings to use for the station `to`, when the packet does not specify any.
    fn default_framings(&self, to: Node) -> Framings {
        match &self.mode {
            FramingMode::Fixed(framing) => (*framing).into(),
            FramingMode::Auto(auto) => auto.framings_for(to),
        }
    }
}

impl Link for Ethernet {
    fn receive(&mut self, now: Instant, interface: &mut Interface, frame: &[u8]) {
        match self.decode(now, interface, frame) {
            Ok(packet) => interface.deliver(packet),
            Err(reason) => interface.discard(Direction::In, reason, Discarded::Frame(frame)),
        }
    }

    fn transmit(&mut self, _: Instant, interface: &mut Interface, frame: &mut Vec<u8>) {
        if let Some(copy) = self.copies.pop() {
            return frame.extend_from_slice(&copy);
        }
        let (own, device_mtu) = (interface.config.node, interface.config.device_mtu);
        while let Some(packet) = interface.next_packet() {
            let default = self.default_framings(packet.neighbour.node);
            let (preferred, all) = match (&self.mode, packet.neighbour.framings) {
                _ if packet.payload != Payload::Ipx => {
                    (Framings::ETHERNET_II, Framings::ETHERNET_II)
                }
                (FramingMode::Auto(_), requested) if !requested.is_empty() => {
                    (default & requested, requested)
                }
                _ => (default, default),
            };
            // Send the station's usual framings first, because a receiver in `auto` mode learns the
            // framing of the first copy.
            let mut framings = (preferred.each().chain((all - preferred).each()))
                .filter(|framing| packet.bytes.len() <= framing.mtu_on(device_mtu));
            if let Some(first) = framings.next() {
                encode(own, first, packet, frame);
                for framing in framings {
                    self.copies.insert(0, Vec::new());
                    encode(own, framing, packet, &mut self.copies[0]);
                }
                return;
            }
            let (len, unsent) = (packet.bytes.len(), packet.as_ethernet());
            let reason = DropReason::FrameTooLong { len, device_mtu };
            interface.discard(Direction::Out, reason, Discarded::Frame(&unsent));
        }
    }

    fn mtu_to(&self, config: &LinkConfig, neighbour: Node) -> Option<usize> {
        self.default_framings(neighbour)
            .each()
            .map(|framing| framing.mtu_on(config.device_mtu))
            .min()
    }

    fn report(&self) -> Report {
        Report {
            framings: self.default_framings(Node::BROADCAST),
            ..Report::default()
        }
    }
}

fn encode(own: Node, framing: Framing, packet: Packet, frame: &mut Vec<u8>) {
    let header = Header {
        destination: packet.neighbour.node,
        source: own,
        ether_type: (framing.length_field(packet.bytes.len()))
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
    frame.resize(frame.len().max(MIN_FRAME_LEN), 0);
}
