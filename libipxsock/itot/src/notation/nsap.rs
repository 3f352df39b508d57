//! Encodes and decodes an IP address inside an OSI network (NSAP) address (RFC 2126 §5.2).

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::fields::{number, port_for_tcp};
use crate::PORT;

/// The digits that start an IPv4 NSAP address (RFC 1277 appendix A). The RFC puts IP addresses in
/// the address space of one Telex number. So 54 is the authority and format identifier (AFI) for
/// Telex numbers, 00728722 is that number, and 03 is the prefix for the Internet.
const INTERNET: &str = "540072872203";

/// The start of an NSAP address in IANA's format (RFC 4548): the AFI 0x35, and then a two-octet
/// code for IPv6 or IPv4. The domain-specific part (DSP), which holds the IP address, follows them.
const IANA_IPV6: [u8; 3] = [0x35, 0, 0];
const IANA_IPV4: [u8; 3] = [0x35, 0, 1];
const IANA_DSP_LEN: usize = 17;

/// The last octet of an IPv6 NSAP address, which RFC 2126 §5.2 sets to this value.
const SELECTOR: u8 = 0x80;

/// Encodes an IPv4 (RFC 1277) or IPv6 (RFC 1888) address. Returns `None` for IPv6 with a port other
/// than the default, 102, because the IPv6 form has no field for a port.
pub fn encode(address: SocketAddr) -> Option<Vec<u8>> {
    match address {
        SocketAddr::V4(address) => {
            let [a, b, c, d] = address.ip().octets();
            let digits = format!("{INTERNET}{a:03}{b:03}{c:03}{d:03}");
            pack(match address.port() {
                PORT => digits,
                port => format!("{digits}{port:05}"),
            })
        }
        SocketAddr::V6(address) => (address.port() == PORT)
            .then(|| [&IANA_IPV6[..], &address.ip().octets(), &[SELECTOR]].concat()),
    }
}

/// Decodes the TCP address in an NSAP address, if there is one. Besides the forms that `encode`
/// writes, this understands the IPv4 form of RFC 4548.
pub fn decode(nsap: &[u8]) -> Option<SocketAddr> {
    match nsap.split_first_chunk()? {
        (&IANA_IPV6, dsp) if dsp.len() == IANA_DSP_LEN => {
            Some((Ipv6Addr::from(*dsp.first_chunk::<16>()?), PORT).into())
        }
        (&IANA_IPV4, dsp) if dsp.len() == IANA_DSP_LEN => {
            Some((Ipv4Addr::from(*dsp.first_chunk::<4>()?), PORT).into())
        }
        _ => decode_digits(hex::encode(nsap).strip_prefix(INTERNET)?),
    }
}

/// Decodes RFC 1277's decimal digits: 12 for the IPv4 address, then optionally 5 for the port and 5
/// for the transport set (a bit mask of the protocols that the address supports).
fn decode_digits(digits: &str) -> Option<SocketAddr> {
    // An odd number of digits is padded with `f`.
    let digits = digits.strip_suffix('f').unwrap_or(digits);
    let (host, rest) = digits.split_at_checked(12)?;
    let [a, b, c, d] = [0, 3, 6, 9].map(|at| number::<u8>(&host[at..at + 3]));
    let port = match rest.len() {
        0 => PORT,
        // No transport set is given, so pass the empty set, 0, which means TCP.
        5 => port_for_tcp(number(rest)?, 0)?,
        10 => port_for_tcp(number(&rest[..5])?, number(&rest[5..])?)?,
        _ => return None,
    };
    Some(([a?, b?, c?, d?], port).into())
}

/// Packs two digits into each octet. An odd count is padded with `f`.
pub(super) fn pack(mut digits: String) -> Option<Vec<u8>> {
    if !digits.len().is_multiple_of(2) {
        digits.push('f');
    }
    hex::decode(digits).ok()
}
