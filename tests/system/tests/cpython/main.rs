//! Runs CPython's socket tests on the kernel and under `ipx run`, and requires the same outcomes.
//!
//! `CPYTHON_TESTS` names modules, classes or single tests to run in place of the usual modules.

mod outcomes;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::thread;

use libtest_mimic::{Arguments, Failed, Trial};

use crate::outcomes::{Mode, Outcomes};

/// The slowest modules come first, so that the others run in parallel with them.
const MODULES: [&str; 13] = [
    "test_socket",
    "test_asyncio.test_ssl",
    "test_selectors",
    "test_ssl",
    "test_ftplib",
    "test_httplib",
    "test_asyncio.test_events",
    "test_asyncio.test_sendfile",
    "test_asyncio.test_sock_lowlevel",
    "test_asyncio.test_streams",
    "test_asyncio.test_sslproto",
    "test_asyncio.test_server",
    "test_asyncio.test_buffered_proto",
];

fn main() {
    let chosen = std::env::var("CPYTHON_TESTS").unwrap_or_else(|_| MODULES.join(" "));
    let trials = chosen.leak().split_whitespace();
    let trials = trials.map(|name| Trial::test(format!("cpython::{name}"), || compare(name)));
    libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit();
}

/// The tests under `name` that `differences.txt` expects to differ on the node, with the reasons.
fn listed_differences(name: &str) -> BTreeMap<&'static str, &'static str> {
    (include_str!("differences.txt").lines())
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(|line| line.split_once(' ').expect("a test and its reason"))
        .filter(|(test, _)| *test == name || test.starts_with(&format!("{name}.")))
        .collect()
}

fn compare(name: &str) -> Result<(), Failed> {
    let [kernel, loopback, node] = thread::scope(|scope| {
        [Mode::Kernel, Mode::Loopback, Mode::Node]
            .map(|mode| scope.spawn(move || Outcomes::of(mode, &[name])))
            .map(|run| run.join().unwrap())
    });
    let passed = kernel.count("passed");
    let skipped = kernel.count("skipped");
    let total = kernel.tests().count();
    assert!(passed > 0, "no test passes on the kernel:\n{kernel:#?}");
    assert_eq!(loopback.packets, 0, "loopback traffic went over IPX");
    if MODULES.contains(&name) {
        assert!(node.packets > 0, "nothing went over the node");
    }
    println!(
        "{name}: of {total} tests, {skipped} skip themselves; {passed} pass on the kernel, {} on loopback, and {} on the node in {} packets",
        loopback.count("passed"),
        node.count("passed"),
        node.packets
    );

    let listed = listed_differences(name);
    let mut report = unlisted_differences(&kernel, &loopback, &BTreeMap::new());
    report += &unlisted_differences(&kernel, &node, &listed);
    for test in listed.keys() {
        if kernel.outcome(test) == node.outcome(test) {
            writeln!(
                report,
                "=== {test} does not differ, so take it off the list"
            )?;
        }
    }
    match report.is_empty() {
        true => Ok(()),
        false => Err(report.into()),
    }
}

/// Reports the tests whose outcomes differ and are not in `listed`. Some of CPython's tests measure
/// time and fail on a busy machine, so a test that differs is run once more, as `regrtest --rerun`
/// does.
fn unlisted_differences(
    kernel: &Outcomes,
    other: &Outcomes,
    listed: &BTreeMap<&str, &str>,
) -> String {
    let all = BTreeSet::from_iter(kernel.tests().chain(other.tests()));
    let mut differing = Vec::from_iter(all);
    differing
        .retain(|test| kernel.outcome(test) != other.outcome(test) && !listed.contains_key(test));
    if differing.is_empty() {
        return String::new();
    }
    let mode = other.mode;
    let [kernel_again, again] = [Mode::Kernel, mode].map(|mode| Outcomes::of(mode, &differing));
    let mut report = String::new();
    for test in differing {
        if kernel_again.outcome(test) == again.outcome(test) {
            let first = kernel.describe(test) + &other.describe(test);
            println!("=== {test} differed only the first time\n{first}");
        } else {
            let second = kernel_again.describe(test) + &again.describe(test);
            report += &format!("=== {test}\n{second}");
        }
    }
    report
}
