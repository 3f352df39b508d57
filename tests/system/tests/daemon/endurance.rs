//! Runs the soak test for one minute. `tests/soak` runs it for longer.

use std::time::Duration;

#[test]
fn a_minute_of_soak() {
    // 1791 is the seed, and the run is never interrupted.
    let report = ipxtests::soak::run(Duration::from_secs(60), 1791, &false.into());
    println!("{report}");
}
