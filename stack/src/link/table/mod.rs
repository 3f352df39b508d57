//! The table of a node's links. `bridges.rs` has the methods for a pair of links that the `join=`
//! option has bridged: a DOSBox server and an Ethernet.

mod bridges;

use std::any::Any;
use std::ops::{Index, IndexMut};

use ipnet::Ipv4Net;
use ipxaddress::Node;

use self::bridges::Joined;
use super::ethernet::Ethernet;
use super::unframed::Unframed;
use super::{
    Capture, Direction, Discarded, Interface, Link, LinkConfig, Medium, Packet, Payload, Report,
};
use crate::drops::{DropCounts, DropReason};
use crate::wire::ipx::MIN_MTU;
use crate::{Instant, Random};

/// Identifies one link of a stack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(crate) usize);

impl LinkId {
    /// The id as a number. A link that is added later has a higher one.
    pub fn number(self) -> u64 {
        self.0 as u64
    }
}

/// The id of the loopback interface. That interface has no device: a node's packets to itself wait
/// in its queue until the next poll.
pub(crate) const LOOPBACK: LinkId = LinkId(0);

const LOOPBACK_MTU: usize = 16 << 10;

const UNKNOWN_ID: &str = "the link has been removed";

/// One link: its protocol's implementation, and its *interface*, which is the state and queues that
/// the implementation shares with the network layers.
struct Attached {
    id: LinkId,
    link: Box<dyn Link>,
    interface: Interface,
    /// A frame that the device did not take, kept for the next call of `Links::transmit`. Empty if
    /// there is none.
    frame: Vec<u8>,
}

impl Attached {
    fn downcast<L: Link>(&mut self) -> Option<(&mut L, &mut Interface)> {
        let link: &mut dyn Any = &mut *self.link;
        Some((link.downcast_mut()?, &mut self.interface))
    }
}

/// All the links of a node. Indexing by [`LinkId`] gives a link's [`Interface`].
pub(crate) struct Links {
    loopback: Interface,
    /// In order of id. Each packet causes several look-ups, and most nodes have only one link, so
    /// a vector is faster than a map.
    attached: Vec<Attached>,
    bridges: Vec<Joined>,
    /// The highest id so far. Ids are never reused, so a stale id cannot refer to another link.
    last_id: LinkId,
    is_capturing: bool,
    /// The counts of the packets that the layers above the links have dropped. They are kept here,
    /// beside the links' captures, because every layer can reach this table.
    pub drops: DropCounts,
    /// The capture queue for dropped packets that belong to no link, as after a reassembly timeout.
    pub capture: Capture,
    random: Random,
}

impl Links {
    pub fn new(mut random: Random) -> Self {
        let mut config = LinkConfig::point_to_point(LOOPBACK_MTU);
        // This address is only a placeholder that enables IPv4. Loopback serves all the node's
        // addresses, and has no IPv4 address of its own.
        config.ipv4 = Some(Ipv4Net::default());
        Self {
            loopback: Interface::new(config, random.key()),
            attached: Vec::new(),
            bridges: Vec::new(),
            last_id: LOOPBACK,
            is_capturing: false,
            drops: DropCounts::default(),
            capture: Capture::default(),
            random,
        }
    }

    /// Adds an Ethernet link, or an unframed one (where each frame is one bare packet). The link is
    /// up from the start.
    pub fn add(&mut self, config: LinkConfig) -> LinkId {
        let address = config.address();
        let link: Box<dyn Link> = match config.medium {
            Medium::Ethernet => Box::new(Ethernet::new(config.framing, self.random.key())),
            Medium::Ip => Box::new(Unframed(Payload::Ipv4)),
            _ => Box::new(Unframed(Payload::Ipx)),
        };
        let id = self.attach(config, link);
        self[id].come_up(address);
        id
    }

