//! Differential tests: random sequences of socket calls must give the same results under `ipx run`
//! as on the kernel.
//!
//! The driver is `data/differential`. These environment variables control it:
//!
//! | Variable | Effect |
//! |---|---|
//! | `DIFFERENTIAL_SEEDS=0..1000` | Runs those seeds. A single seed prints its transcript. |
//! | `DIFFERENTIAL_CALLS="...; ..."` | Replays those calls, in the form that a failure prints. |
//! | `DIFFERENTIAL_SUMMARY=1` | Continues after a mismatch, and counts each kind. |
//! | `DIFFERENTIAL_SUMMARY=minimised` | Also gives an example of each kind. |
//! | `DIFFERENTIAL_WITHOUT=REGEX` | Leaves out matching calls, to see what a mismatch hides. |
//! | `DIFFERENTIAL_TIMEOUT=SECONDS` | Sets how long to wait for the effect of a call. |

use std::process::Command;

use ipxtests::{Lan, Namespace, Node, Run, built, eventually};
use serde_json::Value;

/// Checks the driver itself: if this fails, a failure of the other two tests says nothing about the
/// library.
#[test]
fn kernel_agrees_with_itself() {
    let totals = compare(&mut driver(&Namespace::default()));
    assert!(totals["calls"].as_u64() > Some(0));
}

#[test]
fn sockets_on_an_ip_address_behave_as_on_the_kernel() {
    let lan = Lan::default();
    let node = lan.node(1);
    compare_on_node(&node, "ip");
    assert_eq!(node.counter("tcpActiveOpens"), 0);
}

#[test]
fn sockets_on_the_nodes_stand_in_behave_as_on_the_kernel() {
    let lan = Lan::default();
    let node = lan.node(1);
    let totals = compare_on_node(&node, "ipx");
    for (counter, total) in [
        ("tcpActiveOpens", "accepted"),
        ("udpInDatagrams", "datagrams"),
    ] {
        // The node's counters show that this traffic really went over IPX.
        let (counted, least) = (node.counter(counter), totals[total].as_u64().unwrap());
        assert!(counted >= least, "{counter} is {counted}, not {least}");
    }
}

fn driver(host: &Namespace) -> Command {
    let mut command = host.command("/usr/bin/python3");
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/data/differential");
    let settings = std::env::vars().filter(|(name, _)| name.starts_with("DIFFERENTIAL_"));
    command.args(["-B", directory]).envs(settings);
    command
}

fn compare_on_node(node: &Node, mode: &str) -> Value {
    let mut command = driver(&node.host);
    command.env("IPX_CONTROL", &node.control);
    compare(command.arg(mode).arg(built("ipx")).arg(node.name()))
}

/// Runs the driver, and returns its totals. It prints a line for each seed, and the timeout
/// restarts with each line.
fn compare(driver: &mut Command) -> Value {
    let driver = driver.start();
    while driver.is_running() {
        let printed = driver.stdout().len();
        eventually("the driver makes progress", || {
            !driver.is_running() || driver.stdout().len() > printed
        });
    }
    let finished = driver.finish();
    assert!(finished.status.success(), "\n{}", finished.stderr);
    print!("{}", finished.stderr);
    let stdout = String::from_utf8(finished.stdout).unwrap();
    serde_json::from_str(stdout.lines().last().unwrap()).unwrap()
}
