//! This router's identity, and the network numbers of its links.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ipxaddress::NetworkNumber;

use crate::PortError;
use ipxstack::Stack;
use ipxstack::wire::rip::DEFAULT_ROUTE;

/// Which network numbers a node's wide-area links have. All its ports hold clones of one.
#[derive(Debug, Clone, Default)]
pub struct NetworkAllocator(Arc<Mutex<Allocations>>);

#[derive(Debug, Default)]
struct Allocations {
    /// Those of links that are up or coming up, whoever chose them.
    in_use: BTreeSet<NetworkNumber>,
    /// Where the search of the pool starts.
    next: u32,
}

/// Who this router is, to IPXWAN.
#[derive(Debug, Clone)]
pub struct Router {
    /// Its internal network. Of two routers, the one with the higher number is the master.
    pub primary: NetworkNumber,
    /// Its name.
    pub name: String,
    /// The network numbers that it may give to links.
    pub pool: Option<RangeInclusive<NetworkNumber>>,
    /// Those that are taken.
    pub allocator: NetworkAllocator,
}

impl Router {
    /// As master, takes a number from the pool.
    pub(super) fn allocate(
        &self,
        stack: &Stack,
        peer: NetworkNumber,
    ) -> Result<NetworkNumber, PortError> {
        let pool = self.pool.as_ref().ok_or(PortError::NoPool)?;
        let (first, last, next) = (pool.start().0, pool.end().0, self.allocations().next);
        let start = if (first..=last).contains(&next) {
            next
        } else {
            first
        };
        let mut numbers = (start..=last).chain(first..start).map(NetworkNumber);
        (numbers.find(|&network| self.reserve(stack, network, peer))).ok_or(PortError::PoolEmpty)
    }

    /// Takes a number, unless a known network has it.
    pub(super) fn reserve(
        &self,
        stack: &Stack,
        network: NetworkNumber,
        peer: NetworkNumber,
    ) -> bool {
        (1..DEFAULT_ROUTE.0).contains(&network.0)
            && ![self.primary, peer].contains(&network)
            && !stack.has_route(network)
            && self.allocations().in_use.insert(network)
    }

    /// A number that did not lead to a link may be in use at the other end, so it is tried last.
    pub(super) fn release(&self, network: NetworkNumber, link_came_up: bool) {
        let mut allocations = self.allocations();
        allocations.in_use.remove(&network);
        if !link_came_up {
            allocations.next = network.0.wrapping_add(1);
        }
    }

    fn allocations(&self) -> MutexGuard<'_, Allocations> {
        (self.allocator.0.lock()).unwrap_or_else(PoisonError::into_inner)
    }
}
