//! TCP's throughput on long, slow, lossy and shared paths. Time is simulated, so the results are
//! the same on any machine.

use std::time::Duration;

use ipxsim::{CloseMode, Faults, Report, Scenario, Transfer};

/// The fraction of a full Ethernet frame that is TCP payload. The rest is the headers of Ethernet
/// (14 bytes), IPX (30) and TCP with timestamps (32).
const EFFICIENCY: f64 = 1438.0 / 1514.0;

/// Runs the transfer, and returns its rate in bits per second and the report.
fn rate(scenario: &Scenario) -> (f64, Report) {
    let report = scenario.run().unwrap_or_else(|failure| panic!("{failure}"));
    let bits = 8.0 * scenario.transfers[0].peers[0].len as f64;
    (bits / report.finish_times[0].unwrap().as_secs_f64(), report)
}

/// Makes a full queue drop frames, for longer than any of these transfers lasts.
fn with_tail_drop(mut scenario: Scenario) -> Scenario {
    scenario.faults.until = Duration::from_secs(3600);
    scenario.faults.tail_drop = true;
    scenario
}

#[test]
fn long_fat_path_is_filled() {
    let scenario = Scenario::bulk_transfer(150_000_000, 100_000_000, Duration::from_millis(50));
    let (rate, report) = rate(&with_tail_drop(scenario));
    assert!(rate > 0.9 * EFFICIENCY * 100e6, "{rate}");
    assert_eq!(report.counters["tcpTimeouts"], 0);
}

#[test]
fn slow_line_is_filled_without_dropping_most_segments() {
    for bits_per_second in [9600, 64_000] {
        let mut scenario =
            Scenario::bulk_transfer(400_000, bits_per_second, Duration::from_millis(10));
        scenario.line.queue = Duration::from_secs(2);
        let (rate, report) = rate(&with_tail_drop(scenario));
        assert!(rate > 0.9 * EFFICIENCY * bits_per_second as f64, "{rate}");
        let (retransmitted, segments) = (report.counters["tcpRetransSegs"], 400_000 / 1438);
        assert!(
            retransmitted < segments / 2,
            "{retransmitted} retransmissions"
        );
    }
}

/// Some losses can be repaired only by a timeout: that of a SYN or a SYN-ACK, and that of a tail loss
/// probe or its ACK. So a single seed may have timeouts, and the bounds are for several together.
#[test]
fn lossy_path_keeps_renos_rate_and_seldom_needs_a_timeout() {
    const SEEDS: u64 = 16;
    let mut scenario = Scenario::bulk_transfer(5_000_000, 1_000_000_000, Duration::from_millis(10));
    scenario.faults = Faults {
        until: Duration::from_secs(3600),
        loss: 0.03,
        reordering: 0.02,
        duplication: 0.01,
        max_extra_delay: Duration::from_millis(2),
        ..Faults::default()
    };
    let (mut mean_rate, mut total) = (0.0, Report::default());
    for seed in 0..SEEDS {
        scenario.seed = seed;
        let (rate, report) = rate(&scenario);
        mean_rate += rate / SEEDS as f64;
        total.add(&report);
    }
    // Under random loss with probability p, Reno's average window is sqrt(3 / (2 × p)) segments.
    // Each has 1,438 bytes, and one window is sent per round trip of 20 ms.
    let reno = (1.5f64 / 0.03).sqrt() * 1438.0 * 8.0 / 0.020;
    assert!(mean_rate > 0.95 * reno, "{mean_rate} against {reno}");
    let [timeouts, retransmissions] =
        ["tcpTimeouts", "tcpRetransSegs"].map(|name| total.counters[name]);
    assert!(
        timeouts < retransmissions / 200,
        "{timeouts} timeouts in {retransmissions} retransmissions"
    );
}

#[test]
fn many_transfers_share_a_path_and_scarce_memory() {
    let mut scenario = Scenario::bulk_transfer(300_000, 100_000_000, Duration::from_millis(10));
    let transfer = |index| Transfer {
        start: Duration::from_micros(500) * index,
        ..scenario.transfers[0].clone()
    };
    scenario.transfers = (0..200).map(transfer).collect();
    for node in &mut scenario.nodes {
        node.limits.memory = 1 << 20;
    }
    let report = scenario.run().unwrap_or_else(|failure| panic!("{failure}"));
    let mut finish_times: Vec<_> = report.finish_times.iter().flatten().collect();
    finish_times.sort();
    let [early, last] = [20, 199].map(|rank| finish_times[rank].as_secs_f64());
    let rate = 200.0 * 300_000.0 * 8.0 / last;
    assert!(rate > 0.9 * EFFICIENCY * 100e6, "{rate}");
    assert!(
        early > last / 2.0,
        "a tenth were done at {early} s, and all at {last} s"
    );
}

/// How long a transfer from node 0 to node 1 takes, beside `count` earlier connections from node
/// `from` to node `to` whose readers have stopped.
fn time_beside_stalled(count: usize, [from, to]: [usize; 2], memory: usize) -> Duration {
    let (start, end) = (Duration::from_secs(3), Duration::from_secs(60));
    let mut scenario = Scenario::bulk_transfer(10_000_000, 1_000_000_000, Duration::from_millis(5));
    scenario.nodes.push(scenario.nodes[0].clone());
    scenario.nodes[0].limits.memory = memory;
    let mut stalled = scenario.transfers[0].clone();
    let [writer, reader] = &mut stalled.peers;
    (writer.node, writer.len) = (from, 1_000_000);
    // The reader takes one byte, and then pauses until after the end.
    (reader.node, reader.reads) = (to, (1, 2 * end));
    (writer.close_mode, reader.close_mode) = (CloseMode::Abort(end), CloseMode::Abort(end));
    scenario.transfers[0].start = start;
    scenario.transfers.extend(vec![stalled; count]);
    let report = scenario.run().unwrap_or_else(|failure| panic!("{failure}"));
    report.finish_times[0].unwrap() - start
}

#[test]
fn stalled_readers_do_not_slow_their_servers_other_transfer() {
    // The stalled connections would fill this memory if each kept 90 KB.
    let [alone, beside] = [0, 100].map(|count| time_beside_stalled(count, [0, 2], 9 << 20));
    // The transfer keeps at least 80% of its rate.
    assert!(beside.mul_f64(0.8) < alone, "{beside:?} against {alone:?}");
}

#[test]
fn stalled_readers_do_not_slow_their_own_nodes_other_transfer() {
    let [alone, beside] = [0, 100].map(|count| time_beside_stalled(count, [2, 1], 32 << 20));
    assert!(beside.mul_f64(0.8) < alone, "{beside:?} against {alone:?}");
}
