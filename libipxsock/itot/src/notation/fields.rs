//! Reads the numeric fields that RFC 1278's address strings and OSI's network (NSAP) addresses have
//! in common.

use std::str::FromStr;

use crate::PORT;

/// The bit for TCP in a transport set, which lists the protocols that an address supports (RFC 1277
/// §4.5).
pub(super) const TCP: u16 = 1;

/// The port to use, if the transport set allows TCP. An empty set means TCP. Port 0 means the
/// default port, 102, because an address that gives a transport set cannot omit the port field
/// before it.
pub(super) fn port_for_tcp(port: u16, transports: u16) -> Option<u16> {
    (transports == 0 || transports & TCP != 0).then_some(if port == 0 { PORT } else { port })
}

pub(super) fn is_decimal(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|digit| digit.is_ascii_digit())
}

/// Parses decimal digits. Unlike `str::parse`, this refuses a leading sign.
pub(super) fn number<T: FromStr>(digits: &str) -> Option<T> {
    digits.parse().ok().filter(|_| is_decimal(digits))
}
