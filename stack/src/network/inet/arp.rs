//! ARP (RFC 826): which station on an Ethernet has an IPv4 address.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use hashlink::LruCache;
use ipxaddress::Node;

use super::arp_queue::{ArpQueue, PendingDatagram, RETRY, Timeout};
use super::routes::{Delivery, Route, is_martian};
use crate::counters;
use crate::link::{Interface, Links, Payload};
use crate::network::LinkId;
use crate::support::random::Key;
use crate::wire::arp::{LEN, Message, Operation};
use crate::{Instant, Random};

/// How many neighbours are remembered. The one unused for longest goes first.
const MAX_NEIGHBOURS: usize = 4096;

/// RFC 1122 §2.3.2.1: how long a neighbour's word holds, since an address can move.
const LIFETIME: Duration = Duration::from_secs(60);

/// From this age a neighbour in use is asked again, so that its traffic never has to wait.
const REFRESH: Duration = Duration::from_secs(50);

counters! {
    /// What ARP has done.
    Counters {
        in_requests => "arpInRequests",
        in_replies => "arpInReplies",
        /// Malformed, or from an address that no other station can have.
        in_errors => "arpInErrors",
        out_requests => "arpOutRequests",
        out_replies => "arpOutReplies",
        /// Addresses that nobody answered for.
        failures => "arpFailures",
        /// Datagrams dropped for room while they waited for an answer.
        discards => "arpUnresolvedDiscards",
    }
}

struct Neighbour {
    mac: Node,
    refresh: Instant,
    expires: Instant,
}

pub(super) struct Arp {
    neighbours: LruCache<Ipv4Addr, Neighbour, Key>,
    queue: ArpQueue,
    counters: Counters,
}

impl Arp {
    pub fn new(random: &mut Random) -> Self {
        Self {
            neighbours: LruCache::with_hasher(MAX_NEIGHBOURS, random.key()),
            queue: ArpQueue::new(random.key()),
            counters: Counters::default(),
        }
    }

    /// The station that has `address`, if that is known.
    pub fn resolve(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        address: Ipv4Addr,
    ) -> Option<Node> {
        let neighbour = (self.neighbours.get_mut(&address)).filter(|it| now < it.expires)?;
        let mac = neighbour.mac;
        if neighbour.refresh <= now {
            neighbour.refresh = now + RETRY;
            self.send(interface, Operation::Request, mac, address);
        }
        Some(mac)
    }

    /// Keeps a datagram until its neighbour is found.
    pub fn enqueue(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        pending: PendingDatagram,
    ) {
        let address = pending.header.destination;
        if self.queue.enqueue(now, link, pending) {
            self.send(
                &mut links[link],
                Operation::Request,
                Node::BROADCAST,
                address,
            );
        }
    }

    /// Takes in a message. Returns its sender's station, and the datagrams that waited for it.
    pub fn receive(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        packet: &[u8],
    ) -> Option<(Node, VecDeque<PendingDatagram>)> {
        // RFC 5227 §2.5: a host that checks whether an address is free asks from 0.0.0.0.
        let is_valid = |message: &Message| {
            message.sender_mac.is_unicast()
                && (message.sender.is_unspecified() || !is_martian(links, message.sender))
        };
        let Some(message) = Message::parse(packet).ok().filter(is_valid) else {
            self.counters.in_errors += 1;
            return None;
        };
        let (sender, mac) = (message.sender, message.sender_mac);
        let is_for_us = links[link].config.ipv4?.addr() == message.target;
        match message.operation {
            Operation::Request => self.counters.in_requests += 1,
            Operation::Reply => self.counters.in_replies += 1,
        }
        if is_for_us && message.operation == Operation::Request {
            self.send(&mut links[link], Operation::Reply, mac, sender);
        }

        // A station speaks only for addresses that we would look for on its link.
        Route::to(links, sender)
            .filter(|route| route.link == link && route.delivery == Delivery::Neighbour)?;
        let pending = self.queue.take(sender);
        // Talk between others updates an entry, but makes none that we have no use for.
        if is_for_us || !pending.is_empty() || self.neighbours.contains_key(&sender) {
            let neighbour = Neighbour {
                mac,
                refresh: now + REFRESH,
                expires: now + LIFETIME,
            };
            self.neighbours.insert(sender, neighbour);
        }
        Some((mac, pending))
    }

    /// Repeats the requests that are due, and hands each datagram that is given up to `lost`.
    pub fn poll(
        &mut self,
        now: Instant,
        links: &mut Links,
        mut lost: impl FnMut(&PendingDatagram),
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
                    pending.iter().for_each(&mut lost);
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.queue.deadline()
    }

    /// A message that finds the link's queue full is lost, and the request will be repeated.
    fn send(
        &mut self,
        interface: &mut Interface,
        operation: Operation,
        to: Node,
        target: Ipv4Addr,
    ) {
        let Some(own) = interface.config.ipv4.filter(|_| !interface.is_full()) else {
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
        message.emit(interface.send(Payload::Arp, to, LEN));
    }

    pub fn counters(&self) -> Counters {
        Counters {
            discards: self.queue.discards,
            ..self.counters
        }
    }
}
