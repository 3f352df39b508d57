//! Detects leaks, by sampling the memory, descriptors and tables of the daemons and of the servers'
//! keepers. A keeper is the process that `ipx run` starts to restore a program's sockets after a
//! restart of the daemon.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use ipxcontrol::network::{NetworkReply, NetworkRequest};
use ipxcontrol::{ControlConnection, Reply, Request, call};
use nix::unistd::Pid;

use super::network::{BETA, GAMMA, NAMES, Network, VICTIM_PORT};
use crate::{Run, TIMEOUT, eventually};

/// The interval between two readings of the gauges.
pub const TICK: Duration = Duration::from_millis(500);

/// How long TCP may take to remove every connection. It exceeds the four minutes that a connection
/// may last after its program has closed it, plus a TIME-WAIT.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(330);

/// A quantity that is sampled in a process, and that would keep rising if there were a leak.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gauge {
    /// Anonymous resident memory, in KiB.
    Memory,
    Descriptors,
    /// TCP connections, excluding those in TIME-WAIT.
    Connections,
    TimeWait,
    /// The sum of a daemon's routes, SAP services and leases of IPv4 stand-ins.
    Entries,
}

impl Gauge {
    /// How much the gauge's minimum may rise without counting as a leak. TIME-WAIT has no limit
    /// here, because `wait_for_baseline` checks that it drains.
    fn tolerance(self) -> u64 {
        match self {
            Self::Memory => 512,
            Self::Descriptors | Self::Connections => 24,
            Self::TimeWait => u64::MAX,
            Self::Entries => 12,
        }
    }
}

/// The memory allowed for each connection in TIME-WAIT, in KiB. Their number rises during the first
/// minute, and that is not a leak.
const KIB_PER_TIME_WAIT: u64 = 3;

type Reading = BTreeMap<Gauge, u64>;

enum Source {
    Daemon(usize),
    Keeper(Pid),
}

/// A process, and its readings.
pub struct MonitoredProcess {
    pub name: String,
    source: Source,
    baseline_descriptors: u64,
    samples: Vec<Reading>,
}

pub struct Gauges<'a> {
    network: &'a Network,
    pub processes: Vec<MonitoredProcess>,
}

impl<'a> Gauges<'a> {
    /// Takes the first reading, before any load.
    pub fn baseline(network: &'a Network) -> Self {
        let daemons = (0..NAMES.len()).map(|node| (NAMES[node].into(), Source::Daemon(node)));
        let keepers = [BETA, GAMMA].into_iter().flat_map(|host| {
            let keepers = network.nodes[host].read().host.keepers();
            keepers.into_iter().filter_map(move |keeper| {
                let name = format!("{} keeper of {}", NAMES[host], long_lived_program(keeper)?);
                Some((name, Source::Keeper(keeper)))
            })
        });
        let processes = daemons
            .chain(keepers)
            .map(|(name, source)| MonitoredProcess {
                baseline_descriptors: steady_descriptors(network, &source),
                name,
                source,
                samples: Vec::new(),
            });
        Self {
            network,
            processes: processes.collect(),
        }
    }

    pub fn sample(&mut self) {
        for process in &mut self.processes {
            match (read(self.network, &process.source), &process.source) {
                (Some(reading), _) => process.samples.push(reading),
                // Gamma's daemon may be in the middle of a restart.
                (None, Source::Daemon(GAMMA)) => {}
                (None, _) => panic!("{} has ended, or does not answer", process.name),
            }
        }
    }

    /// Returns a message for each gauge whose minimum has risen too much.
    pub fn leaks(&self) -> Vec<String> {
        self.processes
            .iter()
            .flat_map(MonitoredProcess::leaks)
            .collect()
    }

    /// After the load has stopped, waits until each process has no more descriptors than at the
    /// start. If `drains`, also waits until no connection is left.
    pub fn wait_for_baseline(&self, drains: bool) {
        let end = Instant::now() + if drains { DRAIN_TIMEOUT } else { TIMEOUT };
        for process in &self.processes {
            loop {
                let now = read(self.network, &process.source).expect(&process.name);
                let connections = [Gauge::Connections, Gauge::TimeWait].map(|it| now.get(&it));
                let is_drained = connections.into_iter().flatten().all(|count| *count == 0);
                let baseline = process.baseline_descriptors;
                if now[&Gauge::Descriptors] <= baseline && (is_drained || !drains) {
                    break;
                }
                assert!(
                    Instant::now() < end,
                    "{} began with {baseline} descriptors, and is left with {now:?}\n{}",
                    process.name,
                    self.sockets()
                );
                std::thread::sleep(TICK);
            }
        }
    }

    /// Lists the sockets of every node, to show which connection is left.
    fn sockets(&self) -> String {
        let nodes = self.network.nodes.iter();
        let lists = nodes.map(|node| node.read().ipx(&["sockets"]).succeeds());
        lists.collect()
    }
}

