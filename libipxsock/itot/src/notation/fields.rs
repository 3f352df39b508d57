//! Reads the numeric fields that address strings and NSAP addresses have in common.

use std::str::FromStr;

use crate::PORT;

/// RFC 1277 §4.5: in a transport set, the bit for TCP.
pub(super) const TCP: u16 = 1;

/// An empty transport set means TCP. A port of 0 can only stand for the default, before such a set.
pub(super) fn port_for_tcp(port: u16, transports: u16) -> Option<u16> {
    (transports == 0 || transports & TCP != 0).then_some(if port == 0 { PORT } else { port })
}

pub(super) fn is_decimal(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|digit| digit.is_ascii_digit())
}

pub(super) fn number<T: FromStr>(digits: &str) -> Option<T> {
    digits.parse().ok().filter(|_| is_decimal(digits))
}
