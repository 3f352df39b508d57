//! The four services of `ipx serve`, and the text that daytime and chargen send.

use std::time::SystemTime;

/// A service. Its value is its port, for both TCP and UDP.
#[derive(Clone, Copy)]
pub enum Service {
    /// RFC 862: sends back what it receives.
    Echo = 7,
    /// RFC 863: sends nothing.
    Discard = 9,
    /// RFC 867: sends the date and time.
    Daytime = 13,
    /// RFC 864: sends lines of characters.
    Chargen = 19,
}

impl Service {
    pub const ALL: [Self; 4] = [Self::Echo, Self::Discard, Self::Daytime, Self::Chargen];

    pub fn port(self) -> u16 {
        self as u16
    }
}

/// The current time in UTC, as one line.
pub fn daytime() -> Vec<u8> {
    format!(
        "{}\r\n",
        humantime::format_rfc3339_seconds(SystemTime::now())
    )
    .into()
}

/// The number of lines after which chargen's pattern repeats: one for each printable character.
pub const CHARGEN_PERIOD: usize = 95;

/// The first `lines` lines of the usual pattern. Each has 72 printable characters, and starts one
/// character later than the line before.
pub fn chargen(lines: usize) -> Vec<u8> {
    let line = |first| (b' '..=b'~').cycle().skip(first).take(72).chain(*b"\r\n");
    (0..lines).flat_map(line).collect()
}
