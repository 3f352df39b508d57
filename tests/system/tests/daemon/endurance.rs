//! A minute of what `tests/soak` runs.

use std::time::Duration;

#[test]
fn a_minute_of_soak() {
    let report = ipxtests::soak::run(Duration::from_secs(60), 1791, &false.into());
    println!("{report}");
}
