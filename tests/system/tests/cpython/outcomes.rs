//! One run of CPython's tests, in a namespace of its own.

use std::collections::BTreeMap;

use ipxtests::{Lan, Namespace, Node, Process, Run, eventually};
use serde::Deserialize;

/// Debian's test suite is for Debian's interpreter, whichever is first on the path.
const PYTHON: &str = "/usr/bin/python3";
const RUNNER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cpython/runner.py");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Without `ipx run`.
    Kernel,
    /// Under `ipx run`, with the tests as they are.
    Loopback,
    /// Under `ipx run`, with the node's own stand-ins in place of loopback.
    Node,
}

/// A line that the runner prints.
#[derive(Debug, Deserialize)]
struct Line {
    test: String,
    outcome: String,
    output: String,
}

#[derive(Debug)]
pub struct Outcomes {
    pub mode: Mode,
    /// How many packets the node sent meanwhile.
    pub packets: u64,
    lines: BTreeMap<String, Line>,
}

impl Outcomes {
    pub fn of(mode: Mode, names: &[&str]) -> Self {
        let lan = Lan::default();
        let node = lan.node(1);
        let [ipv4, ipv6] = match mode {
            Mode::Node => node.stand_ins(),
            _ => ["127.0.0.1", "::1"].map(String::from),
        };
        set_localhost(&lan, &node.host, &ipv4);
        let mut runner = match mode {
            Mode::Kernel => node.host.command("env"),
            _ => node.run(&["env"]),
        };
        // The tests leave files in the current directory.
        runner.args(["--chdir=/run", "TMPDIR=/run", PYTHON, "-B", RUNNER]);
        let before = sent(&node);
        let printed = finish(runner.args([ipv4, ipv6]).args(names).start());
        let lines = serde_json::Deserializer::from_slice(&printed).into_iter::<Line>();
        let lines = lines.map(Result::unwrap);
        Self {
            mode,
            packets: sent(&node) - before,
            lines: lines.map(|line| (line.test.clone(), line)).collect(),
        }
    }

    pub fn tests(&self) -> impl Iterator<Item = &str> {
        self.lines.keys().map(String::as_str)
    }

    pub fn outcome(&self, test: &str) -> &str {
        self.lines.get(test).map_or("absent", |line| &line.outcome)
    }

    pub fn count(&self, outcome: &str) -> usize {
        let tests = self.tests();
        tests.filter(|test| self.outcome(test) == outcome).count()
    }

    /// The outcome of a test, with its traceback and whatever else it printed.
    pub fn describe(&self, test: &str) -> String {
        let output = self.lines.get(test).map_or("", |line| &line.output);
        format!("--- {:?}: {}\n{output}", self.mode, self.outcome(test))
    }
}

/// TCP segments and UDP datagrams, which leaves out what a node sends unasked, such as RIP.
fn sent(node: &Node) -> u64 {
    node.counter("tcpOutSegs") + node.counter("udpOutDatagrams")
}

/// The tests' certificates are for `localhost`, so that name stays and its address changes.
fn set_localhost(lan: &Lan, host: &Namespace, address: &str) {
    let hosts = lan.file("hosts", format!("{address} localhost\n"));
    let mut mount = host.command("mount");
    mount.arg("--bind").arg(hosts).arg("/etc/hosts").succeeds();
}

/// Each test has a time limit of its own, so the runner is stuck only if it stops printing.
fn finish(runner: Process) -> Vec<u8> {
    while runner.is_running() {
        let printed = runner.stdout().len();
        eventually("another of CPython's tests ends", || {
            !runner.is_running() || runner.stdout().len() > printed
        });
    }
    runner.succeeds()
}
