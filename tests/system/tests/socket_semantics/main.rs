//! Corner cases of the socket interface. Each case states what it expects, and runs on the kernel,
//! under `ipx run` with IP peers, and under `ipx run` with IPX peers.
//!
//! The cases are the functions of `cases/*.py` that are marked `@case`, and some C programs.

mod hosts;

use std::process::Command;

use ipxtests::Run;
use libtest_mimic::{Arguments, Trial};

use crate::hosts::{Hosts, Mode};

const CASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/socket_semantics/cases");

/// Programs in `data` that talk to themselves, and fail at the first wrong result.
const C_PROGRAMS: [&str; 3] = ["raw_syscalls", "signal_safety", "vfork_child"];

/// The cases spend their time waiting, so more of them run at once than there are cores.
const TEST_THREADS: usize = 4;

fn main() {
    let mut arguments = Arguments::from_args();
    arguments.test_threads.get_or_insert(TEST_THREADS);
    let mut trials = Vec::new();
    let mut list = Command::new("python3");
    let listed = list.args(["-B", CASES, "list"]).succeeds().leak();
    for (case, peers) in listed.lines().map(|line| line.split_once(' ').unwrap()) {
        let modes = Mode::ALL.into_iter();
        let modes = modes.filter(|mode| match mode {
            Mode::Ipx => peers != "ip",
            _ => peers != "ipx",
        });
        trials.extend(modes.map(|mode| trial(case, mode, run_python)));
    }
    for program in C_PROGRAMS {
        trials.extend(Mode::ALL.map(|mode| trial(program, mode, run_c)));
    }
    libtest_mimic::run(&arguments, trials).exit();
}

fn trial(case: &'static str, mode: Mode, run: fn(&str, &Hosts)) -> Trial {
    let name = format!("socket_semantics::{case}::on_{mode:?}").to_lowercase();
    Trial::test(name, move || {
        run(case, &Hosts::new(mode));
        Ok(())
    })
}

fn run_python(case: &str, hosts: &Hosts) {
    let mut peer = hosts.on_peer("python3");
    let _peer = peer
        .args(["-B", CASES, "serve"])
        .start()
        .wait_for("serving");
    let mut python = hosts.on_own("python3");
    assert_eq!(python.args(["-B", CASES, case]).succeeds(), "finished\n");
}

fn run_c(name: &str, hosts: &Hosts) {
    let program = hosts.lan.compile(name, &[]);
    for (family, host) in ["4", "6"].into_iter().zip(hosts.own_names()) {
        let said = hosts.on_own(&program).args([family, host]).succeeds();
        assert_eq!(said, "finished\n");
    }
}
