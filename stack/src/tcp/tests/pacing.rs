//! Tests of `SO_MAX_PACING_RATE`.

use super::*;

fn paced_at(bytes_per_second: u32) -> Script {
    let mut tcp = established_without_sack();
    tcp.sets(|options| options.max_pacing_rate = NonZero::new(bytes_per_second));
    tcp
}

#[test]
fn segments_are_spaced_by_the_rate_and_idle_time_earns_no_burst() {
    let mut tcp = paced_at(20_000);
    for start in [1, 3001] {
        tcp.writes(3000);
        tcp.sends(data(start..start + 1000));
        tcp.sends_after(46, data(start + 1000..start + 2000));
        tcp.sends_after(50, data(start + 2000..start + 3000));
        tcp.receives(ack(start + 3000));
        tcp.waits(10 * SECOND);
    }
}

#[test]
fn a_new_rate_ends_the_wait_for_the_old_one() {
    let mut tcp = paced_at(1);
    tcp.writes(3000);
    tcp.sends(data(1..1001));
    tcp.receives(ack(1001));
    tcp.sends_nothing();
    tcp.sets(|options| options.max_pacing_rate = None);
    tcp.sends_data(1001..3001);
}
