//! Queues datagrams while ARP resolves their destination (RFC 1122 §2.3.2.2).
//!
//! A new datagram is never refused. An address that exceeds its own limit loses its oldest
//! datagrams. If the whole queue is full, it evicts the address whose latest request is the oldest,
//! with all its datagrams. A real neighbour replies within a round trip, so its address normally
//! leaves before it can become the oldest. A flood of traffic for absent addresses therefore
//! normally evicts only those addresses.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use hashlink::LinkedHashMap;

use crate::Instant;
use crate::drops::DropReason;
use crate::link::{Direction, Discarded, Links};
use crate::network::LinkId;
use crate::support::random::Key;
use crate::wire::ipv4::Header;

/// RFC 1122 §2.3.2.1: at most one request a second for each address.
pub(super) const RETRY: Duration = Duration::from_secs(1);

/// Resolution fails after this many unanswered requests.
const MAX_REQUESTS: u8 = 3;

/// The most addresses that can be awaiting a reply at once.
const MAX_ADDRESSES: usize = 4096;

/// The memory limit for one address. Three datagrams of the maximum size fit.
const ADDRESS_LIMIT: usize = 256 << 10;

/// The memory limit for all addresses together.
const TOTAL_LIMIT: usize = 4 << 20;

pub(super) struct PendingDatagram {
    pub header: Header,
    pub data: Vec<u8>,
}

impl PendingDatagram {
    pub fn discard(&self, links: &mut Links, reason: DropReason) {
        let what = Discarded::between_hosts(self.header.source, self.header.destination);
        links.discard(Direction::Out, reason, what);
    }

    /// The bytes that the datagram counts against the memory limits.
    fn memory(&self) -> usize {
        size_of::<Self>() + self.data.len()
    }
}

/// An address that is being resolved, and the datagrams that wait for it.
struct Resolution {
    link: LinkId,
    /// How many ARP requests have been sent.
    requests: u8,
    retry_at: Instant,
    pending: VecDeque<PendingDatagram>,
    memory_used: usize,
}

/// What to do about an ARP request that has timed out.
pub(super) enum Timeout {
    Retry(LinkId, Ipv4Addr),
    GiveUp(VecDeque<PendingDatagram>),
}

pub(super) struct ArpQueue {
    /// The entries are in deadline order, because every timeout has the same length, and an entry
    /// moves to the back when its request is repeated.
    resolutions: LinkedHashMap<Ipv4Addr, Resolution, Key>,
    memory_used: usize,
}

impl ArpQueue {
    pub fn new(key: Key) -> Self {
        Self {
            resolutions: LinkedHashMap::with_hasher(key),
            memory_used: 0,
        }
    }

    /// Queues a datagram. Returns `true` if it is the first for its address, in which case the
    /// caller must send a request.
    pub fn enqueue(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        pending: PendingDatagram,
    ) -> bool {
        let address = pending.header.destination;
        let is_first = !self.resolutions.contains_key(&address);
        if is_first {
            let resolution = Resolution {
                link,
                requests: 1,
                retry_at: now + RETRY,
                pending: VecDeque::new(),
                memory_used: 0,
            };
            self.resolutions.insert(address, resolution);
        }
        let resolution = &mut self.resolutions[&address];
        resolution.memory_used += pending.memory();
        self.memory_used += pending.memory();
        resolution.pending.push_back(pending);
        while resolution.memory_used > ADDRESS_LIMIT
            && let Some(oldest) = resolution.pending.pop_front()
        {
            resolution.memory_used -= oldest.memory();
            self.memory_used -= oldest.memory();
            oldest.discard(links, DropReason::ArpQueueFull);
        }
        while (self.resolutions.len() > MAX_ADDRESSES || self.memory_used > TOTAL_LIMIT)
            && let Some(&oldest) = self.resolutions.keys().next()
        {
            for datagram in self.take(oldest) {
                datagram.discard(links, DropReason::ArpQueueFull);
            }
        }
        is_first
    }

    /// Ends the resolution of `address`, and returns the datagrams that were waiting for it.
    pub fn take(&mut self, address: Ipv4Addr) -> VecDeque<PendingDatagram> {
        let Some(resolution) = self.resolutions.remove(&address) else {
            return VecDeque::new();
        };
        self.memory_used -= resolution.memory_used;
        resolution.pending
    }

    /// Takes the next request that has timed out, and either restarts its timer or ends its
    /// resolution.
    pub fn next_timeout(&mut self, now: Instant) -> Option<Timeout> {
        let (&address, _) = self
            .resolutions
            .front()
            .filter(|(_, it)| it.retry_at <= now)?;
        let resolution = self.resolutions.to_back(&address)?;
        if resolution.requests == MAX_REQUESTS {
            return Some(Timeout::GiveUp(self.take(address)));
        }
        resolution.requests += 1;
        resolution.retry_at = now + RETRY;
        Some(Timeout::Retry(resolution.link, address))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.resolutions
            .front()
            .map(|(_, resolution)| resolution.retry_at)
    }
}
