//! One run of CPython's tests, in a namespace of its own.

use std::collections::BTreeMap;

use ipxtests::{Lan, Namespace, Node, Process, Run, eventually};
use serde::Deserialize;

/// Debian's test suite matches Debian's interpreter, which may not be the first `python3` on the
/// path.
const PYTHON: &str = "/usr/bin/python3";
const RUNNER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cpython/runner.py");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Without `ipx run`.
    Kernel,
    /// Under `ipx run`, with the tests as they are.
    Loopback,
    /// Under `ipx run`, with the loopback addresses replaced by the node's own stand-ins: the IP
    /// addresses that represent its IPX address.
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
    /// The number of TCP and UDP packets that the node sent during the run.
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

/// The TCP segments and UDP datagrams that the node has sent. This excludes background traffic such
/// as RIP.
fn sent(node: &Node) -> u64 {
    node.counter("tcpOutSegs") + node.counter("udpOutDatagrams")
}

/// Points `localhost` at `address`. The tests must keep using that name, because their certificates
/// are issued for it.
fn set_localhost(lan: &Lan, host: &Namespace, address: &str) {
    let hosts = lan.file("hosts", format!("{address} localhost\n"));
    let mut mount = host.command("mount");
    mount.arg("--bind").arg(hosts).arg("/etc/hosts").succeeds();
}

/// Waits for the runner, and returns its output. A whole run may take longer than the usual
/// timeout, so the timeout restarts whenever the runner prints a result.
fn finish(runner: Process) -> Vec<u8> {
    while runner.is_running() {
        let printed = runner.stdout().len();
        eventually("another of CPython's tests ends", || {
            !runner.is_running() || runner.stdout().len() > printed
        });
    }
    runner.succeeds()
}
