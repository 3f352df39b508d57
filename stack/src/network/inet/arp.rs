//! ARP (RFC 826): which station on an Ethernet has an IPv4 address.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use hashlink::LruCache;
use ipxaddress::Node;

use super::routes::{Delivery, Route, is_martian};
use super::unresolved::{Held, Overdue, RETRY, Unresolved};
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
    station: Node,
    refresh: Instant,
    expires: Instant,
}

pub(super) struct Arp {
    neighbours: LruCache<Ipv4Addr, Neighbour, Key>,
    unresolved: Unresolved,
    counters: Counters,
}

impl Arp {
    pub fn new(random: &mut Random) -> Self {
        Self {
            neighbours: LruCache::with_hasher(MAX_NEIGHBOURS, random.key()),
            unresolved: Unresolved::new(random.key()),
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
        let station = neighbour.station;
        if neighbour.refresh <= now {
            neighbour.refresh = now + RETRY;
            self.send(interface, Operation::Request, station, address);
        }
        Some(station)
    }

    /// Keeps a datagram until its neighbour is found.
    pub fn hold(&mut self, now: Instant, links: &mut Links, link: LinkId, held: Held) {
        let address = held.header.destination;
        if self.unresolved.hold(now, link, held) {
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
    ) -> Option<(Node, VecDeque<Held>)> {
        // RFC 5227 §2.5: a host that checks whether an address is free asks from 0.0.0.0.
        let is_sound = |message: &Message| {
            message.sender_station.is_unicast()
                && (message.sender.is_unspecified() || !is_martian(links, message.sender))
        };
        let Some(message) = Message::parse(packet).ok().filter(is_sound) else {
            self.counters.in_errors += 1;
            return None;
        };
        let (sender, station) = (message.sender, message.sender_station);
        let is_for_us = links[link].config.ipv4?.addr() == message.target;
        match message.operation {
            Operation::Request => self.counters.in_requests += 1,
            Operation::Reply => self.counters.in_replies += 1,
        }
        if is_for_us && message.operation == Operation::Request {
            self.send(&mut links[link], Operation::Reply, station, sender);
        }

        // A station speaks only for addresses that we would look for on its link.
        Route::to(links, sender)
            .filter(|route| route.link == link && route.delivery == Delivery::Neighbour)?;
        let held = self.unresolved.take(sender);
        // Talk between others updates an entry, but makes none that we have no use for.
        if is_for_us || !held.is_empty() || self.neighbours.contains_key(&sender) {
            let neighbour = Neighbour {
                station,
                refresh: now + REFRESH,
                expires: now + LIFETIME,
            };
            self.neighbours.insert(sender, neighbour);
        }
        Some((station, held))
    }

    /// Repeats the requests that are due, and hands each datagram that is given up to `lost`.
    pub fn poll(&mut self, now: Instant, links: &mut Links, mut lost: impl FnMut(&Held)) {
        while let Some(overdue) = self.unresolved.next_overdue(now) {
            match overdue {
                Overdue::AskAgain(link, address) => {
                    if let Some(interface) = links.get_mut(link) {
                        self.send(interface, Operation::Request, Node::BROADCAST, address);
                    }
                }
                Overdue::GiveUp(held) => {
                    self.counters.failures += 1;
                    held.iter().for_each(&mut lost);
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.unresolved.deadline()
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
        let (counter, target_station) = match operation {
            Operation::Request => (&mut self.counters.out_requests, Node::default()),
            Operation::Reply => (&mut self.counters.out_replies, to),
        };
        *counter += 1;
        let message = Message {
            operation,
            sender_station: interface.config.node,
            sender: own.addr(),
            target_station,
            target,
        };
        message.emit(interface.send(Payload::Arp, to, LEN));
    }

    pub fn counters(&self) -> Counters {
        Counters {
            discards: self.unresolved.discards,
            ..self.counters
        }
    }
}
