//! Random numbers and hash keys, all derived from one seed.

use std::collections::HashMap;
use std::hash::BuildHasher;

use siphasher::sip::SipHasher13;

/// A random number generator that is unpredictable without its seed: SipHash over a counter.
#[derive(Clone)]
pub struct Random {
    key: Key,
    counter: u64,
}

impl Random {
    /// Creates a generator. Outside tests, take the seed from the operating system.
    pub fn new(seed: [u8; 16]) -> Self {
        Self {
            key: Key(SipHasher13::new_with_key(&seed)),
            counter: 0,
        }
    }

    /// The next random number.
    pub fn next_u64(&mut self) -> u64 {
        self.counter += 1;
        self.key.hash_one(self.counter)
    }

    /// A random number that is at least 0 and less than 1.
    pub fn fraction(&mut self) -> f64 {
        let bits = f64::MANTISSA_DIGITS;
        (self.next_u64() >> (64 - bits)) as f64 / (1u64 << bits) as f64
    }

    /// Creates an independent generator. Each protocol has its own, so that drawing a number in one
    /// protocol does not change the numbers that another gets.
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

/// A secret SipHash key.
#[derive(Clone)]
pub(crate) struct Key(SipHasher13);

impl BuildHasher for Key {
    type Hasher = SipHasher13;

    fn build_hasher(&self) -> SipHasher13 {
        self.0
    }
}

/// A hash map with a secret key, so that a peer cannot cause collisions. Unlike a default
/// `HashMap`, it iterates in the same order in every run with the same seed.
pub(crate) type KeyedMap<K, V> = HashMap<K, V, Key>;
