//! Counts, with strace, the system calls that each process makes for a new connection.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::process::Stdio;

use ipxtests::{Process, Run};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::hosts::Hosts;
use crate::http::{NEW_CONNECTIONS, assert_no_errors, nginx, wrk_arguments};
use crate::row::Row;

const PROGRAMS: [&str; 2] = ["wrk", "nginx"];
const DAEMONS: [&str; 2] = ["wrk's daemon", "nginx's daemon"];
/// The name under which the daemons' busy-polling is counted, as if it were a process.
const POLLING: &str = "idle polling";

/// System calls per connection, by process and then by name of the call.
type Counts = BTreeMap<&'static str, BTreeMap<String, f64>>;

pub fn run(runs: u64) -> Vec<Row> {
    eprintln!("counting system calls");
    let (ours, linux): (Vec<_>, Vec<_>) = (0..runs)
        .map(|_| (count(Hosts::ipx()), count(Hosts::linux())))
        .unzip();
    print_by_call(&ours, &linux);

    let name = |what| format!("A new connection, {what}");
    let compare = |what, processes: &[&str]| {
        let of = |counts: &[Counts], run| total(&counts[run as usize - 1], processes);
        Row::against_linux(
            &name(what),
            "calls",
            runs,
            |run| of(&ours, run),
            |run| of(&linux, run),
        )
    };
    let mut rows = vec![compare(
        "all but idle polling",
        &[PROGRAMS, DAEMONS].concat(),
    )];
    rows.extend(PROGRAMS.map(|program| compare(program, &[program])));
    rows.extend([DAEMONS[0], DAEMONS[1], POLLING].map(|process| {
        let samples = ours.iter().map(|counts| total(counts, &[process]));
        Row::without_peer(&name(process), "calls", samples.collect())
    }));
    rows
}

fn total(counts: &Counts, processes: &[&str]) -> f64 {
    let calls = processes.iter().filter_map(|process| counts.get(process));
    calls.flat_map(BTreeMap::values).sum()
}

fn count(hosts: Hosts) -> Counts {
    let nginx = nginx(&hosts);
    let log = nginx.stderr();
    let (_, worker) = log.split_once("start worker process ").unwrap();
    let worker = Pid::from_raw(worker.lines().next().unwrap().parse().unwrap());

    // The shell holds wrk back until every strace is attached.
    let mut wrk = (hosts.client("sh"))
        .args(["-c", r#"echo waiting; read _; exec wrk "$@""#, "sh"])
        .args(wrk_arguments(&hosts))
        .args(NEW_CONNECTIONS)
        .start_with(Stdio::piped())
        .wait_for("waiting");
    let mut tracers = Vec::new();
    for (end, program) in [wrk.id(), worker].into_iter().enumerate() {
        let mut pids = vec![program];
        if let Some(node) = hosts.nodes().get(end) {
            // A keeper is the process that `ipx run` starts to restore a program's sockets after a
            // restart of the daemon. Its calls count towards its program.
            pids.extend(node.host.keepers());
            tracers.push(Tracer::attach(&hosts, DAEMONS[end], &[node.daemon.id()]));
        }
        tracers.push(Tracer::attach(&hosts, PROGRAMS[end], &pids));
    }
    drop(wrk.stdin());
    let report = String::from_utf8(wrk.succeeds()).unwrap();
    assert_no_errors(&report);
    let (before, _) = report.split_once(" requests in ").unwrap();
    let connections = before.split_whitespace().last().unwrap().parse().unwrap();

    let finish = |tracer: Tracer| (tracer.name, tracer.finish(connections));
    let mut counts: Counts = tracers.into_iter().map(finish).collect();
    separate_polling(&mut counts);
    counts
}

/// Moves the daemons' busy-polling into a column of its own. While it busy-polls, a daemon calls
/// `sched_yield` once after each wait that returned no event.
fn separate_polling(counts: &mut Counts) {
    for daemon in DAEMONS {
        let Some(calls) = counts.get_mut(daemon) else {
            continue;
        };
        let polls = calls.remove("sched_yield").unwrap_or(0.0);
        let is_wait = |name: &str| name.starts_with("epoll_") && name.contains("wait");
        let (wait, waits) = calls.iter_mut().find(|(name, _)| is_wait(name)).unwrap();
        *waits -= polls;
        for name in [wait.clone(), "sched_yield".into()] {
            *counts.entry(POLLING).or_default().entry(name).or_default() += polls;
        }
    }
}

struct Tracer {
    name: &'static str,
    strace: Process,
    summary: PathBuf,
}

impl Tracer {
    fn attach(hosts: &Hosts, name: &'static str, pids: &[Pid]) -> Self {
        let summary = hosts.lan.path(name);
        let strace = (hosts.lan.host.command("strace"))
            .args(["--follow-forks", "--summary-only"])
            .args(["--summary-columns=name,calls", "--output"])
            .arg(&summary)
            .args(pids.iter().map(|pid| format!("--attach={pid}")))
            .start();
        let wait_until_attached =
            |strace: Process, pid| strace.wait_for(&format!("Process {pid} attached"));
        Self {
            name,
            strace: pids.iter().fold(strace, wait_until_attached),
            summary,
        }
    }

    fn finish(self, connections: f64) -> BTreeMap<String, f64> {
        self.strace.signal(Signal::SIGINT);
        self.strace.finish();
        let summary = fs::read_to_string(self.summary).unwrap();
        let row = |line: &str| {
            let (name, calls) = line.split_once(' ')?;
            let calls: f64 = calls.trim().parse().ok()?;
            (name != "total").then(|| (name.into(), calls / connections))
        };
        summary.lines().filter_map(row).collect()
    }
}

/// Prints each system call's mean count on stderr. It omits rare calls, such as those that only
/// start a program.
fn print_by_call(ours: &[Counts], linux: &[Counts]) {
    let ours = [PROGRAMS[0], DAEMONS[0], DAEMONS[1], PROGRAMS[1], POLLING]
        .map(|process| (process.to_owned(), process, ours));
    let linux = PROGRAMS.map(|process| (format!("{process} on Linux"), process, linux));
    let columns = [&ours[..], &linux[..]].concat();
    let names: BTreeSet<_> = (columns.iter().flat_map(|(_, _, runs)| *runs))
        .flat_map(|counts| counts.values().flat_map(BTreeMap::keys))
        .collect();
    let line = |first: &str, cells: Vec<String>| {
        let cells: Vec<_> = cells.iter().map(|cell| format!("{cell:>14}")).collect();
        eprintln!("| {first:<16} | {} |", cells.join(" | "));
    };
    let titles = columns.iter().map(|(title, ..)| title.clone());
    line("System call", titles.collect());
    line("---", vec!["---".into(); columns.len()]);
    for name in names {
        let cell = |(_, process, runs): &(String, &str, &[Counts])| {
            let samples = runs.iter().filter_map(|run| run.get(process)?.get(name));
            match samples.sum::<f64>() / runs.len() as f64 {
                mean if mean < 0.05 => String::new(),
                mean => format!("{mean:.2}"),
            }
        };
        let cells: Vec<_> = columns.iter().map(cell).collect();
        if cells.iter().any(|cell| !cell.is_empty()) {
            line(name, cells);
        }
    }
}
