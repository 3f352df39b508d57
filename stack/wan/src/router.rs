//! This router's identity in IPXWAN, and the allocation of network numbers to its links.
//!
//! IPXWAN is the handshake by which two routers start a WAN link (RFC 1362). It makes one of them
//! the *master*, which chooses the link's network number.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ipxaddress::NetworkNumber;

use crate::PortError;
use ipxstack::Stack;
use ipxstack::wire::rip::DEFAULT_ROUTE;

/// Whether `network` is a valid number for a link (neither 0 nor one of the two highest numbers),
/// and the stack has no route to a network with that number. The default route does not count.
pub(super) fn is_free(stack: &Stack, network: NetworkNumber) -> bool {
    (1..DEFAULT_ROUTE.0).contains(&network.0) && !stack.has_route(network)
}

/// Records the network numbers that a node's wide-area links use. All WAN attachments (ports) of a
/// node share one record, through clones of this handle.
#[derive(Debug, Clone, Default)]
pub struct NetworkAllocator(Arc<Mutex<Allocations>>);

#[derive(Debug, Default)]
struct Allocations {
    /// The numbers of links that are up or being negotiated, whichever end chose them.
    in_use: BTreeSet<NetworkNumber>,
    /// Where the next search of `Router::pool` starts.
    next: u32,
}

/// This router's identity in IPXWAN, and its pool of network numbers.
#[derive(Debug, Clone)]
pub struct Router {
    /// The primary network number, which is the number of the router's internal network. It
    /// identifies the router, as a loopback address does in IP. On each link, the router with the
    /// higher number is the master.
    pub primary: NetworkNumber,
    /// The name that is sent to peers.
    pub name: String,
    /// The network numbers that this router assigns to links when it is the master.
    pub pool: Option<RangeInclusive<NetworkNumber>>,
    /// The record of the numbers in use.
    pub allocator: NetworkAllocator,
}

impl Router {
    /// Allocates a number from the pool, for a link on which this router is the master. `peer` is
    /// the other router's primary network number.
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

    /// Reserves `network` for a link. Returns false if the number is invalid or already reserved,
    /// or belongs to a known network, or is the primary number of this router or of the other one
    /// (`peer`).
    pub(super) fn reserve(
        &self,
        stack: &Stack,
        network: NetworkNumber,
        peer: NetworkNumber,
    ) -> bool {
        is_free(stack, network)
            && ![self.primary, peer].contains(&network)
            && self.allocations().in_use.insert(network)
    }

    /// Frees a number. If its link never came up, the peer may have refused the number because it
    /// is in use elsewhere. So the next search of the pool starts just after it, and tries it last.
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
