//! The methods of [`Stack`] that add, remove and drive links.
//!
//! The stack does no I/O. A link's *driver* is the code outside the stack that reads and writes the
//! link's device, and calls these methods.

use ipxaddress::Node;

use super::Stack;
use crate::Instant;
use crate::drops::{CounterSet, DropReason};
use crate::link::{
    Direction, Discarded, Interface, LOOPBACK, Link, LinkConfig, Notice, Record, Report, Station,
    TrafficClass,
};
use crate::network::LinkId;
use crate::wire::ipx::MIN_MTU;

/// Except for [`with_link`](Self::with_link), these methods panic if given the id of a link that
/// has been removed.
impl Stack {
    /// Adds a link, which is up from the start. An Ethernet link exchanges frames with its device.
    /// A link on any other medium exchanges bare packets.
    pub fn add_link(&mut self, config: LinkConfig) -> LinkId {
        let id = self.layers.links.add(config);
        self.process_link(id);
        id
    }

    /// Adds a link whose protocol the caller supplies as a [`Link`], such as a DOSBox tunnel. The
    /// link is down until that implementation calls [`Interface::come_up`], or the driver calls
    /// [`Stack::set_link_up`].
    pub fn attach(&mut self, config: LinkConfig, link: impl Link) -> LinkId {
        self.layers.links.attach(config, Box::new(link))
    }

    /// Removes a link and its routes. Connections stay open, because another link may have a route
    /// to their peers.
    pub fn remove_link(&mut self, link: LinkId) {
        self.set_link_up(link, false);
        self.layers.links.remove(link);
        self.impaired.remove(&link);
        // Wake the senders that are waiting for this link's queue, which will never drain now.
        self.link_has_room(link);
    }

    /// Tells the stack that a link's device has gone down or come back up.
    pub fn set_link_up(&mut self, link: LinkId, is_up: bool) {
        let interface = &mut self.layers.links[link];
        match is_up {
            true => interface.come_up(interface.config.address()),
            false => interface.go_down(),
        }
        self.process_link(link);
    }

    /// Sets a link's MTU to that of its device, or to `configured_mtu` if that is lower. The result
    /// is kept between IPX's minimum of 576 and 65,535.
    pub fn set_link_mtu(&mut self, link: LinkId, device_mtu: usize, configured_mtu: Option<usize>) {
        let config = &mut self.layers.links[link].config;
        config.device_mtu = device_mtu;
        config.mtu = device_mtu
            .min(configured_mtu.unwrap_or(usize::MAX))
            .clamp(MIN_MTU, u16::MAX.into());
    }

    /// Limits a link's transmit queue. The sockets of one protocol, such as TCP, must wait while
    /// that protocol has `bytes` or more in the queue. Routing (RIP) and service advertising (SAP)
    /// packets, IPX echo replies and forwarded packets do not wait.
    pub fn limit_senders(&mut self, link: LinkId, bytes: usize) {
        self.layers.links[link].config.queue_limit = bytes;
        self.process_link(link);
    }

    /// Runs `call` on a link's implementation, as its concrete type `L`. A driver uses this to
    /// report events other than frames and timers, such as its device having connected. Returns
    /// `None` if there is no such link of type `L`.
    pub fn with_link<L: Link, T>(
        &mut self,
        now: Instant,
        link: LinkId,
        call: impl FnOnce(&mut L, &mut Interface) -> T,
    ) -> Option<T> {
        self.now = now;
        let (concrete, interface) = self.layers.links.downcast(link)?;
        let result = call(concrete, interface);
        self.process_link(link);
        Some(result)
    }

    /// Processes one frame from a link's device.
    pub fn receive(&mut self, now: Instant, link: LinkId, frame: &[u8]) {
        self.now = now;
        if !self.receive_impaired(link, frame) {
            self.receive_frame(link, frame);
        }
    }

    /// Processes a frame that has passed the link's impairment, if it has one.
    pub(super) fn receive_frame(&mut self, link: LinkId, frame: &[u8]) {
        let scratch = &mut Vec::new();
        let packet = self.layers.links.receive(self.now, link, frame, scratch);
        self.process_link(link);
        // If this link is a DOSBox server that is bridged to an Ethernet, the bridge decides where
        // its clients' packets go.
        match (&packet, self.layers.links.joined_by(link)) {
            (Some(packet), Some(ethernet)) => self.bridge_from_client(ethernet, packet),
            (Some(packet), None) => self.receive_packet(self.now, link, packet),
            (None, _) => {}
        }
    }

