//! The soak test: mixed load on a lossy, routed network, with faults injected throughout.
//!
//! Start at [`run`]. It builds a `Network`, runs each `Flow` of transfers on its own thread, and
//! injects rounds of `Fault`s. Meanwhile `Gauges` samples each daemon for leaks.
//! `docs/operation.md` lists what a run checks.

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

/// After a run at least this long, the soak also waits for TCP's timers to remove every connection.
/// That takes minutes, so shorter runs skip it.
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
    // Include the report in the message, since its figures help to locate a leak.
    let leaks = gauges.leaks();
    assert!(leaks.is_empty(), "{report}\n{}", leaks.join("\n"));
    gauges.wait_for_baseline(started.elapsed() >= LONG_RUN);
    drop((flows, gauges));
    report.with_frames(&network.stop()).to_string()
}

/// Sets the flag when dropped, which stops the flows even if a check panics.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// Checks the flows and samples the gauges while time passes.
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

    /// Waits until every flow has completed a transfer that started after this call.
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
