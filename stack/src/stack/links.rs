//! The front door's calls on links.

use super::Stack;
use crate::Instant;
use crate::link::{
    Counters, Direction, Interface, LOOPBACK, Link, LinkConfig, Notice, Packet, Report,
};
use crate::network::LinkId;
use crate::support::queue::PacketQueue;
use crate::wire::ipx::MIN_MTU;

/// A call with the id of a link that has been removed panics.
impl Stack {
    /// Adds a link that is up from the start. Unless it is Ethernet, its frames are bare packets.
    pub fn add_link(&mut self, config: LinkConfig) -> LinkId {
        let id = self.layers.links.add(config);
        self.process_link(id);
        id
    }

    /// Adds a link of any other kind. It is down until it calls [`Interface::come_up`].
    pub fn attach(&mut self, config: LinkConfig, link: impl Link) -> LinkId {
        self.layers.links.attach(config, Box::new(link))
    }

    /// Takes a link away, with its routes. Connections stay, in case another link leads their way.
    pub fn remove_link(&mut self, link: LinkId) {
        self.set_link_up(link, false);
        self.layers.links.remove(link);
        self.link_has_room(link);
    }

    /// Says that a link's device has gone, or is back.
    pub fn set_link_up(&mut self, link: LinkId, is_up: bool) {
        let interface = &mut self.layers.links[link];
        match is_up {
            true => interface.come_up(interface.config.address()),
            false => interface.go_down(),
        }
        self.process_link(link);
    }

    /// Gives a link its device's MTU, and the lower one that it may have been told to keep to.
    pub fn set_link_mtu(&mut self, link: LinkId, device_mtu: usize, given: Option<usize>) {
        let config = &mut self.layers.links[link].config;
        config.device_mtu = device_mtu;
        config.mtu = device_mtu
            .min(given.unwrap_or(usize::MAX))
            .clamp(MIN_MTU, u16::MAX.into());
    }

    /// Makes the node's own senders wait while a link's queue holds `bytes` or more. RIP, SAP,
    /// echoes and forwarded packets do not wait.
    pub fn limit_senders(&mut self, link: LinkId, bytes: usize) {
        self.layers.links[link].config.queue_limit = bytes;
        self.process_link(link);
    }

    /// Calls a link's own methods, for what is neither bytes nor time: that its device has
    /// connected, say. Returns `None` if there is no such link of type `L`.
    pub fn with_link<L: Link, T>(
        &mut self,
        now: Instant,
        link: LinkId,
        call: impl FnOnce(&mut L, &mut Interface) -> T,
    ) -> Option<T> {
        self.now = now;
        let (own, interface) = self.layers.links.downcast(link)?;
        let result = call(own, interface);
        self.process_link(link);
        Some(result)
    }

    /// Takes in what a link's device has read: one frame, or any piece of a byte stream.
    pub fn receive(&mut self, now: Instant, link: LinkId, bytes: &[u8]) {
        self.now = now;
        self.layers.links.receive(now, link, bytes);
        self.process_link(link);
    }

    /// Hands a link's frames to `write` until it returns `false`. That frame is offered again next
    /// time, and a full queue holds back the sockets that send on the link.
    pub fn transmit(&mut self, link: LinkId, write: impl FnMut(&[u8]) -> bool) {
        self.layers.links.transmit(self.now, link, write);
        self.process_link(link);
    }

    pub(super) fn poll_links(&mut self, now: Instant) {
        let mut link = LOOPBACK;
        while let Some(next) = self.layers.links.after(link) {
            link = next;
            self.layers.links.poll(now, link);
            self.process_link(link);
        }
    }

    /// Acts on whatever a link has just done to its interface.
    fn process_link(&mut self, link: LinkId) {
        if std::mem::take(&mut self.layers.links[link].has_changed) {
            (self.layers.ipx).link_changed(self.now, &mut self.layers.links, link);
        }
        let inbox = &mut self.layers.links[link].inbox;
        if !inbox.is_empty() {
            let mut inbox = std::mem::replace(inbox, PacketQueue::new(0));
            while let Some(((payload, neighbour, broadcast), bytes)) = inbox.pop() {
                let packet = Packet {
                    payload,
                    neighbour,
                    broadcast,
                    bytes,
                };
                self.receive_packet(self.now, link, &packet);
            }
            self.layers.links[link].inbox = inbox;
        }
        if !self.layers.links[link].is_full() {
            self.link_has_room(link);
        }
    }

    /// A link's settings, with the numbers that it has learned.
    pub fn link(&self, link: LinkId) -> &LinkConfig {
        &self.layers.links[link].config
    }

    /// Whether IPX runs on a link.
    pub fn is_link_up(&self, link: LinkId) -> bool {
        self.layers.links[link].is_up()
    }

    /// The largest packet that every station on a link can be sent.
    pub fn link_mtu(&self, link: LinkId) -> usize {
        self.layers.links.mtu(link, ipxaddress::Node::BROADCAST)
    }

    /// What a link says of itself.
    pub fn link_report(&self, link: LinkId) -> Report {
        self.layers.links.report(link)
    }

    /// What a link has carried.
    pub fn link_counters(&self, link: LinkId) -> &Counters {
        &self.layers.links[link].counters
    }

    /// The next thing that a link has for the log.
    pub fn next_notice(&mut self, link: LinkId) -> Option<Notice> {
        self.layers.links[link].notices.pop_front()
    }

    /// Starts or stops keeping copies for [`next_captured`](Self::next_captured).
    pub fn capture(&mut self, on: bool) {
        self.layers.links.set_capturing(on);
    }

    /// The next thing that a link has carried, as an Ethernet frame.
    pub fn next_captured(&mut self, link: LinkId) -> Option<(Direction, &[u8])> {
        self.layers.links[link].capture.pop()
    }
}
