//! The node's secret keys, and the initial sequence numbers that are derived from them.
//!
//! An off-path attacker who could guess these numbers could inject segments (RFC 6528).

use std::hash::BuildHasher;

use crate::endpoint::Flow;
use crate::support::random::Key;
use crate::tcp::seq::Seq;
use crate::{Instant, Random};

pub struct Secrets {
    flow_key: Key,
    cookie_key: Key,
}

/// Where one connection's sequence numbers and timestamps start.
#[derive(Clone, Copy)]
pub struct InitialNumbers {
    /// ISS: the sequence number of our SYN.
    pub iss: Seq,
    pub timestamp_offset: u32,
}

impl Secrets {
    pub fn new(random: &mut Random) -> Self {
        Self {
            flow_key: random.key(),
            cookie_key: random.key(),
        }
    }

    /// The key for SYN cookies.
    pub fn cookie_key(&self) -> &Key {
        &self.cookie_key
    }

    /// RFC 9293 §3.4.1: the ISS is a keyed hash of the flow (the addresses and ports), plus a clock
    /// that ticks every 4 µs. So each new connection on a flow starts higher, and one flow's ISS
    /// reveals nothing about another's.
    pub fn initial_numbers(&self, now: Instant, flow: Flow) -> InitialNumbers {
        let hash = self.flow_key.hash_one(flow);
        InitialNumbers {
            iss: Seq::initial((hash as u32).wrapping_add((now.as_micros() / 4) as u32)),
            timestamp_offset: (hash >> 32) as u32,
        }
    }
}
