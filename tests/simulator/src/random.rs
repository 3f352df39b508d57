//! A seeded random number generator for the simulator's choices.

use std::ops::RangeInclusive;
use std::time::Duration;

use ipxstack::Random;

pub struct Rng(Random);

impl From<Random> for Rng {
    fn from(random: Random) -> Self {
        Self(random)
    }
}

impl Rng {
    /// Each `purpose` gets an independent stream of numbers, so that drawing more from one stream
    /// does not change the others. 0 is the scenario, 1 the medium, and 2 onwards are the nodes.
    pub fn new(seed: u64, purpose: u8) -> Self {
        Self(Random::new(key(seed, purpose)))
    }

    /// An independent generator, for choosing the faults, such as loss and delay, that hit one
    /// frame.
    pub fn fork(&mut self) -> Random {
        self.0.fork()
    }

    pub fn within(&mut self, range: RangeInclusive<usize>) -> usize {
        let count = (range.end() - range.start()) as u64 + 1;
        range.start() + (self.0.next_u64() % count) as usize
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.0.fraction() < probability
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.within(0..=choices.len() - 1)]
    }

    pub fn up_to(&mut self, max: Duration) -> Duration {
        Duration::from_micros(self.within(0..=max.as_micros() as usize) as u64)
    }
}

/// The generator's key for a seed and a purpose. See [`Rng::new`].
pub fn key(seed: u64, purpose: u8) -> [u8; 16] {
    (u128::from(purpose) << 64 | u128::from(seed)).to_le_bytes()
}
