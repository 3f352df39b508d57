//! Runs the simulator on random scenarios, each generated from a seed. `cargo run -p ipxsim -- 0
//! 100000` runs many more.

use ipxsim::{Report, Scenario};

#[test]
fn five_hundred_seeds_break_no_rule_and_reach_every_mechanism() {
    let mut total = Report::default();
    for seed in 0..500 {
        let report = Scenario::random(seed).run();
        total.add(&report.unwrap_or_else(|failure| panic!("{failure}")));
    }
    // Each of these counters shows that some seed has exercised one of the stack's rarer paths.
    for counter in [
        "tcpFastRecoveries",
        "tcpTimeouts",
        "tcpLossProbes",
        "tcpUndos",
        "tcpWindowProbes",
        "tcpKeepAlives",
        "tcpPawsDrops",
        "tcpChallengeAcks",
        "tcpMemoryDrops",
        "tcpCookiesAccepted",
        "tcpTimeWaitOverflows",
        "tcpEstabResets",
        "tcpInErrs",
        "udpInDatagrams",
        "udpInErrors",
    ] {
        assert!(total.counters[counter] > 0, "no seed counted a {counter}");
    }
}

#[test]
fn seed_replays_frame_for_frame() {
    let run = |seed| Scenario::random(seed).run().unwrap();
    for seed in 0..10 {
        assert_eq!(run(seed), run(seed));
        assert_ne!(run(seed).digest, run(seed + 1).digest);
    }
}
