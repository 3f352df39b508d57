//! Random payloads, and the digests that verify them.

use sha2::{Digest as _, Sha256};

pub type Digest = [u8; 32];

pub fn digest(data: &[u8]) -> Digest {
    Sha256::digest(data).into()
}

pub fn random_bytes(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}
