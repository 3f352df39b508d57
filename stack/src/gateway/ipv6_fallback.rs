//! Lets IPX peers reach a server that listens only on IPv6, in a gateway's kernel (the Linux IP
//! stack behind its TUN device). The kernel sees each peer as a *stand-in*, an IPv4 or IPv6 address
//! that represents it.
//!
//! An IPX packet does not say which IP version its server uses, and the gateway cannot see the
//! kernel's sockets. So a peer's first packet is delivered over IPv4, and again over IPv6 if the
//! kernel refuses it. Once the server answers, the *flow* (the entry in the gateway's translation
//! table) keeps the IP version of that answer.
//!
//! This file has UDP's part. TCP's is [`Gateways::offer_again`](super::Gateways::offer_again).
//!
//! The kernel refuses a datagram with an ICMP error, but limits these errors to roughly one a
//! second for each peer. So the gateway takes one error to mean that the kernel also refuses the
//! datagrams for the same port that arrive shortly before and after it. The recent datagrams are
//! delivered again over IPv6, and those that follow are delivered in both versions for a while.
//!
//! The IPv4 copy is always delivered, in case an IPv4 server has started meanwhile. The gateway
//! cannot hold it back until the IPv6 copy is refused, because a kernel without IPv6 silently
//! ignores the IPv6 copy.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipxaddress::IpxAddress;

use super::Gateway;
use crate::Instant;
use crate::support::queue::PacketQueue;
use crate::wire::udp::Datagram;

/// An ICMP error applies to the datagrams up to this long before and after it. This exceeds Linux's
/// `icmp_ratelimit`, so steady traffic causes the next error before the last one expires.
const ERROR_LIFETIME: Duration = Duration::from_secs(2);

/// The size in bytes of the queue of recent datagrams. When it is full, the oldest are evicted.
const RECENT_LIMIT: usize = 128 << 10;

/// The most ports that get datagrams in both versions at once. A further port evicts the oldest.
const MAX_CLOSED_PORTS: usize = 64;

/// What is kept with a recent datagram's data.
#[derive(Clone, Copy)]
struct Recent {
    at: Instant,
    from: Ipv6Addr,
    source_port: u16,
    destination_port: u16,
}

/// One gateway's state for UDP servers that may listen only on IPv6.
pub(super) struct UdpFallback {
    /// The datagrams without a flow that were delivered only over IPv4.
    recent: PacketQueue<Recent>,
    /// The ports that the kernel has reported closed in IPv4, and when.
    closed_ports: Vec<(u16, Instant)>,
}

impl UdpFallback {
    pub fn new() -> Self {
        Self {
            recent: PacketQueue::new(RECENT_LIMIT),
            closed_ports: Vec::new(),
        }
    }

    fn is_closed(&self, now: Instant, port: u16) -> bool {
        (self.closed_ports.iter()).any(|&(closed, at)| closed == port && now - at < ERROR_LIFETIME)
    }

    /// Stores a datagram, so that it can be delivered again over IPv6 if the kernel refuses it.
    fn keep(&mut self, recent: Recent, data: &[u8]) {
        while self.recent.is_full() {
            self.recent.pop();
        }
        self.recent.push(recent, data.len()).copy_from_slice(data);
    }
}

impl Gateway {
    /// The IPv6 stand-in of `peer`: the first 48 bits of the kernel's own IPv6 address on the TUN
    /// device, and then the 80 bits of the IPX address.
    pub fn ipv6_stand_in(&self, peer: IpxAddress) -> Ipv6Addr {
        let (mut octets, peer) = (self.config.ipv6.octets(), peer.octets());
        octets[size_of::<Ipv6Addr>() - peer.len()..].copy_from_slice(&peer);
        octets.into()
    }

    /// Queues a datagram that has no flow (no entry in the translation table). `from` is the IPv4
    /// stand-in of `peer`. Returns whether the IPv4 copy was queued.
    pub fn write_new_datagram(
        &mut self,
        now: Instant,
        (from, peer): (Ipv4Addr, IpxAddress),
        datagram: &Datagram,
    ) -> bool {
        let recent = Recent {
            at: now,
            from: self.ipv6_stand_in(peer),
            source_port: datagram.source_port,
            destination_port: datagram.destination_port,
        };
        match self.udp_fallback.is_closed(now, recent.destination_port) {
            true => _ = self.write_udp(recent.from.into(), datagram),
            false => self.udp_fallback.keep(recent, datagram.data),
        }
        self.write_udp(from.into(), datagram)
    }

    /// Handles an ICMP "port unreachable" that the kernel sent to `stand_in`. It shows that no
    /// socket has `port` in the IP version of `stand_in`.
    pub fn on_port_closed(&mut self, now: Instant, stand_in: IpAddr, port: u16) {
        let closed_ports = &mut self.udp_fallback.closed_ports;
        closed_ports.retain(|&(closed, _)| closed != port);
        // IPv6 is tried only after IPv4 was refused, so an error over IPv6 means that the port is
        // closed in both versions. Stop sending two copies, because a dual-stack server that starts
        // now would get both.
        if stand_in.is_ipv6() {
            return;
        }
        if closed_ports.len() == MAX_CLOSED_PORTS {
            closed_ports.remove(0);
        }
        closed_ports.push((port, now));

        // Repeat this port's recent datagrams over IPv6, and keep those for other ports.
        let empty = PacketQueue::new(RECENT_LIMIT);
        let mut queue = std::mem::replace(&mut self.udp_fallback.recent, empty);
        while let Some((recent, data)) = queue.pop() {
            let datagram = Datagram {
                source_port: recent.source_port,
                destination_port: recent.destination_port,
                data,
            };
            match now - recent.at < ERROR_LIFETIME {
                true if recent.destination_port == port => {
                    self.write_udp(recent.from.into(), &datagram);
                }
                true => self.udp_fallback.keep(recent, data),
                false => {}
            }
        }
    }
}
