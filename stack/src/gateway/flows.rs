//! One gateway's translation table, like that of a NAT. It keeps its flows in order of expiry.
//!
//! The gateway has two sides: the *kernel*, which is the Linux IP stack behind its TUN device, and
//! the IPX network with its *peers*.

use std::net::{IpAddr, Ipv4Addr};

use hashlink::LinkedHashMap;
use ipxaddress::Host;

use super::tracker::{Stage, Tracker};
use crate::network::Path;
use crate::support::random::Key;
use crate::support::reserve::PeerCounts;
use crate::wire::{Protocol, tcp};
use crate::{Instant, Random};

/// Identifies a flow on one side of the gateway. A flow is a TCP connection, or all the UDP traffic
/// between one local port and one host.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FlowKey<A> {
    pub protocol: Protocol,
    /// The local port.
    pub port: u16,
    pub peer: A,
    /// Always zero for UDP, where a reply may come from any port, as in TFTP.
    pub peer_port: u16,
}

/// A flow as the kernel sees it: the kernel's port, and the peer's stand-in (the IP address that
/// represents it).
pub(super) type KernelKey = FlowKey<IpAddr>;

/// A flow as it appears on IPX: the node's port, and the peer's IPX address.
pub(super) type IpxKey = FlowKey<Host>;

impl<A> FlowKey<A> {
    pub fn new(protocol: Protocol, port: u16, peer: A, peer_port: u16) -> Self {
        let peer_port = match protocol {
            Protocol::Tcp => peer_port,
            Protocol::Udp => 0,
        };
        Self {
            protocol,
            port,
            peer,
            peer_port,
        }
    }
}

/// A peer's SYN. It is kept so that, if the kernel refuses it, it can be offered again to the same
/// kernel over IPv6 (the server may listen only there), or to another gateway.
#[derive(Clone)]
pub(super) struct Offer {
    pub syn: tcp::Header,
    /// The peer's IPv4 stand-in, which is the SYN's source in the first attempt at each gateway.
    pub ipv4: Ipv4Addr,
    pub attempt: Attempt,
}

/// The IP version in which an [`Offer`] was last delivered to one gateway's kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Attempt {
    Ipv4,
    Ipv6,
    /// The SYN was offered over IPv6, and the wait for an answer has timed out once. The daemon may
    /// have been too busy to read the answer, so the gateway waits for a second timeout before it
    /// tries the next gateway, or resets the peer.
    Ipv6Overdue,
}

/// One entry of the translation table.
pub(super) struct FlowEntry {
    pub ipx_key: IpxKey,
    /// The IPX addresses that the flow started with.
    pub path: Path,
    pub tracker: Tracker,
    /// The peer's SYN, until the kernel answers it.
    pub offer: Option<Box<Offer>>,
    pub last_used: Instant,
}

impl FlowEntry {
    /// The flow's state, which selects its list in [`Flows`] and its idle timeout.
    pub fn stage(&self) -> Stage {
        let is_over_ipv6 = self
            .offer
            .as_ref()
            .is_some_and(|offer| offer.attempt != Attempt::Ipv4);
        match (self.ipx_key.protocol, self.tracker.stage()) {
            (Protocol::Tcp, Stage::Opening) if is_over_ipv6 => Stage::OfferedOverIpv6,
            (Protocol::Tcp, stage) => stage,
            (Protocol::Udp, _) => Stage::Datagrams,
        }
    }
}

pub(super) struct Flows {
    /// One list for each [`Stage`], with the least recently used flow first. The flows in a list
    /// have the same timeout, so the first one expires first.
    lists: [LinkedHashMap<KernelKey, FlowEntry, Key>; Stage::ALL.len()],
    /// The number of flows that each peer has.
    by_peer: PeerCounts<Host>,
}

impl Flows {
    pub fn new(random: &mut Random) -> Self {
        Self {
            lists: Stage::ALL.map(|_| LinkedHashMap::with_hasher(random.key())),
            by_peer: PeerCounts::default(),
        }
    }

    /// The number of flows to or from `peer`.
    pub fn held_by(&self, peer: Host) -> usize {
        self.by_peer.get(peer)
    }

    pub fn len(&self) -> usize {
        self.lists.iter().map(LinkedHashMap::len).sum()
    }

    pub fn get(&self, key: &KernelKey) -> Option<&FlowEntry> {
        self.lists.iter().find_map(|list| list.get(key))
    }

    /// Adds a flow whose key is not in the table.
    pub fn insert(&mut self, key: KernelKey, flow: FlowEntry) {
        self.by_peer.add(flow.path.remote);
        self.lists[flow.stage() as usize].insert(key, flow);
    }

    pub fn remove(&mut self, key: &KernelKey) -> Option<FlowEntry> {
        let flow = self.lists.iter_mut().find_map(|list| list.remove(key))?;
        self.by_peer.remove(flow.path.remote);
        Some(flow)
    }

    /// Marks a flow as just used, and applies `change` to it. If its stage changes, it moves to
    /// that stage's list.
    pub fn touch(&mut self, now: Instant, key: &KernelKey, change: impl FnOnce(&mut FlowEntry)) {
        let Some(flow) = self.lists.iter_mut().find_map(|list| list.to_back(key)) else {
            return;
        };
        let before = flow.stage();
        flow.last_used = now;
        change(flow);
        if flow.stage() != before
            && let Some(flow) = self.remove(key)
        {
            self.insert(*key, flow);
        }
    }

    /// The flows in one stage.
    pub fn in_stage(&self, stage: Stage) -> impl Iterator<Item = (&KernelKey, &FlowEntry)> {
        self.lists[stage as usize].iter()
    }

    /// The least recently used flow in one stage.
    pub fn oldest(&self, stage: Stage) -> Option<(KernelKey, &FlowEntry)> {
        let (key, flow) = self.lists[stage as usize].front()?;
        Some((*key, flow))
    }
}
