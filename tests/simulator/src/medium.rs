//! A switched Ethernet that delays, drops, reorders, duplicates and corrupts frames.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use ipxstack::Instant;
use ipxstack::address::Node;
use ipxstack::wire::ethernet;

use crate::frame::{self, StrippedOptions};
use crate::random::Rng;

/// The properties of every station's line to the switch. Unlike [`Faults`], they last for the whole
/// run.
#[derive(Debug, Clone)]
pub struct Line {
    /// The transmission rate.
    pub bits_per_second: u64,
    /// The propagation delay.
    pub delay: Duration,
    /// The size of the transmit queue, as the time needed to send its contents. When it is full,
    /// the station must wait, or the frame is dropped if [`Faults::tail_drop`] is set.
    pub queue: Duration,
    /// Arrival times are rounded up to a multiple of this, to model a node that reads in batches.
    pub batch: Duration,
    /// The TCP options that are removed from each SYN.
    pub stripped: StrippedOptions,
}

/// The faults of the network. Each `f64` is a probability per frame.
#[derive(Debug, Clone, Default)]
pub struct Faults {
    /// The time at which all faults end.
    pub until: Duration,
    /// A frame is lost.
    pub loss: f64,
    /// A burst of up to 20 consecutive frames from one station is lost.
    pub bursts: f64,
    /// A frame is delayed, so that later frames can overtake it.
    pub reordering: f64,
    /// A delayed copy of a frame arrives too.
    pub duplication: f64,
    /// The longest extra delay of a reordered frame or a duplicate.
    pub max_extra_delay: Duration,
    /// A frame is corrupted.
    pub corruption: f64,
    /// A full queue drops frames, instead of making the station wait.
    pub tail_drop: bool,
    /// Periods in which a station is cut off.
    pub outages: Vec<Outage>,
}

/// A period in which a station is cut off, in one direction or both.
#[derive(Debug, Clone)]
pub struct Outage {
    /// The station's index.
    pub station: usize,
    /// The start and end of the outage.
    pub during: Range<Duration>,
    /// Frames from the station are lost.
    pub drops_sent: bool,
    /// Frames to the station are lost.
    pub drops_received: bool,
}

struct Station {
    address: Node,
    /// When the station's line will have sent every queued frame.
    busy_until: Instant,
    /// The frames left in the current burst of losses, counting the latest one.
    burst_left: usize,
}

pub struct Medium<'a> {
    line: &'a Line,
    faults: &'a Faults,
    rng: Rng,
    stations: Vec<Station>,
    /// The receiver's index and the frame, keyed by arrival time and then by order of sending.
    in_transit: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    enqueued: u64,
}

impl<'a> Medium<'a> {
    pub fn new(line: &'a Line, faults: &'a Faults, rng: Rng) -> Self {
        Self {
            line,
            faults,
            rng,
            stations: Vec::new(),
            in_transit: BTreeMap::new(),
            enqueued: 0,
        }
    }

    pub fn attach(&mut self, address: Node) {
        self.stations.push(Station {
            address,
            busy_until: Instant::ZERO,
            burst_left: 0,
        });
    }

    /// Accepts a frame, and returns a word for the trace that says what happened to it. If the
    /// transmit queue is full, returns the time at which to retry.
    pub fn send(
        &mut self,
        now: Instant,
        from: usize,
        frame: &[u8],
    ) -> Result<&'static str, Instant> {
        let faulty = now - Instant::ZERO < self.faults.until;
        let station = &mut self.stations[from];
        let backlog = station.busy_until - now;
        if backlog > self.line.queue {
            return match faulty && self.faults.tail_drop {
                true => Ok("queue full"),
                false => Err(now + (backlog - self.line.queue)),
            };
        }
        let micros = (frame.len() as u64 * 8_000_000).div_ceil(self.line.bits_per_second);
        station.busy_until = now + backlog + Duration::from_micros(micros);
        let arrival = station.busy_until + self.line.delay;

        let destination = ethernet::Header::parse(frame).map(|(header, _)| header.destination);
        let Some(to) = self
            .stations
            .iter()
            .position(|to| Ok(to.address) == destination)
        else {
            return Ok("no such station");
        };
        let mut frame = frame.to_vec();
        frame::strip_options(&mut frame, self.line.stripped);
        if !faulty {
            self.enqueue(arrival, to, frame);
            return Ok("");
        }
        Ok(match self.loses(now, from, to) {
            true => "lost",
            false => self.impair(arrival, to, frame),
        })
    }

    /// Removes the next frame that has arrived by `now`, and returns it with its receiver's index.
    pub fn receive(&mut self, now: Instant) -> Option<(usize, Vec<u8>)> {
        let first = self.in_transit.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.in_transit.keys().next().map(|&(at, _)| at)
    }

    fn loses(&mut self, now: Instant, from: usize, to: usize) -> bool {
        let burst_left = &mut self.stations[from].burst_left;
        *burst_left = match self.rng.chance(self.faults.bursts) {
            true => self.rng.within(2..=20),
            false => burst_left.saturating_sub(1),
        };
        let cuts = |outage: &Outage| {
            outage.during.contains(&(now - Instant::ZERO))
                && ((outage.drops_sent && outage.station == from)
                    || (outage.drops_received && outage.station == to))
        };
        *burst_left > 0 || self.faults.outages.iter().any(cuts) || self.rng.chance(self.faults.loss)
    }

    /// Queues a frame, perhaps duplicated, delayed or corrupted. Returns a word for the trace.
    fn impair(&mut self, mut arrival: Instant, to: usize, mut frame: Vec<u8>) -> &'static str {
        let (faults, mut fate) = (self.faults, "");
        if self.rng.chance(faults.duplication) {
            let again = arrival + self.rng.up_to(faults.max_extra_delay);
            self.enqueue(again, to, frame.clone());
            fate = "duplicated";
        }
        if self.rng.chance(faults.reordering) {
            arrival += self.rng.up_to(faults.max_extra_delay);
            fate = "late";
        }
        if self.rng.chance(faults.corruption) {
            frame::corrupt(&mut frame, &mut self.rng);
            fate = "corrupted";
        }
        self.enqueue(arrival, to, frame);
        fate
    }

    fn enqueue(&mut self, arrival: Instant, to: usize, frame: Vec<u8>) {
        let batch = (self.line.batch.as_micros() as u64).max(1);
        let micros = arrival.as_micros().next_multiple_of(batch);
        self.enqueued += 1;
        let key = (Instant::ZERO + Duration::from_micros(micros), self.enqueued);
        self.in_transit.insert(key, (to, frame));
    }
}
