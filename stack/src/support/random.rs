//! Everything unpredictable, derived from one seed.

use std::collections::HashMap;
use std::hash::BuildHasher;

use siphasher::sip::SipHasher13;

/// A stream of numbers that only the holder of the seed can predict: SipHash over a counter.
#[derive(Clone)]
pub struct Random {
    key: Key,
    counter: u64,
}

impl Random {
    /// The stream for `seed`. Outside tests, take the seed from the operating system.
    pub fn new(seed: [u8; 16]) -> Self {
        Self {
            key: Key(SipHasher13::new_with_key(&seed)),
            counter: 0,
        }
    }

    /// The next number.
    pub fn next_u64(&mut self) -> u64 {
        self.counter += 1;
        self.key.hash_one(self.counter)
    }

    /// An independent stream, so that one protocol's draws do not shift another's.
    pub fn fork(&mut self) -> Self {
        Self {
            key: self.key(),
            counter: 0,
        }
    }

    pub(crate) fn key(&mut self) -> Key {
        Key(SipHasher13::new_with_keys(self.next_u64(), self.next_u64()))
    }

    pub(crate) fn map<K, V>(&mut self) -> KeyedMap<K, V> {
        HashMap::with_hasher(self.key())
    }
}

/// A secret for keyed hashes.
#[derive(Clone)]
pub(crate) struct Key(SipHasher13);

impl BuildHasher for Key {
    type Hasher = SipHasher13;

    fn build_hasher(&self) -> SipHasher13 {
        self.0
    }
}

/// A map whose collisions a peer cannot choose, and whose order the seed replays.
pub(crate) type KeyedMap<K, V> = HashMap<K, V, Key>;
