//! Parses and prints presentation addresses in the string notation of RFC 1278.
//!
//! A *presentation address* is OSI's full address of an application: a selector (a service's name,
//! like a port) for each layer, and one or more network (NSAP) addresses.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

use super::fields::{TCP, is_decimal, number, port_for_tcp};
use super::nsap;
use crate::PORT;

/// The name that abbreviates the fixed prefix of a network address on TCP. RFC 1278 §6 calls such a
/// name a *macro*. RFC 1006 is the original specification of ISO transport on TCP.
const INTERNET_MACRO: &str = "Internet-RFC-1006";
/// The standard macros that stand for a network with TCP. IXI was a European research network.
const TCP_MACROS: [&str; 2] = [INTERNET_MACRO, "IXI"];

/// A presentation address in the notation of RFC 1278, such as
/// `'0102'H/Internet-RFC-1006=10.0.0.6`.
///
/// In that example, the transport selector is the two octets 01 02, and the host is 10.0.0.6.
/// Parsing keeps only the network addresses that hold a TCP address, and fails if there are none.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PresentationAddress {
    /// Up to three selectors, which name a service in each OSI layer. The last is the transport
    /// selector. If all three are present, the order is presentation, session, transport.
    pub selectors: Vec<Vec<u8>>,
    /// Hosts, by name or by IP address, each with its TCP port.
    pub access_points: Vec<(String, u16)>,
}

/// Why a string is not a [`PresentationAddress`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{part:?} is not {expected}")]
pub struct AddressError {
    part: String,
    expected: &'static str,
}

fn error(part: &str, expected: &'static str) -> AddressError {
    AddressError {
        part: part.into(),
        expected,
    }
}

impl PresentationAddress {
    /// The transport selector (TSAP), which names a service as a port does.
    pub fn tsap(&self) -> Option<&[u8]> {
        self.selectors.last().map(Vec::as_slice)
    }
}

impl FromStr for PresentationAddress {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        // Up to three selectors each end in `/`. The network addresses follow, separated by `_`.
        let mut parts: Vec<_> = text.trim().splitn(4, '/').collect();
        let list = parts.pop().unwrap_or_default();
        let selectors = parts.into_iter().map(selector).collect::<Result<_, _>>()?;
        let access_points: Vec<_> = (list.split('_'))
            .filter_map(|address| access_point(address).transpose())
            .collect::<Result<_, _>>()?;
        if access_points.is_empty() {
            let expected = "an address on TCP, such as Internet-RFC-1006=10.0.0.6";
            return Err(error(list, expected));
        }
        Ok(Self {
            selectors,
            access_points,
        })
    }
}

/// Parses one selector: ASCII text (which OSI calls IA5), hex octets, a 16-bit number, or nothing.
fn selector(text: &str) -> Result<Vec<u8>, AddressError> {
    let within = |open, close| text.strip_prefix(open)?.strip_suffix(close);
    let octets = if let Some(ia5) = within("\"", "\"") {
        ia5.is_ascii().then(|| ia5.into())
    } else if let Some(digits) = within("'", "'H").or_else(|| within("'", "'h")) {
        hex::decode(digits).ok()
    } else if let Some(digits) = text.strip_prefix('#') {
        number::<u16>(digits).map(|number| number.to_be_bytes().into())
    } else {
        text.is_empty().then(Vec::new)
    };
    octets.ok_or_else(|| error(text, "a selector: \"text\", #number or 'hex'H"))
}

