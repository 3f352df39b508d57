//! Tests of the checks themselves, against a small stack and in simulated time.
//!
//! [`small_stack`] is a complete peer, with [`small_tcp`] as its TCP. It can have one fault (a
//! deliberate bug), which is named after the check that must find it.
//! `tests/system/tests/commands/check` runs the real command against ipxtap, Linux and smoltcp.

mod simulation;
mod small_stack;
mod small_tcp;

use std::collections::HashSet;
use std::time::Duration;

use self::simulation::{Network, simulate};
use self::small_stack::{CAPABLE, Profile, SLOW};
use super::checks::{self, ANSWERS};
use super::report;
use super::runner::{Outcome, Run, Verdict};

/// Runs every check against a peer with `fault`, or with none if that is "". Returns the results
/// and the time taken.
fn check_all(profile: Profile, fault: &'static str) -> (Run, Duration) {
    simulate(profile, fault, Network::default(), |_| true)
}

/// The report that a user would see for these outcomes.
fn text<'a>(outcomes: impl IntoIterator<Item = &'a Outcome>) -> String {
    let mut out = Vec::new();
    for outcome in outcomes {
        report::write_text(&mut out, outcome).unwrap();
    }
    String::from_utf8(out).unwrap()
}

fn outcome<'a>(run: &'a Run, name: &str) -> Option<&'a Outcome> {
    run.outcomes.iter().find(|it| it.check.name == name)
}

fn failures(run: &Run) -> String {
    text(run.outcomes.iter().filter(|it| it.has_failed()))
}

#[test]
fn checks_have_distinct_names_and_need_only_earlier_ones() {
    let mut names = HashSet::new();
    for check in checks::all() {
        assert!(
            check.needs.iter().all(|name| names.contains(name)),
            "{}",
            check.name
        );
        assert!(names.insert(check.name), "{}", check.name);
    }
}

#[test]
fn a_capable_stack_passes_every_check_at_the_first_try() {
    let (run, _) = check_all(CAPABLE, "");
    let others = run.outcomes.iter().filter(|it| it.verdict != Verdict::Pass);
    assert_eq!(text(others), "");
}

#[test]
fn a_slow_stack_with_one_connection_and_a_window_of_536_passes_within_45_s() {
    let (run, time) = check_all(SLOW, "");
    assert_eq!(failures(&run), "");
    assert!(time < Duration::from_secs(45), "{time:?}");
    let skipped = run.outcomes.iter().filter(|it| it.verdict != Verdict::Pass);
    assert_eq!(
        Vec::from_iter(skipped.map(|it| it.check.name)).join(" "),
        "ipxf-largest tcp-window-scale tcp-sack tcp-timestamps tcp-timestamps-echo \
         tcp-timestamps-mss tcp-paws novell-echo rip-response rip-one-network"
    );
}

#[test]
fn a_stack_with_the_long_timeouts_of_rfc_1122_passes_within_45_s() {
    let profile = Profile {
        rto: Duration::from_secs(3),
        ..SLOW
    };
    let (run, time) = check_all(profile, "");
    assert_eq!(failures(&run), "");
    assert!(time < Duration::from_secs(45), "{time:?}");
}

#[test]
fn every_check_fails_against_a_peer_with_its_fault() {
    let mut missed = Vec::new();
    for check in checks::all() {
        // The `-sent-` checks judge the packets of all earlier checks, so they need a whole run.
        // They are among those that depend only on the first check.
        let is_selected = |name: &str| name == check.name || check.needs == [ANSWERS];
        let (run, time) = simulate(CAPABLE, check.name, Network::default(), is_selected);
        if !outcome(&run, check.name).unwrap().has_failed() {
            missed.push(format!("{}:\n{}", check.name, failures(&run)));
        }
        assert!(time < Duration::from_secs(45), "{}: {time:?}", check.name);
    }
    assert!(missed.is_empty(), "{}", missed.concat());
}

#[test]
fn a_failure_shows_the_exchange() {
    let (run, _) = simulate(CAPABLE, "tcp-overlap", Network::default(), |name| {
        name == "tcp-overlap"
    });
    assert_eq!(text(&run.outcomes), include_str!("overlap.txt"));
}

