//! Parsers for flags that take a time in seconds.

use std::time::Duration;

/// Accepts any time, including 0.
pub fn any(text: &str) -> Result<Duration, &'static str> {
    parse(text).ok_or("give a number of seconds, such as 0.5")
}

pub fn positive(text: &str) -> Result<Duration, &'static str> {
    let time = parse(text).filter(|time| !time.is_zero());
    time.ok_or("give a number of seconds above 0, such as 0.5")
}

pub fn up_to_a_day(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
    let time = parse(text).filter(|time| range.contains(time));
    time.ok_or("give seconds from 0.001 to 86400")
}

fn parse(text: &str) -> Option<Duration> {
    Duration::try_from_secs_f64(text.parse().ok()?).ok()
}
