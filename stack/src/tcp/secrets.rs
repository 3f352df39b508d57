//! Numbers that an attacker off the path must not be able to guess.

use std::hash::BuildHasher;

use super::seq::Seq;
use crate::endpoint::Flow;
use crate::support::random::Key;
use crate::{Instant, Random};

pub struct Secrets {
    flows: Key,
    pub cookies: Key,
}

/// Where one connection's sequence numbers and timestamps start.
#[derive(Clone, Copy)]
pub struct Origin {
    pub iss: Seq,
    pub timestamp_offset: u32,
}

impl Secrets {
    pub fn new(random: &mut Random) -> Self {
        Self {
            flows: random.key(),
            cookies: random.key(),
        }
    }

    /// RFC 9293 §3.4.1: a keyed hash of the flow, plus a clock that ticks every 4 µs. Successive
    /// connections on one flow move forward, and one flow tells nothing of another.
    pub fn origin(&self, now: Instant, flow: Flow) -> Origin {
        let hash = self.flows.hash_one(flow);
        Origin {
            iss: Seq::initial((hash as u32).wrapping_add((now.as_micros() / 4) as u32)),
            timestamp_offset: (hash >> 32) as u32,
        }
    }
}