#[test]
fn silence_is_reported_within_5_s() {
    let (run, time) = check_all(CAPABLE, ANSWERS);
    assert!(run.outcomes[0].has_failed() && time < Duration::from_secs(5));
    let blocked = Verdict::Blocked("answers failed".into());
    assert!(run.outcomes[1..].iter().all(|it| it.verdict == blocked));
}

#[test]
fn a_basic_failure_skips_only_the_checks_that_depend_on_it() {
    let (run, _) = check_all(CAPABLE, "udp-echo");
    let verdict = |name| outcome(&run, name).unwrap().verdict.clone();
    assert_eq!(
        verdict("ipxf-gap"),
        Verdict::Blocked("udp-echo failed".into())
    );
    assert_eq!(verdict("tcp-overlap"), Verdict::Pass);
}

#[test]
fn a_crash_is_blamed_on_its_check_and_ends_the_waiting() {
    let (run, time) = check_all(CAPABLE, "tcp-option-length");
    assert_eq!(run.stopped_during, Some("tcp-option-length"));
    let blocked = Verdict::Blocked("the peer stopped echoing during tcp-option-length".into());
    assert_eq!(outcome(&run, "tcp-fin").unwrap().verdict, blocked);
    assert!(time < Duration::from_secs(25), "{time:?}");
}

#[test]
fn a_crash_during_a_udp_check_fails_no_tcp_check() {
    let (run, time) = check_all(CAPABLE, "ipxf-beyond-length");
    let failed = run.outcomes.iter().filter(|it| it.has_failed());
    assert_eq!(
        Vec::from_iter(failed.map(|it| it.check.name)),
        ["ipxf-beyond-length"]
    );
    assert!(time < Duration::from_secs(20), "{time:?}");
}

/// Most checks use a new port, and several send an odd number of bytes.
#[test]
fn a_fault_that_many_checks_would_meet_is_reported_once_and_within_45_s() {
    for fault in ["udp-second-client", "udp-odd-length", "tcp-odd-length"] {
        let (run, time) = check_all(SLOW, fault);
        let failed = run.outcomes.iter().filter(|it| it.has_failed());
        assert_eq!(Vec::from_iter(failed.map(|it| it.check.name)), [fault]);
        assert!(time < Duration::from_secs(45), "{fault}: {time:?}");
    }
}

#[test]
fn one_lost_packet_fails_no_check() {
    let is_selected = |name: &str| ["ipxf-any-order", "tcp-overlap", "tcp-close"].contains(&name);
    let mut retries = 0;
    for lost in 0..80 {
        let network = Network {
            lost_packet: Some(lost),
            ..Network::default()
        };
        let (run, _) = simulate(SLOW, "", network, is_selected);
        assert_eq!(failures(&run), "", "packet {lost}");
        retries += (run.outcomes.iter())
            .filter(|it| matches!(it.verdict, Verdict::PassOnRetry(_)))
            .count();
    }
    assert!(retries > 0);
}

/// If our reset is lost, a peer with one connection refuses the next SYN. That RST has no
/// timestamps, and need not have any.
#[test]
fn the_refusal_of_a_busy_peer_is_not_judged_as_part_of_the_next_connection() {
    let profile = Profile {
        connections: 1,
        ..CAPABLE
    };
    for lost in 0..50 {
        let network = Network {
            lost_packet: Some(lost),
            ..Network::default()
        };
        let (run, _) = simulate(profile, "", network, |name| name == "tcp-timestamps");
        let report = text(&run.outcomes);
        assert!(!report.contains("expected timestamps"), "{report}");
    }
}

#[test]
fn a_udp_reply_from_another_address_of_the_peer_breaks_no_must() {
    let (run, _) = check_all(CAPABLE, "udp-sent-source");
    assert_eq!(
        text(run.outcomes.iter().filter(|it| it.breaks_a_must())),
        ""
    );
}

#[test]
fn a_peer_that_sends_garbage_gets_a_printable_report() {
    for seed in 0..10 {
        let network = Network {
            corruption_seed: Some(seed),
            ..Network::default()
        };
        let (run, _) = simulate(CAPABLE, "", network, |_| true);
        let report = text(&run.outcomes);
        assert!(report.contains("FAIL"), "seed {seed}");
        assert!(
            report.chars().all(|c| c == '\n' || !c.is_control()),
            "{report}"
        );
    }
}