    /// Adds a link with the given implementation. It starts down.
    pub fn attach(&mut self, config: LinkConfig, link: Box<dyn Link>) -> LinkId {
        let mut interface = Interface::new(config, self.random.key());
        interface.capture.set_enabled(self.is_capturing);
        self.last_id.0 += 1;
        self.attached.push(Attached {
            id: self.last_id,
            link,
            interface,
            frame: Vec::new(),
        });
        self.last_id
    }

    pub fn remove(&mut self, id: LinkId) {
        self.leave_bridge(id);
        self.attached.retain(|it| it.id != id);
    }

    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Interface> {
        Some(&mut self.find_mut(id)?.interface)
    }

    /// The next link after `id`. Unlike an iterator, this lets the caller modify links in its loop.
    pub fn after(&self, id: LinkId) -> Option<LinkId> {
        let next = self.attached.partition_point(|it| it.id <= id);
        Some(self.attached.get(next)?.id)
    }

    /// The links that are configured to carry `payload`, whether up or down, in the order in which
    /// they were added. Loopback is not included.
    pub fn carrying(&self, payload: Payload) -> impl Iterator<Item = (LinkId, &LinkConfig)> {
        let all = self.attached.iter();
        all.map(|it| (it.id, &it.interface.config))
            .filter(move |(_, config)| config.carries(payload))
    }

    /// The links on which IPX is up. Loopback is not included.
    pub fn running(&self) -> impl Iterator<Item = (LinkId, &LinkConfig)> {
        let all = self.attached.iter().filter(|it| it.interface.is_up());
        all.map(|it| (it.id, &it.interface.config))
            .filter(|(_, config)| config.carries(Payload::Ipx))
    }

    /// The largest IPX packet that can be sent to a neighbour. The result is at least `MIN_MTU`.
    pub fn mtu(&self, id: LinkId, neighbour: Node) -> usize {
        let neighbour_mtu = (self.find(id))
            .and_then(|attached| attached.link.mtu_to(&attached.interface.config, neighbour));
        (self[id].config.mtu.min(neighbour_mtu.unwrap_or(usize::MAX))).max(MIN_MTU)
    }

    /// The largest IPX packet that is sure to reach a neighbour, even if the link has guessed that
    /// neighbour's framing wrongly (see [`Link::safe_mtu_to`]). Returns `usize::MAX` if the link
    /// sets no such limit.
    pub fn safe_mtu(&self, id: LinkId, neighbour: Node) -> usize {
        let mtu =
            (self.find(id)).and_then(|it| it.link.safe_mtu_to(&it.interface.config, neighbour));
        mtu.unwrap_or(usize::MAX).max(MIN_MTU)
    }

    /// How many bytes at the start of each of the link's frames tell the daemon where to send it.
    pub fn address_len(&self, id: LinkId) -> usize {
        self.find(id).expect(UNKNOWN_ID).link.address_len()
    }

    pub fn report(&self, id: LinkId) -> Report {
        let Attached {
            link, interface, ..
        } = self.find(id).expect(UNKNOWN_ID);
        let mut report = link.report();
        if let Some(set) = report.drop_counters {
            report.counters.extend(interface.drops.counters(set));
        }
        report
    }

    /// The link `id` and its interface, if the link exists and is of type `L`.
    pub fn downcast<L: Link>(&mut self, id: LinkId) -> Option<(&mut L, &mut Interface)> {
        self.find_mut(id)?.downcast()
    }

    pub fn set_capturing(&mut self, on: bool) {
        self.is_capturing = on;
        self.capture.set_enabled(on);
        for attached in &mut self.attached {
            attached.interface.capture.set_enabled(on);
        }
    }

    /// Counts a packet that a higher layer drops, and shows it to any running capture.
    pub fn discard(&mut self, direction: Direction, reason: DropReason, what: Discarded) {
        self.drops.add(&reason);
        self.capture.dropped(direction, reason, what);
    }