impl MonitoredProcess {
    fn leaks(&self) -> Vec<String> {
        let [early, late] = self.minimums();
        // Memory may rise by as much as the additional connections in TIME-WAIT explain.
        let waiting = self
            .samples
            .iter()
            .filter_map(|it| it.get(&Gauge::TimeWait));
        let newly_waiting = waiting
            .max()
            .map_or(0, |peak| peak - early[&Gauge::TimeWait]);
        let leak = |(gauge, early): (&Gauge, &u64)| {
            let explained = u64::from(*gauge == Gauge::Memory) * newly_waiting * KIB_PER_TIME_WAIT;
            let late = late[gauge];
            (late.saturating_sub(early + explained) > gauge.tolerance())
                .then(|| format!("{}: {gauge:?} rose from {early} to {late}", self.name))
        };
        early.iter().filter_map(leak).collect()
    }

    /// The minimum of each gauge in the second quarter of the run, and in the last quarter. Load
    /// makes a gauge fluctuate, but only a leak raises its minimum.
    pub fn minimums(&self) -> [Reading; 2] {
        let len = self.samples.len();
        [len / 4..len / 2, len * 3 / 4..len].map(|quarter| {
            let mut minimum = Reading::new();
            for (&gauge, &value) in self.samples[quarter].iter().flatten() {
                let least = minimum.entry(gauge).or_insert(value);
                *least = value.min(*least);
            }
            minimum
        })
    }
}

/// The name of the program that `keeper` runs beside, or `None` for the nginx that gets killed. A
/// keeper has the same command line as the `ipx run` that started it.
fn long_lived_program(keeper: Pid) -> Option<String> {
    let line = fs::read_to_string(format!("/proc/{keeper}/cmdline")).unwrap();
    let program = line.split('\0').skip_while(|word| *word != "--").nth(1);
    let is_victim = line.contains(&format!("nginx{VICTIM_PORT}.conf"));
    (!is_victim).then(|| program.unwrap().into())
}

/// Waits until the number of descriptors stops changing, and returns it. A keeper receives its
/// copies of the server's sockets shortly after the server is ready, and a daemon closes
/// descriptors with a short delay.
fn steady_descriptors(network: &Network, source: &Source) -> u64 {
    let (mut counts, len) = (Vec::new(), 10);
    eventually("the descriptors are steady", || {
        counts.push(read(network, source).unwrap()[&Gauge::Descriptors]);
        counts.len() >= len
            && counts
                .iter()
                .rev()
                .take(len)
                .all(|it| Some(it) == counts.last())
    });
    counts.pop().unwrap()
}

fn read(network: &Network, source: &Source) -> Option<Reading> {
    let number = match *source {
        Source::Keeper(keeper) => return read_process(keeper),
        Source::Daemon(number) => number,
    };
    let node = network.nodes[number].read();
    let control = ControlConnection::open(&node.control).ok()?.socket;
    // Count descriptors now, so that the count is repeatable: the daemon has accepted our control
    // connection, and holds no reply socket yet.
    let mut reading = read_process(node.daemon.id())?;
    let ask = |request| call(control.as_fd(), &request).ok();
    let (
        Reply::Status(status),
        Reply::Network(NetworkReply::Routes(routes)),
        Reply::Network(NetworkReply::Services(services)),
    ) = (
        ask(Request::Status)?,
        ask(Request::Network(NetworkRequest::Routes { after: None }))?,
        ask(Request::Network(NetworkRequest::Services { after: None }))?,
    )
    else {
        return None;
    };
    let leases = fs::read_to_string(network.lan.path(&format!("state{number}/stand-ins")));
    let entries = routes.len() + services.len() + leases.unwrap_or_default().lines().count();
    let waiting = status.counters["tcpCurrTimeWait"];
    reading.extend([
        (
            Gauge::Connections,
            status.counters["tcpCurrConnections"] - waiting,
        ),
        (Gauge::TimeWait, waiting),
        (Gauge::Entries, entries as u64),
    ]);
    Some(reading)
}

fn read_process(id: Pid) -> Option<Reading> {
    let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
    let memory = status.split_once("RssAnon:")?.1.split_whitespace().next()?;
    let descriptors = fs::read_dir(format!("/proc/{id}/fd")).ok()?.count();
    Some(Reading::from([
        (Gauge::Memory, memory.parse().ok()?),
        (Gauge::Descriptors, descriptors as u64),
    ]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaks(gauge: Gauge, value_at: fn(u64) -> u64) -> Vec<String> {
        let samples = (0..120).map(|tick| Reading::from([(gauge, value_at(tick))]));
        let process = MonitoredProcess {
            name: "beta".into(),
            source: Source::Daemon(BETA),
            baseline_descriptors: 0,
            samples: samples.collect(),
        };
        process.leaks()
    }

    #[test]
    fn a_steady_rise_is_a_leak_and_bursts_or_a_warm_up_are_not() {
        assert_eq!(
            leaks(Gauge::Memory, |tick| 1000 + 10 * tick),
            ["beta: Memory rose from 1300 to 1900"]
        );
        for gauge in [Gauge::Descriptors, Gauge::Connections, Gauge::Entries] {
            // A steady rise, bursts that keep growing, and a rise that ends after the first
            // quarter.
            assert_eq!(leaks(gauge, |tick| tick / 2).len(), 1);
            assert!(leaks(gauge, |tick| tick % 10 * tick).is_empty());
            assert!(leaks(gauge, |tick| tick.min(30) * 100).is_empty());
        }
    }
}
