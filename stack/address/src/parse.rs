//! Parses IPX addresses from text, in each of their usual notations.

use std::str::FromStr;

use crate::{IpxAddress, NetworkNumber, Node};

/// Why a string is not a valid address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// The network number is malformed.
    #[error("{0:?} is not a network number: give 1 to 8 hex digits, such as 2a")]
    Network(String),
    /// The node address is malformed.
    #[error("{0:?} is not a node: give 12 hex digits, such as 020000000001 or 02:00:00:00:00:01")]
    Node(String),
    /// The text does not have the form `NETWORK.NODE`.
    #[error("{0:?} is not an IPX address: give NETWORK.NODE, such as 0000002a.020000000001")]
    Address(String),
}

/// Removes the suffix `.ipx` from a host name, or returns `None` if it has no such suffix. The
/// suffix may be in any letter case, and may be followed by a final dot.
pub fn strip_ipx_suffix(name: &str) -> Option<&str> {
    let (host, domain) = name.strip_suffix('.').unwrap_or(name).rsplit_once('.')?;
    domain.eq_ignore_ascii_case("ipx").then_some(host)
}

fn strip_0x(text: &str) -> &str {
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
    digits.unwrap_or(text)
}

/// Parses up to `max_digits` hex digits. Unlike `from_str_radix`, this rejects a leading sign.
fn hex(digits: &str, max_digits: usize) -> Option<u64> {
    let is_valid =
        digits.len() <= max_digits && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    u64::from_str_radix(digits, 16).ok().filter(|_| is_valid)
}

/// Parses an IPX socket number, or a service type of SAP (the Service Advertising Protocol): up to
/// four hex digits, with or without `0x`.
pub fn parse_hex_u16(text: &str) -> Option<u16> {
    hex(strip_0x(text), 4).map(|number| number as u16)
}

impl FromStr for NetworkNumber {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let number = hex(strip_0x(text), 8).ok_or_else(|| ParseError::Network(text.into()))?;
        Ok(Self(number as u32))
    }
}

/// Parses a node address written as 12 hex digits, as three groups (Cisco's notation) or as six
/// groups.
fn parse_node_address(text: &str) -> Option<u64> {
    let mut groups = text.split(['.', ':', '-']);
    // Without separators, all twelve digits are required. Otherwise a typo that drops one would
    // silently name another station.
    let digits = match groups.clone().count() {
        1 if text.len() == 12 => 12,
        3 => 4,
        6 => 2,
        _ => return None,
    };
    groups.try_fold(0, |number, group| {
        Some(number << (4 * digits) | hex(group, digits)?)
    })
}

impl FromStr for Node {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let number =
            parse_node_address(strip_0x(text)).ok_or_else(|| ParseError::Node(text.into()))?;
        let [_, _, node @ ..] = number.to_be_bytes();
        Ok(Self(node))
    }
}

impl FromStr for IpxAddress {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (network, node) = text
            .split_once(['.', ':'])
            .ok_or_else(|| ParseError::Address(text.into()))?;
        // Reject IPv4 addresses: 10.0.0.1 would parse as network 10 and the node 0.0.1 in Cisco's
        // notation, which is 00000010.000000000001.
        if text.parse::<std::net::Ipv4Addr>().is_ok() {
            return Err(ParseError::Address(text.into()));
        }
        Ok(Self {
            network: network.parse()?,
            node: node.parse()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_prints_the_same() {
        for spelling in [
            "0000002a.02000000ab01",
            "0000002A.02000000AB01",
            "2a.02000000ab01",
            "0x2a.0x02000000ab01",
            "0X2A.02000000ab01",
            "0000002A:02000000AB01",
            "2a.0200.0000.ab01",
            "2a.200.0.ab01",
            "2a.02:00:00:00:ab:01",
            "2a:02:00:00:00:ab:01",
            "2a.02-00-00-00-AB-01",
            "2a.2:0:0:0:ab:1",
        ] {
            let address: IpxAddress = spelling.parse().expect(spelling);
            assert_eq!(address.to_string(), "0000002a.02000000ab01", "{spelling}");
        }
    }

    #[test]
    fn malformed_addresses_are_rejected() {
        for text in [
            "",
            "2a",
            "2a.",
            ".020000000001",
            "10000002a.020000000001",
            "+2a.020000000001",
            "2a.+20000000001",
            "2a.02000000001",
            "2a.0200000000011",
            "2a.02:00:00:00:01",
            "2a.02:00:00:00::01",
            "2a.0200.0000.00001",
            "2g.020000000001",
            "2a.02000000000é",
            "02:00:00:00:00:01",
            "10.0.0.1",
        ] {
            assert!(text.parse::<IpxAddress>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_error_names_the_malformed_part() {
        let error = "2a.0200".parse::<IpxAddress>().unwrap_err();
        assert_eq!(error, ParseError::Node("0200".into()));
    }

    #[test]
    fn the_ipx_suffix_is_found_in_upper_or_lower_case() {
        assert_eq!(strip_ipx_suffix("alpha.IPX"), Some("alpha"));
        assert_eq!(strip_ipx_suffix("a.b.ipx."), Some("a.b"));
        assert_eq!(strip_ipx_suffix("ipx.example"), None);
        assert_eq!(strip_ipx_suffix("ipx"), None);
    }
}
