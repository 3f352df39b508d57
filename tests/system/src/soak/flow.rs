//! A flow: repeated transfers of one kind between two hosts, with a check of each outcome.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::loads::{Attempt, Load, Outcome};
use super::network::{ALPHA, BETA, GAMMA, NAMES, Network};

pub struct Flow<'a> {
    pub load: Load,
    from: usize,
    to: usize,
    network: &'a Network,
    stats: Mutex<FlowStats>,
}

/// The outcomes of a flow's transfers.
#[derive(Clone, Default)]
pub struct FlowStats {
    /// `Outcome` defines complete, broken and unanswered. Here a killed client counts as broken,
    /// and a lost datagram as unanswered.
    pub complete: u64,
    pub bytes: u64,
    pub broken: u64,
    pub unanswered: u64,
    /// The longest time between the ends of two complete transfers.
    pub longest_gap: Duration,
    pub last_failure: String,
    /// When the last complete transfer began and ended.
    last_complete: Option<[Instant; 2]>,
}

impl<'a> Flow<'a> {
    pub fn all(network: &'a Network) -> Vec<Self> {
        let on_every_path = [Load::Http, Load::Nfs, Load::Udp, Load::Short];
        let paths = [(ALPHA, BETA), (ALPHA, GAMMA), (GAMMA, BETA)];
        let flows = on_every_path.map(|load| paths.map(|path| (load, path)));
        let flows = flows.into_iter().flatten();
        (flows.chain([(Load::HttpOfVictim, (ALPHA, BETA))]))
            .map(|(load, (from, to))| Self {
                load,
                from,
                to,
                network,
                stats: Mutex::default(),
            })
            .collect()
    }

    pub fn stats(&self) -> FlowStats {
        self.stats.lock().clone()
    }

    pub fn has_completed_since(&self, since: Instant) -> bool {
        (self.stats.lock().last_complete).is_some_and(|[began, _]| began >= since)
    }

    /// Makes transfers until `stop` is set. Panics at a failure that no injected fault explains.
    pub fn run(&self, mut random: fastrand::Rng, stop: &AtomicBool) {
        let faults = &self.network.fault_counters;
        // `streak` counts complete transfers since the last fault. One can succeed by luck while
        // routes are still recovering. After two, the path must work.
        let (mut streak, mut has_had_fault) = (0, faults.any.watch());
        while !stop.load(Ordering::SeqCst) {
            if has_had_fault() {
                (streak, has_had_fault) = (0, faults.any.watch());
            }
            let (gamma_restarted, victim_killed) = (faults.gamma.watch(), faults.victim.watch());
            let attempt = Attempt {
                network: self.network,
                from: self.from,
                to: self.to,
                began: Instant::now(),
                was_killed: &|| {
                    [self.from, self.to].contains(&GAMMA) && gamma_restarted()
                        || self.load == Load::HttpOfVictim && victim_killed()
                },
            };
            let outcome = attempt.make(self.load, &mut random);
            let is_allowed = match &outcome {
                Outcome::Complete(_) | Outcome::Killed | Outcome::Lost => true,
                Outcome::Corrupt(_) => false,
                Outcome::Broken(_) => (attempt.was_killed)(),
                Outcome::Unanswered(_) => streak < 2 || has_had_fault(),
            };
            assert!(
                is_allowed,
                "{self}, without a fault that explains it: {outcome:?}"
            );
            streak += u64::from(matches!(outcome, Outcome::Complete(_)));
            self.stats.lock().record(outcome, attempt.began);
            std::thread::sleep(self.load.mean_pause().mul_f64(0.5 + random.f64()));
        }
    }
}

impl FlowStats {
    fn record(&mut self, outcome: Outcome, began: Instant) {
        match outcome {
            Outcome::Complete(len) => {
                let previous = self.last_complete.replace([began, Instant::now()]);
                let gap = previous.map_or(Duration::ZERO, |[_, ended]| ended.elapsed());
                self.longest_gap = self.longest_gap.max(gap);
                self.complete += 1;
                self.bytes += len as u64;
                return;
            }
            Outcome::Unanswered(_) | Outcome::Lost => self.unanswered += 1,
            Outcome::Broken(_) | Outcome::Killed | Outcome::Corrupt(_) => self.broken += 1,
        }
        self.last_failure = format!("{outcome:?}");
    }
}

impl fmt::Display for Flow<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (from, to) = (NAMES[self.from], NAMES[self.to]);
        write!(f, "{} from {from} to {to}", self.load.name())
    }
}
