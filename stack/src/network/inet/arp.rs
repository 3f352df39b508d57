//! ARP (RFC 826): the cache of IPv4 neighbours' MAC addresses, and the requests that fill it.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use hashlink::LruCache;
use ipxaddress::Node;

use super::arp_queue::{ArpQueue, PendingDatagram, RETRY, Timeout};
use super::routes::{Delivery, Route, is_martian};
use crate::counters;
use crate::drops::DropReason;
use crate::link::{Interface, Links, Payload, TrafficClass};
use crate::network::LinkId;
use crate::support::random::Key;
use crate::wire::arp::{LEN, Message, Operation};
use crate::{Instant, Random};

/// The size of the cache. The least recently used entry is evicted first.
const MAX_NEIGHBOURS: usize = 4096;

/// How long a cache entry is valid. Entries must expire, because an address can move to another
/// station (RFC 1122 §2.3.2.1).
const LIFETIME: Duration = Duration::from_secs(60);

/// An entry that is used at this age or later is refreshed in advance, so that active traffic never
/// waits for ARP.
const REFRESH: Duration = Duration::from_secs(50);

counters! {
    /// ARP's counters.
    Counters {
        in_requests => "arpInRequests",
        in_replies => "arpInReplies",
        out_requests => "arpOutRequests",
        out_replies => "arpOutReplies",
        /// Addresses whose requests all went unanswered.
        failures => "arpFailures",
    }
}

struct CacheEntry {
    mac: Node,
    refresh_at: Instant,
    expires: Instant,
}

pub(super) struct Arp {
    neighbours: LruCache<Ipv4Addr, CacheEntry, Key>,
    queue: ArpQueue,
    pub counters: Counters,
}

impl Arp {
    pub fn new(random: &mut Random) -> Self {
        Self {
            neighbours: LruCache::with_hasher(MAX_NEIGHBOURS, random.key()),
            queue: ArpQueue::new(random.key()),
            counters: Counters::default(),
        }
    }

    /// Looks up the MAC address of `address` in the cache, and sends a unicast request if the entry
    /// is due for refresh. If there is no valid entry, this returns `None`, and leaves the request
    /// to [`Self::enqueue`].
    pub fn resolve(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        address: Ipv4Addr,
    ) -> Option<Node> {
        let neighbour = (self.neighbours.get_mut(&address)).filter(|it| now < it.expires)?;
        let mac = neighbour.mac;
        if neighbour.refresh_at <= now {
            neighbour.refresh_at = now + RETRY;
            self.send(interface, Operation::Request, mac, address);
        }
        Some(mac)
    }

    /// Queues a datagram until its destination is resolved, and sends the first request if needed.
    pub fn enqueue(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        pending: PendingDatagram,
    ) {
        let address = pending.header.destination;
        if self.queue.enqueue(now, links, link, pending) {
            self.send(
                &mut links[link],
                Operation::Request,
                Node::BROADCAST,
                address,
            );
        }
    }

    /// Processes an ARP message. Returns the sender's MAC address, and the datagrams that were
    /// waiting for it.
    pub fn receive(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        packet: &[u8],
    ) -> Result<(Node, VecDeque<PendingDatagram>), DropReason> {
        let message =
            Message::parse(packet).map_err(|problem| DropReason::ArpMalformed { problem })?;
        let (sender, mac) = (message.sender, message.sender_mac);
        // Allow the sender 0.0.0.0, which a host uses to probe whether an address is free (RFC 5227
        // §2.5).
        if !mac.is_unicast() || (!sender.is_unspecified() && is_martian(links, sender)) {
            return Err(DropReason::ArpBadSender {
                mac,
                address: sender,
            });
        }
        let is_for_us = (links[link].config.ipv4).is_some_and(|own| own.addr() == message.target);
        match message.operation {
            Operation::Request => self.counters.in_requests += 1,
            Operation::Reply => self.counters.in_replies += 1,
        }
        if is_for_us && message.operation == Operation::Request {
            self.send(&mut links[link], Operation::Reply, mac, sender);
        }

        // Learn an address only from the link that we would route it to.
        let is_neighbour =
            |route: Route| route.link == link && route.delivery == Delivery::Neighbour;
        if !Route::to(links, sender).is_some_and(is_neighbour) {
            return Ok((mac, VecDeque::new()));
        }
        let pending = self.queue.take(sender);
        // A message for another host updates the sender's entry if there is one. It creates an
        // entry only if datagrams are waiting for the sender's address.
        if is_for_us || !pending.is_empty() || self.neighbours.contains_key(&sender) {
            let neighbour = CacheEntry {
                mac,
                refresh_at: now + REFRESH,
                expires: now + LIFETIME,
            };
            self.neighbours.insert(sender, neighbour);
        }
        Ok((mac, pending))
    }

    /// Retransmits the requests that are due. Calls `on_failure` for each datagram whose resolution
    /// has failed.
    pub fn poll(
        &mut self,
        now: Instant,
        links: &mut Links,
        mut on_failure: impl FnMut(&PendingDatagram),
    ) {
        while let Some(timeout) = self.queue.next_timeout(now) {
            match timeout {
                Timeout::Retry(link, address) => {
                    if let Some(interface) = links.get_mut(link) {
                        self.send(interface, Operation::Request, Node::BROADCAST, address);
                    }
                }
                Timeout::GiveUp(pending) => {
                    self.counters.failures += 1;
                    for datagram in &pending {
                        datagram.discard(links, DropReason::ArpUnanswered);
                        on_failure(datagram);
                    }
                }
            }
        }
    }

    /// The time at which the next request times out.
    pub fn deadline(&self) -> Option<Instant> {
        self.queue.deadline()
    }

    /// Sends a message about the IP address `target` to the MAC address `to`, unless the link's
    /// queue is full. Dropping the message is safe, because requests are retried.
    fn send(
        &mut self,
        interface: &mut Interface,
        operation: Operation,
        to: Node,
        target: Ipv4Addr,
    ) {
        let Some(own) = interface
            .config
            .ipv4
            .filter(|_| !interface.is_full(TrafficClass::Arp))
        else {
            return;
        };
        let (counter, target_mac) = match operation {
            Operation::Request => (&mut self.counters.out_requests, Node::default()),
            Operation::Reply => (&mut self.counters.out_replies, to),
        };
        *counter += 1;
        let message = Message {
            operation,
            sender_mac: interface.config.node,
            sender: own.addr(),
            target_mac,
            target,
        };
        message.emit(interface.send(TrafficClass::Arp, Payload::Arp, to, LEN));
    }
}
