//! Runs the soak test for one minute. `tests/soak` runs it for longer.

use std::time::Duration;

#[test]
fn a_minute_of_soak() {
    let report = ipxtests::soak::run(Duration::from_secs(60), 1791, &false.into());
    println!("{report}");
}
