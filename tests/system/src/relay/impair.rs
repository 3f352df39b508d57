//! One direction of a bad link. The kernel's netem is not on every machine, and takes no seed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// How many packets the link holds. More are lost.
const CAPACITY: usize = 10_000;

/// What a link does to the packets in each direction. The default does nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Impairment {
    /// Decides which packets are struck.
    pub seed: u64,
    /// The share that is lost.
    pub loss: f64,
    /// The share that takes twice the delay, so that later ones overtake it.
    pub reordering: f64,
    /// The share that arrives twice.
    pub duplication: f64,
    /// How long a packet takes.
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

/// What became of the packets in one direction.
#[derive(Debug, Clone, Copy, Default)]
pub struct LinkStats {
    /// All that were sent.
    pub packets: u64,
    /// The length of the longest, as an IPv4 packet.
    pub longest: usize,
    /// Those that were lost.
    pub lost: u64,
    /// Those that arrived after a later one.
    pub reordered: u64,
    /// Those that arrived twice.
    pub duplicated: u64,
}

pub(super) struct DelayQueue {
    impairment: Impairment,
    random: fastrand::Rng,
    /// By time of arrival, then by the packet's number and which copy of it this is.
    in_flight: BTreeMap<(Instant, u64, bool), Vec<u8>>,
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

    pub fn arrived(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.next_arrival().filter(|&arrival| arrival <= now)?;
        let ((_, number, is_copy), packet) = self.in_flight.pop_first()?;
        self.stats.reordered += u64::from(number < self.latest_delivered && !is_copy);
        self.latest_delivered = self.latest_delivered.max(number);
        Some(packet)
    }
}
