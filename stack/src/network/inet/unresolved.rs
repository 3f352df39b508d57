//! Datagrams that wait for ARP to find their neighbour (RFC 1122 §2.3.2.2).
//!
//! Room is made by dropping the oldest, never by refusing the newest. A real neighbour answers in
//! a round trip, so a flood from absent addresses pushes out only its own entries.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use hashlink::LinkedHashMap;

use crate::Instant;
use crate::network::LinkId;
use crate::support::random::Key;
use crate::wire::ipv4::Header;

/// RFC 1122 §2.3.2.1: at most one request a second for each address.
pub(super) const RETRY: Duration = Duration::from_secs(1);

/// How many requests go unanswered before the neighbour counts as absent.
const REQUESTS: u8 = 3;

const MAX_ADDRESSES: usize = 4096;

/// The memory for one address: three of the largest datagrams.
const ADDRESS_LIMIT: usize = 256 << 10;

/// The memory for all of them.
const TOTAL_LIMIT: usize = 4 << 20;

pub(super) struct Held {
    pub header: Header,
    pub data: Vec<u8>,
}

impl Held {
    fn charge(&self) -> usize {
        size_of::<Self>() + self.data.len()
    }
}

struct Search {
    link: LinkId,
    requests: u8,
    retry: Instant,
    held: VecDeque<Held>,
    charged: usize,
}

/// What is to be done about an address whose request went unanswered.
pub(super) enum Overdue {
    AskAgain(LinkId, Ipv4Addr),
    GiveUp(VecDeque<Held>),
}

pub(super) struct Unresolved {
    /// In the order of their deadlines, since every wait is equally long.
    searches: LinkedHashMap<Ipv4Addr, Search, Key>,
    charged: usize,
    /// Datagrams dropped for room.
    pub discards: u64,
}

impl Unresolved {
    pub fn new(key: Key) -> Self {
        Self {
            searches: LinkedHashMap::with_hasher(key),
            charged: 0,
            discards: 0,
        }
    }

    /// Keeps a datagram. Returns whether it is the first for its address, which must be asked for.
    pub fn hold(&mut self, now: Instant, link: LinkId, held: Held) -> bool {
        let address = held.header.destination;
        let is_first = !self.searches.contains_key(&address);
        if is_first {
            let search = Search {
                link,
                requests: 1,
                retry: now + RETRY,
                held: VecDeque::new(),
                charged: 0,
            };
            self.searches.insert(address, search);
        }
        let search = &mut self.searches[&address];
        search.charged += held.charge();
        self.charged += held.charge();
        search.held.push_back(held);
        while search.charged > ADDRESS_LIMIT
            && let Some(oldest) = search.held.pop_front()
        {
            search.charged -= oldest.charge();
            self.charged -= oldest.charge();
            self.discards += 1;
        }
        while (self.searches.len() > MAX_ADDRESSES || self.charged > TOTAL_LIMIT)
            && let Some(&oldest) = self.searches.keys().next()
        {
            self.discards += self.take(oldest).len() as u64;
        }
        is_first
    }

    /// Ends the search for `address`, and returns what waited for it.
    pub fn take(&mut self, address: Ipv4Addr) -> VecDeque<Held> {
        let Some(search) = self.searches.remove(&address) else {
            return VecDeque::new();
        };
        self.charged -= search.charged;
        search.held
    }

    pub fn next_overdue(&mut self, now: Instant) -> Option<Overdue> {
        let (&address, _) = self.searches.front().filter(|(_, it)| it.retry <= now)?;
        let search = self.searches.to_back(&address)?;
        if search.requests == REQUESTS {
            return Some(Overdue::GiveUp(self.take(address)));
        }
        search.requests += 1;
        search.retry = now + RETRY;
        Some(Overdue::AskAgain(search.link, address))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.searches.front().map(|(_, search)| search.retry)
    }
}
