//! The event loop. It advances simulated time from one event to the next, and drives each node as
//! the daemon would.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use ipxstack::Instant;
use ipxstack::wire::ethernet;

use crate::checks::{self, Violation};
use crate::frame;
use crate::medium::Medium;
use crate::node::{Node, mac_address};
use crate::programs::{Datagrams, Programs, Streams};
use crate::random::Rng;
use crate::scenario::Scenario;

/// Within this time after the faults end, every program must finish and every timer must expire.
const TIME_TO_FINISH: Duration = Duration::from_secs(10 * 60);
/// A node that is still busy after this many iterations at one instant is in a busy loop. The limit
/// is high because a transfer over loopback takes many iterations and no time.
const MAX_ITERATIONS: usize = 100_000;

/// The results of a successful run.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The number of frames sent.
    pub frames: u64,
    /// A hash of when each frame was sent, and of its first 64 bytes.
    pub digest: u64,
    /// For each transfer, the time at which its last end-of-file was read.
    pub finish_times: Vec<Option<Duration>>,
    /// The stacks' counters, summed.
    pub counters: BTreeMap<&'static str, u64>,
}

impl Report {
    /// Adds another run's frames and counters to this one's.
    pub fn add(&mut self, other: &Self) {
        self.frames += other.frames;
        self.count(other.counters.iter().map(|(&name, &value)| (name, value)));
    }

    fn count(&mut self, counters: impl Iterator<Item = (&'static str, u64)>) {
        for (name, value) in counters {
            *self.counters.entry(name).or_default() += value;
        }
    }
}

pub struct Simulation<'a> {
    scenario: &'a Scenario,
    now: Instant,
    nodes: Vec<Node>,
    medium: Medium<'a>,
    streams: Streams<'a>,
    datagrams: Datagrams<'a>,
    frames: u64,
    digest: DefaultHasher,
}

impl<'a> Simulation<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let mut medium = Medium::new(&scenario.line, &scenario.faults, Rng::new(scenario.seed, 1));
        let mut nodes = Vec::new();
        for (index, settings) in scenario.nodes.iter().enumerate() {
            medium.attach(mac_address(index));
            nodes.push(Node::new(scenario.seed, index, settings));
        }
        Self {
            scenario,
            now: Instant::ZERO,
            streams: Streams::new(&scenario.transfers, &mut nodes),
            datagrams: Datagrams::new(&scenario.datagrams, scenario.faults.until, &mut nodes),
            nodes,
            medium,
            frames: 0,
            digest: DefaultHasher::new(),
        }
    }

    pub fn run(mut self) -> Result<Report, Violation> {
        let end = Instant::ZERO + self.scenario.faults.until + TIME_TO_FINISH;
        while let Some(next) = self.next_event().filter(|&next| next <= end) {
            self.now = next;
            while let Some((to, frame)) = self.medium.receive(next) {
                let node = &mut self.nodes[to];
                node.stack.receive(next, node.link, &frame);
                node.wake = Some(next);
            }
            for index in 0..self.nodes.len() {
                self.run_until_idle(index)?;
            }
        }

        self.streams.check_finished()?;
        self.datagrams.check_finished()?;
        let mut report = Report {
            frames: self.frames,
            digest: self.digest.finish(),
            finish_times: self.streams.finish_times(),
            ..Report::default()
        };
        for node in &mut self.nodes {
            checks::nothing_left(node.index, &mut node.stack)?;
            report.count(node.stack.counters());
        }
        Ok(report)
    }

    fn next_event(&self) -> Option<Instant> {
        let wakes = self.nodes.iter().map(|node| node.wake);
        wakes.chain([self.medium.next_arrival()]).flatten().min()
    }

    /// Runs a node until it has nothing more to do at this instant.
    fn run_until_idle(&mut self, index: usize) -> Result<(), Violation> {
        for _ in 0..MAX_ITERATIONS {
            if self.nodes[index].wake.is_none_or(|wake| wake > self.now) {
                return Ok(());
            }
            self.run_programs(index)?;
            self.nodes[index].stack.poll(self.now);
            // `poll` runs the timers and delivers loopback packets, which can raise more events.
            self.run_programs(index)?;
            let retry_at = self.transmit(index)?;

            let node = &mut self.nodes[index];
            checks::within_limits(index, &mut node.stack, &self.scenario.nodes[index].limits)?;
            let deadlines = [self.streams.deadline(index), self.datagrams.deadline(index)];
            let wakes = deadlines
                .into_iter()
                .chain([node.stack.deadline(), retry_at]);
            node.wake = wakes.flatten().min();
        }
        Err(Violation::BusyLoop(index))
    }

    fn run_programs(&mut self, index: usize) -> Result<(), Violation> {
        self.streams
            .run_programs(self.now, &mut self.nodes[index])?;
        self.datagrams
            .run_programs(self.now, &mut self.nodes[index])
    }

    /// Moves the node's queued frames to the medium. If its transmit queue fills up, returns when
    /// to retry.
    fn transmit(&mut self, index: usize) -> Result<Option<Instant>, Violation> {
        let (now, node) = (self.now, &mut self.nodes[index]);
        let (mut retry, mut longest) = (None, 0);
        node.stack.transmit(node.link, |frame| {
            match self.medium.send(now, index, frame) {
                Err(at) => retry = Some(at),
                Ok(fate) => {
                    self.frames += 1;
                    longest = frame.len().max(longest);
                    (now, &frame[..frame.len().min(64)]).hash(&mut self.digest);
                    if self.scenario.trace {
                        let seconds = (now - Instant::ZERO).as_secs_f64();
                        println!("{seconds:11.6} {} {fate}", frame::describe(frame));
                    }
                }
            }
            retry.is_none()
        });
        match longest > ethernet::HEADER_LEN + self.scenario.nodes[index].mtu {
            true => Err(Violation::Oversize(index, longest)),
            false => Ok(retry),
        }
    }
}
