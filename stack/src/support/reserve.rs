//! Keeps one peer from filling a table or a queue that all peers share.
//!
//! Any peer may use the first three quarters of the capacity. The last quarter is the *reserve*,
//! which is only for peers that hold no more than a sixteenth of the capacity.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

/// The most senders that can use a queue's reserve at one time.
const MAX_SENDERS: usize = 64;

/// The total capacity that leaves `unreserved` outside the reserve. The reserve is a quarter of
/// that total, and so a third of `unreserved`.
pub(crate) const fn with_reserve(unreserved: usize) -> usize {
    unreserved + unreserved / 3
}

/// Whether a peer may add to a table or queue. `used` is how much of the `capacity` all peers hold
/// together. `held` returns this peer's part, and is called only if the reserve is needed.
pub(crate) fn has_room(capacity: usize, used: usize, held: impl FnOnce() -> usize) -> bool {
    !needs_reserve(capacity, used) || (used < capacity && may_use_reserve(capacity, held()))
}

/// Whether a peer that holds this much of the `capacity` may use the reserve.
pub fn may_use_reserve(capacity: usize, held: usize) -> bool {
    held <= capacity / 16
}

/// Whether only the reserve is left, when all peers together hold `used` of the `capacity`.
pub fn needs_reserve(capacity: usize, used: usize) -> bool {
    used >= capacity - capacity / 4
}

/// How many entries of a table each peer holds.
pub struct PeerCounts<Peer>(BTreeMap<Peer, usize>);

impl<Peer> Default for PeerCounts<Peer> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<Peer: Ord> PeerCounts<Peer> {
    /// The number of entries that `peer` holds.
    pub fn get(&self, peer: Peer) -> usize {
        self.0.get(&peer).copied().unwrap_or(0)
    }

    /// Counts a new entry of `peer`.
    pub fn add(&mut self, peer: Peer) {
        *self.0.entry(peer).or_default() += 1;
    }

    /// Counts an entry that `peer` no longer holds.
    pub fn remove(&mut self, peer: Peer) {
        if let Entry::Occupied(mut count) = self.0.entry(peer) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// Admits packets to a queue. It counts what each sender has added since the queue last had room
/// outside its reserve. So it keeps no per-sender state while the queue is not congested.
pub(crate) struct QueueReserve<Sender> {
    /// The bytes of the reserve that each sender has used.
    taken: BTreeMap<Sender, usize>,
}

impl<Sender: Ord> QueueReserve<Sender> {
    pub fn new() -> Self {
        Self {
            taken: BTreeMap::new(),
        }
    }

    /// Whether `sender` may add `len` bytes to a queue that holds `used` of its `capacity` bytes.
    /// If so, they are counted as added.
    pub fn admit(&mut self, capacity: usize, used: usize, sender: Sender, len: usize) -> bool {
        if !needs_reserve(capacity, used) {
            if !self.taken.is_empty() {
                self.taken.clear();
            }
            return true;
        }
        if self.taken.len() == MAX_SENDERS && !self.taken.contains_key(&sender) {
            return false;
        }
        let taken = self.taken.entry(sender).or_default();
        let is_admitted = has_room(capacity, used, || *taken);
        if is_admitted {
            *taken += len;
        }
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of a capacity of 1,024, three quarters are 768, and a sixteenth is 64.
    #[test]
    fn the_last_quarter_is_for_peers_that_hold_little() {
        assert!(has_room(1024, 767, || 767) && !has_room(1024, 768, || 65));
        assert!(has_room(1024, 1023, || 64) && !has_room(1024, 1024, || 0));
        for unreserved in 1..100 {
            let capacity = with_reserve(unreserved);
            assert!(
                !needs_reserve(capacity, unreserved - 1) && needs_reserve(capacity, unreserved)
            );
        }
    }

    /// In a queue of 1,600 bytes, the reserve starts at 1,200. A sender is refused once it has
    /// taken more than 100 bytes of the reserve.
    #[test]
    fn a_sender_gets_its_part_of_the_reserve_again_once_the_queue_has_drained() {
        let mut reserve = QueueReserve::new();
        assert!(reserve.admit(1600, 1200, 'a', 101) && !reserve.admit(1600, 1301, 'a', 1));
        assert!(reserve.admit(1600, 1301, 'b', 1));
        assert!(reserve.admit(1600, 1199, 'b', 1) && reserve.admit(1600, 1200, 'a', 1));
    }

    #[test]
    fn a_flood_of_forged_senders_is_tracked_only_up_to_max_senders() {
        let mut reserve = QueueReserve::new();
        let admitted = (0..1000).filter(|&sender| reserve.admit(1600, 1200, sender, 1));
        assert_eq!(admitted.count(), MAX_SENDERS);
    }
}