    /// Like [`discard`](Self::discard), for the packet that link `id` has just delivered.
    pub fn discard_received(&mut self, id: LinkId, reason: DropReason, packet: &Packet) {
        let capture = match self.position(id) {
            Some(index) => &mut self.attached[index].interface.capture,
            None => &mut self.capture,
        };
        self.drops.add(&reason);
        capture.dropped(Direction::In, reason, Discarded::Packet(*packet));
    }

    /// Counts a frame from the device of link `id`, and passes it to [`Link::receive`].
    pub fn receive<'a>(
        &mut self,
        now: Instant,
        id: LinkId,
        frame: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Option<Packet<'a>> {
        let Attached {
            link, interface, ..
        } = self.attached(id);
        interface.counters.in_frames += 1;
        interface.counters.in_octets += frame.len() as u64;
        if interface.config.medium == Medium::Ethernet {
            interface.capture.frame(Direction::In, frame);
        }
        // A bridged DOSBox server (`BridgePort`) also needs the Ethernet link's table of stations,
        // so that it gives none of their addresses to a client. While it has no Ethernet link, it
        // drops everything.
        if interface.config.medium != Medium::BridgePort {
            link.receive(now, interface, frame, scratch)
        } else if let Some(((server, interface), (_, lan))) = self.joined_links(id) {
            server.receive_frame(now, interface, Some(&lan.stations), frame, scratch)
        } else {
            self[id].discard(Direction::In, DropReason::LinkDown, Discarded::Unknown);
            None
        }
    }

    /// Passes the outgoing frames of link `id` to `write` until it returns `false`. The refused
    /// frame is kept for the next call. Returns whether `write` took any frame.
    pub fn transmit(
        &mut self,
        now: Instant,
        id: LinkId,
        mut write: impl FnMut(&[u8]) -> bool,
    ) -> bool {
        let Attached {
            link,
            interface,
            frame,
            ..
        } = self.attached(id);
        let frames_before = interface.counters.out_frames;
        loop {
            if frame.is_empty() {
                link.transmit(now, interface, frame);
            }
            if frame.is_empty() || !write(frame) {
                return interface.counters.out_frames > frames_before;
            }
            interface.counters.out_frames += 1;
            interface.counters.out_octets += frame.len() as u64;
            if interface.config.medium == Medium::Ethernet {
                interface.capture.frame(Direction::Out, frame);
            }
            frame.clear();
        }
    }

    pub fn poll(&mut self, now: Instant, id: LinkId) {
        let Attached {
            link, interface, ..
        } = self.attached(id);
        link.poll(now, interface);
    }

    /// The earliest deadline of any link. A packet that is queued on loopback is due at once.
    pub fn deadline(&self) -> Option<Instant> {
        let links = self.attached.iter().filter_map(|it| it.link.deadline());
        let looped = self.loopback.has_packets().then_some(Instant::ZERO);
        links.chain(looped).min()
    }

    fn attached(&mut self, id: LinkId) -> &mut Attached {
        self.find_mut(id).expect(UNKNOWN_ID)
    }

    fn find(&self, id: LinkId) -> Option<&Attached> {
        Some(&self.attached[self.position(id)?])
    }

    fn find_mut(&mut self, id: LinkId) -> Option<&mut Attached> {
        self.position(id).map(|index| &mut self.attached[index])
    }

    fn position(&self, id: LinkId) -> Option<usize> {
        self.attached.binary_search_by_key(&id, |it| it.id).ok()
    }
}

impl Index<LinkId> for Links {
    type Output = Interface;

    fn index(&self, link: LinkId) -> &Interface {
        match link {
            LOOPBACK => &self.loopback,
            _ => &self.find(link).expect(UNKNOWN_ID).interface,
        }
    }
}

impl IndexMut<LinkId> for Links {
    fn index_mut(&mut self, link: LinkId) -> &mut Interface {
        match link {
            LOOPBACK => &mut self.loopback,
            _ => &mut self.attached(link).interface,
        }
    }
}
