//! Mixed load on a lossy, routed network, under faults. `docs/operation.md` has the method.

mod data;
mod fault_counters;
mod faults;
mod flow;
mod gauges;
mod loads;
mod network;
mod report;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use self::faults::Fault;
use self::flow::Flow;
use self::gauges::{Gauges, TICK};
use self::network::Network;
use self::report::Report;
use crate::TIMEOUT;

/// A run this long can afford to wait until TCP's own timers have emptied its tables.
const LONG_RUN: Duration = Duration::from_secs(300);

/// Runs whole rounds of faults until `duration` has passed or `interrupted` is set, and returns a report.
///
/// # Panics
///
/// If a check fails.
pub fn run(duration: Duration, seed: u64, interrupted: &AtomicBool) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let network = Network::start(&mut random);
    let flows = Flow::all(&network);
    let mut gauges = Gauges::baseline(&network);
    let (started, stop, mut rounds) = (Instant::now(), AtomicBool::new(false), 0);

    thread::scope(|scope| {
        let _stop = SetOnDrop(&stop);
        let threads = flows.iter().map(|flow| {
            let (random, stop) = (random.fork(), &stop);
            scope.spawn(move || flow.run(random, stop))
        });
        let mut monitor = Monitor {
            threads: threads.collect(),
            flows: &flows,
            gauges: &mut gauges,
        };
        monitor.wait_for_progress();
        while rounds == 0 || started.elapsed() < duration && !interrupted.load(Ordering::SeqCst) {
            for fault in Fault::round(rounds, &mut random) {
                let mut pause = |ticks| (0..ticks).for_each(|_| monitor.tick());
                fault.inject(&network, &mut random, &mut pause);
                pause(random.u32(0..4));
            }
            monitor.wait_for_progress();
            rounds += 1;
        }
    });

    let report = Report::new(seed, started.elapsed(), rounds, &flows, &gauges);
    // A leak is easier to find with the figures at hand.
    let leaks = gauges.leaks();
    assert!(leaks.is_empty(), "{report}\n{}", leaks.join("\n"));
    gauges.wait_for_baseline(started.elapsed() >= LONG_RUN);
    drop((flows, gauges));
    report.with_frames(&network.stop()).to_string()
}

/// Ends the flows after a failed check too.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// What goes on between faults.
struct Monitor<'a, 'network> {
    threads: Vec<ScopedJoinHandle<'a, ()>>,
    flows: &'a [Flow<'network>],
    gauges: &'a mut Gauges<'network>,
}

impl Monitor<'_, '_> {
    fn tick(&mut self) {
        thread::sleep(TICK);
        for (flow, thread) in self.flows.iter().zip(&self.threads) {
            assert!(!thread.is_finished(), "{flow} has failed");
        }
        self.gauges.sample();
    }

    /// Waits until each has finished a transfer that began after now.
    fn wait_for_progress(&mut self) {
        let since = Instant::now();
        while let Some(flow) = self
            .flows
            .iter()
            .find(|flow| !flow.has_completed_since(since))
        {
            let last = flow.stats().last_failure;
            assert!(since.elapsed() < TIMEOUT, "{flow} is stuck: {last}");
            self.tick();
        }
    }
}
