//! A switched Ethernet that delays, drops, reorders, duplicates and corrupts frames.
//!
//! Each station's *line*, its cable to the switch, is a [`DelayQueue`]. The daemon uses the same
//! code to add faults to its links. This file adds the switch, and the faults that only the
//! simulator has: bursts of loss and outages.

use std::ops::Range;
use std::time::Duration;

use ipxstack::Instant;
use ipxstack::address::Node;
use ipxstack::link::impairment::{DelayQueue, Impairment, PushOutcome};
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
    /// The size of the transmit queue, as the time needed to send its contents. A full queue makes
    /// the station wait. With [`Faults::tail_drop`], it drops the frame instead.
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
    /// The frames on their way from this station.
    sent: DelayQueue,
    /// The frames left in the current burst of losses, counting the latest one.
    burst_left: usize,
}

pub struct Medium<'a> {
    line: &'a Line,
    faults: &'a Faults,
    rng: Rng,
    stations: Vec<Station>,
}

impl<'a> Medium<'a> {
    pub fn new(line: &'a Line, faults: &'a Faults, rng: Rng) -> Self {
        Self {
            line,
            faults,
            rng,
            stations: Vec::new(),
        }
    }

    pub fn attach(&mut self, address: Node) {
        self.stations.push(Station {
            address,
            sent: DelayQueue::default(),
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
        let backlog = self.stations[from].sent.backlog(now);
        if backlog > self.line.queue && !(faulty && self.faults.tail_drop) {
            // Round up to the clock's resolution of one microsecond, or the retry would come too
            // early.
            return Err(now + (backlog - self.line.queue + Duration::from_nanos(999)));
        }
        let mut impairment = self.impairment(faulty);
        let receiver = self.receiver_of(frame);
        // A frame that is lost here still occupies the line, so it goes through the queue too.
        if receiver.is_none_or(|to| faulty && self.loses(now, from, to)) {
            impairment.loss = 1.0;
        }
        let mut frame = frame.to_vec();
        frame::strip_options(&mut frame, self.line.stripped);
        let outcome = (self.stations[from].sent).push(
            now,
            &impairment,
            self.rng.fork(),
            &frame,
            |frame, random| frame::corrupt(frame, &mut random.fork().into()),
        );
        Ok(match outcome {
            PushOutcome::QueueFull => "queue full",
            PushOutcome::Lost if receiver.is_none() => "no such station",
            PushOutcome::Lost => "lost",
            PushOutcome::Queued { is_corrupted, .. } if is_corrupted => "corrupted",
            PushOutcome::Queued { is_reordered, .. } if is_reordered => "late",
            PushOutcome::Queued { is_duplicated, .. } if is_duplicated => "duplicated",
            PushOutcome::Queued { .. } => "",
        })
    }

    /// Removes the next frame that has arrived by `now`, and returns it with its receiver's index.
    pub fn receive(&mut self, now: Instant) -> Option<(usize, Vec<u8>)> {
        let (_, from) = self.next_frame().filter(|&(at, _)| at <= now)?;
        let sent = &mut self.stations[from].sent;
        let frame = sent.arrived(now)?.to_vec();
        sent.pop();
        Some((self.receiver_of(&frame)?, frame))
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        Some(self.next_frame()?.0)
    }

    /// When the next frame can be read, and the index of its sender.
    fn next_frame(&self) -> Option<(Instant, usize)> {
        let senders = self.stations.iter().zip(0..);
        let arrivals = senders.filter_map(|(it, index)| Some((it.sent.next_arrival()?, index)));
        let (arrival, from) = arrivals.min()?;
        let batch = (self.line.batch.as_micros() as u64).max(1);
        let micros = arrival.as_micros().next_multiple_of(batch);
        Some((Instant::ZERO + Duration::from_micros(micros), from))
    }

    fn receiver_of(&self, frame: &[u8]) -> Option<usize> {
        let (header, _) = ethernet::Header::parse(frame).ok()?;
        (self.stations.iter()).position(|station| station.address == header.destination)
    }

    /// The settings of the line, with the faults if `faulty` is set.
    fn impairment(&self, faulty: bool) -> Impairment {
        let chance = |probability| if faulty { probability } else { 0.0 };
        Impairment {
            loss: chance(self.faults.loss),
            duplicate: chance(self.faults.duplication),
            reorder: chance(self.faults.reordering),
            corrupt: chance(self.faults.corruption),
            delay: self.line.delay,
            jitter: Duration::ZERO,
            rate: Some(self.line.bits_per_second),
            queue: Some(self.line.queue),
            max_extra_delay: Some(self.faults.max_extra_delay),
        }
    }

    /// Whether a frame falls in a burst of losses or in an outage.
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
        *burst_left > 0 || self.faults.outages.iter().any(cuts)
    }
}