    /// Passes the frames in a link's transmit queue to `write`, until `write` returns `false`. The
    /// refused frame is kept for the next call. A full queue blocks the sockets that send on the
    /// link.
    ///
    /// Returns whether any frame has left the queue. On a link with impairments (faults added for
    /// testing), a frame can leave without being written, because it is delayed or dropped.
    pub fn transmit(&mut self, link: LinkId, write: impl FnMut(&[u8]) -> bool) -> bool {
        let made_room = self.transmit_frames(link, write);
        self.process_link(link);
        made_room
    }

    pub(super) fn poll_links(&mut self, now: Instant) {
        let mut link = LOOPBACK;
        while let Some(next) = self.layers.links.after(link) {
            link = next;
            self.layers.links.poll(now, link);
            self.process_link(link);
        }
    }

    /// Updates routing if the link went up or down, updates any bridge that it is part of, and
    /// wakes blocked senders if its queue has room. This must be called after every call into a
    /// link.
    pub(super) fn process_link(&mut self, link: LinkId) {
        if std::mem::take(&mut self.layers.links[link].has_changed) {
            (self.layers.ipx).link_changed(self.now, &mut self.layers.links, link);
        }
        self.layers.links.update_bridge(link);
        let interface = &self.layers.links[link];
        if !interface.is_full(TrafficClass::Tcp) {
            self.tcp.link_has_room(link);
        }
        if !interface.is_full(TrafficClass::Spx) {
            self.spx.scheduler.link_has_room(link);
        }
    }

    /// A link's settings, including any network number and node address that it has learned.
    pub fn link(&self, link: LinkId) -> &LinkConfig {
        &self.layers.links[link].config
    }

    /// Whether a link is up. IPX runs only on links that are up.
    pub fn is_link_up(&self, link: LinkId) -> bool {
        self.layers.links[link].is_up()
    }

    /// The largest IPX packet that can be broadcast on a link. On Ethernet, it depends on the
    /// framings that the link's stations are thought to use.
    pub fn link_mtu(&self, link: LinkId) -> usize {
        self.layers.links.mtu(link, Node::BROADCAST)
    }

    /// The status that is specific to a link's kind.
    pub fn link_report(&self, link: LinkId) -> Report {
        let mut report = self.layers.links.report(link);
        if let Some(impaired) = self.impaired.get(&link) {
            let drops = (self.layers.links[link].drops).counters(CounterSet::Impairment);
            report
                .counters
                .extend(impaired.counters.named().chain(drops));
        }
        report
    }

    /// The stations that have sent IPX on a link, in no particular order.
    pub fn stations(&self, link: LinkId) -> impl Iterator<Item = (Node, Station)> {
        self.layers.links[link].stations.iter()
    }

    /// The counters that every link has, by MIB name.
    pub fn link_counters(&self, link: LinkId) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        let interface = &self.layers.links[link];
        (interface.counters.named()).chain(interface.drops.counters(CounterSet::Link))
    }

    /// Dequeues a link's next log message.
    pub fn next_notice(&mut self, link: LinkId) -> Option<Notice> {
        self.layers.links[link].notices.pop_front()
    }

    /// Starts or stops capturing frames on all links, for [`next_captured`](Self::next_captured).
    pub fn capture(&mut self, on: bool) {
        self.layers.links.set_capturing(on);
    }

    /// Dequeues a link's next captured packet, in the form of an Ethernet frame.
    pub fn next_captured(&mut self, link: LinkId) -> Option<(Record, &[u8])> {
        self.layers.links[link].capture.pop()
    }

    /// Dequeues the next captured drop that belongs to no link, such as a reassembly timeout.
    pub fn next_dropped(&mut self) -> Option<(Record, &[u8])> {
        self.layers.links.capture.pop()
    }

    /// Records a packet that the stack's caller has dropped between the stack and a program.
    pub fn discard(&mut self, direction: Direction, reason: DropReason, what: Discarded) {
        self.layers.links.discard(direction, reason, what);
    }

    /// Records a packet that the stack's caller has dropped between the stack and a link's device.
    pub fn discard_on(
        &mut self,
        link: LinkId,
        direction: Direction,
        reason: DropReason,
        what: Discarded,
    ) {
        self.layers.links[link].discard(direction, reason, what);
    }
}
