//! Loss, reordering, duplication and delay for one direction of a link.
//!
//! The kernel's netem would do the same, but not every machine has it, and it takes no seed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// The most packets in flight. Further packets are dropped.
const CAPACITY: usize = 10_000;

/// The faults of a link, which apply in each direction. The default is a perfect link.
#[derive(Debug, Clone, Copy, Default)]
pub struct Impairment {
    /// Seeds the choice of the affected packets.
    pub seed: u64,
    /// The fraction of packets that are lost.
    pub loss: f64,
    /// The fraction of packets that take twice the delay, so that later ones overtake them.
    pub reordering: f64,
    /// The fraction of packets that arrive twice.
    pub duplication: f64,
    /// The one-way delay.
    pub delay: Duration,
}

impl Impairment {
    /// 3% loss, 2% reordering and 1% duplication.
    pub fn harsh(seed: u64, delay: Duration) -> Self {
        Self {
            seed,
            loss: 0.03,
            reordering: 0.02,
            duplication: 0.01,
            delay,
        }
    }
}

/// Statistics for one direction of a link.
#[derive(Debug, Clone, Copy, Default)]
pub struct LinkStats {
    /// The number of packets sent, including those that were then lost.
    pub packets: u64,
    /// The length of the longest packet. A `Relay` measures each packet as IPv4, without the
    /// translation to IPX.
    pub longest: usize,
    /// The number of packets that were lost.
    pub lost: u64,
    /// The number of packets that arrived after a later one.
    pub reordered: u64,
    /// The number of packets that arrived twice.
    pub duplicated: u64,
}

/// The packets in flight in one direction.
pub(super) struct DelayQueue {
    impairment: Impairment,
    random: fastrand::Rng,
    /// Keyed by arrival time, then by packet number, then by whether this is the duplicate.
    in_flight: BTreeMap<(Instant, u64, bool), Vec<u8>>,
    /// The highest packet number that has been delivered.
    latest_delivered: u64,
    pub stats: LinkStats,
}

impl DelayQueue {
    pub fn new(impairment: Impairment, random: fastrand::Rng) -> Self {
        Self {
            impairment,
            random,
            in_flight: BTreeMap::new(),
            latest_delivered: 0,
            stats: LinkStats::default(),
        }
    }

    pub fn send(&mut self, now: Instant, packet: Vec<u8>) {
        self.stats.packets += 1;
        self.stats.longest = self.stats.longest.max(packet.len());
        let link = self.impairment;
        let [lost, late, twice] =
            [link.loss, link.reordering, link.duplication].map(|share| self.random.f64() < share);
        if lost || self.in_flight.len() >= CAPACITY {
            self.stats.lost += 1;
            return;
        }
        let (arrival, number) = (now + link.delay * (1 + u32::from(late)), self.stats.packets);
        if twice {
            self.stats.duplicated += 1;
            self.in_flight
                .insert((arrival, number, true), packet.clone());
        }
        self.in_flight.insert((arrival, number, false), packet);
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.keys().next().map(|&(arrival, ..)| arrival)
    }

    /// Removes and returns the next packet whose arrival time has come.
    pub fn arrived(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.next_arrival().filter(|&arrival| arrival <= now)?;
        let ((_, number, is_copy), packet) = self.in_flight.pop_first()?;
        self.stats.reordered += u64::from(number < self.latest_delivered && !is_copy);
        self.latest_delivered = self.latest_delivered.max(number);
        Some(packet)
    }
}