/// Parses one network address into a host and port. Returns `None` if it is not on TCP.
fn access_point(text: &str) -> Result<Option<(String, u16)>, AddressError> {
    if let Some((name, rest)) = text.split_once('=') {
        let fields: Vec<_> = rest.split('+').collect();
        let is_tcp = TCP_MACROS.iter().any(|it| it.eq_ignore_ascii_case(name));
        return match is_tcp {
            true => host_and_port(text, &fields),
            false => Ok(None),
        };
    }
    let is = |field: &str, word| field.eq_ignore_ascii_case(word);
    // An NSAP address consists of an initial domain part (IDP) and a domain-specific part (DSP).
    // The IDP is an authority and format identifier (AFI) and an initial domain identifier (IDI).
    let octets = match text.split('+').collect::<Vec<_>>()[..] {
        // The AFI, the IDI, the word `RFC-1006`, a `prefix` that names the network (03 is the
        // Internet) and the host, such as `TELEX+00728722+RFC-1006+03+10.0.0.6`. (RFC 1277 puts
        // IPv4 addresses under that Telex number.)
        [_, _, dsp, prefix, ref rest @ ..] if is(dsp, "RFC-1006") => {
            let prefix = number::<u8>(prefix).filter(|_| prefix.len() == 2);
            prefix.ok_or_else(|| error(text, "an address with a prefix of two digits"))?;
            return host_and_port(text, rest);
        }
        // `NS+` precedes a whole NSAP address, in dotted decimal or in hex.
        [form, dotted] if is(form, "NS") && dotted.contains('.') => {
            dotted.split('.').map(number).collect()
        }
        [form, digits] if is(form, "NS") => hex::decode(digits).ok(),
        // A `d` marks a decimal DSP. The AFI for Telex is 54, and its IDI has eight digits.
        [afi, idi, dsp] if is(afi, "TELEX") && dsp.starts_with(['d', 'D']) => {
            nsap::pack(format!("54{idi:0>8}{}", &dsp[1..]))
        }
        // The IDP in decimal and then the DSP, such as `5400728722+03010000000006`.
        [idp, dsp] if is_decimal(idp) => nsap::pack(format!("{idp}{dsp}")),
        _ => return Ok(None),
    };
    let octets =
        octets.ok_or_else(|| error(text, "an NSAP address in hex or in dotted decimal"))?;
    Ok(nsap::decode(&octets).map(|address| (address.ip().to_string(), address.port())))
}

/// Parses the fields `HOST[+PORT[+TRANSPORTS]]` of the address `text`. `TRANSPORTS` is a bit mask
/// of the protocols that the host supports. An empty mask counts as TCP. Returns `None` if the mask
/// excludes TCP.
fn host_and_port(text: &str, fields: &[&str]) -> Result<Option<(String, u16)>, AddressError> {
    let is_host = |host: &str| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-.".contains(c);
        !host.is_empty() && host.chars().all(is_allowed)
    };
    let (host, port, transports) = match *fields {
        [host] => (host, Some(PORT), Some(TCP)),
        [host, port] => (host, number(port), Some(TCP)),
        [host, port, transports] => (host, number(port), number(transports)),
        _ => ("", None, None),
    };
    match (port, transports) {
        (Some(port), Some(transports)) if is_host(host) => {
            Ok(port_for_tcp(port, transports).map(|port| (host.into(), port)))
        }
        _ => Err(error(
            text,
            "an address that ends in HOST[+PORT[+TRANSPORTS]]",
        )),
    }
}

/// The port of an IPv6 address is not printed, because RFC 1278 has no syntax for it.
impl fmt::Display for PresentationAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = |c: &u8| c.is_ascii_alphanumeric() || b"+-.".contains(c);
        for selector in &self.selectors {
            match selector.iter().all(is_plain) {
                _ if selector.is_empty() => f.write_str("/"),
                true => write!(f, "\"{}\"/", selector.escape_ascii()),
                false => write!(f, "'{}'H/", hex::encode(selector)),
            }?;
        }
        for (index, (host, port)) in self.access_points.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { "_" })?;
            let ipv6 = host.parse::<Ipv6Addr>().ok();
            match ipv6.and_then(|host| nsap::encode(SocketAddr::from((host, PORT)))) {
                Some(octets) => write!(f, "NS+{}", hex::encode(octets)),
                None if *port == PORT => write!(f, "{INTERNET_MACRO}={host}"),
                None => write!(f, "{INTERNET_MACRO}={host}+{port}"),
            }?;
        }
        Ok(())
    }
}
