//! Tests of SPX, Novell's reliable transport, under the simulator's faults.

use std::time::Duration;

use ipxsim::{Faults, Outage, Scenario, spx};

#[test]
fn messages_arrive_intact_and_in_order_through_every_fault() {
    let (mut retransmitted, mut splits) = (0, 0);
    for seed in 0..1000 {
        let outcome = spx::exchange(&Scenario::random(seed))
            .unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
        assert!(outcome.finished.is_some(), "seed {seed} timed out");
        retransmitted += outcome.retransmitted;
        splits += outcome.splits;
    }
    assert!(retransmitted > 0);
    // `splits` counts messages that were delivered in parts. When data pauses, the receiver probes
    // the sender to learn whether more is coming. It delivers a part only if the path fails before
    // the sender has answered any such probe.
    assert!(splits < 40, "{splits}");
}

#[test]
fn only_an_outage_that_outlasts_the_watchdog_ends_a_connection() {
    // SPX's watchdog (its keepalive) ends a connection after 30 seconds without a packet from the
    // peer.
    for (seconds, survives) in [(25, true), (31, false)] {
        let mut scenario = Scenario::bulk_transfer(0, 1_000_000, Duration::from_millis(1));
        let during = Duration::from_secs(1)..Duration::from_secs(1 + seconds);
        scenario.faults.until = during.end;
        scenario.faults.outages = vec![Outage {
            station: 0,
            during,
            drops_sent: true,
            drops_received: true,
        }];
        let outcome =
            spx::run(&scenario, &[vec![50_000; 10], vec![]], [Duration::ZERO; 2]).unwrap();
        assert_eq!(outcome.finished.is_some(), survives);
        // The start of the broken message is delivered ahead of the error.
        assert_eq!(outcome.splits, usize::from(!survives));
    }
}

#[test]
fn a_line_is_filled_and_sequence_numbers_wrap() {
    for (bits_per_second, messages) in [(9600, 2), (10_000_000, 600)] {
        let scenario = Scenario::bulk_transfer(0, bits_per_second, Duration::from_millis(1));
        let outcome = spx::run(
            &scenario,
            &[vec![65_536; messages], vec![]],
            [Duration::ZERO; 2],
        )
        .unwrap();
        // A full SPX packet carries 534 bytes of data in a frame of 590. The 600 messages need more
        // than 65,536 packets.
        let rate = 8.0 * outcome.bytes as f64 / outcome.finished.unwrap().as_secs_f64();
        assert!(
            rate > 0.95 * 534.0 / 590.0 * bits_per_second as f64,
            "{rate}"
        );
        assert!(
            outcome.retransmitted < 5 && outcome.splits == 0,
            "{outcome:?}"
        );
    }
}

#[test]
fn most_losses_are_repaired_without_a_timeout() {
    let mut scenario = Scenario::bulk_transfer(0, 100_000_000, Duration::from_millis(1));
    scenario.faults = Faults {
        until: Duration::from_secs(3600),
        loss: 0.01,
        ..Faults::default()
    };
    let outcome = spx::run(&scenario, &[vec![53_400; 100], vec![]], [Duration::ZERO; 2]).unwrap();
    // A timeout for each of the hundred losses would take twenty seconds.
    assert!(
        outcome.finished.unwrap() < Duration::from_secs(5) && outcome.retransmitted < 200,
        "{outcome:?}"
    );
}
