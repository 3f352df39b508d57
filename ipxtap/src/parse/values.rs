//! Parsers for single values: device names, network numbers, MTUs and so on.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use ipnet::Ipv4Net;
use ipxstack::address::{NetworkNumber, Node};
use ipxstack::link::Framing;
use ipxstack::wire::ipv4::is_host;
use ipxstack::wire::ipx::MIN_MTU;
use ipxstack::wire::rip::DEFAULT_ROUTE;
use nix::unistd::Group;

use super::spelling::{nearest, unknown};

const MTU_RANGE: RangeInclusive<usize> = MIN_MTU..=65_535;

/// The longest name that IPX's Service Advertising Protocol (SAP) can carry. Its name field has 48
/// bytes, including a terminating NUL.
pub(crate) const MAX_NAME: usize = 47;

/// The value that `choices` pairs with the word `text`, in any letter case.
pub(crate) fn choice<T: Copy>(choices: &[(&str, T)], text: &str) -> Result<T, String> {
    let found = choices.iter().find(|it| it.0.eq_ignore_ascii_case(text));
    let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
    (found.map(|&(_, value)| value)).ok_or_else(|| unknown("value", text, &names))
}

pub(crate) fn yes_or_no(text: &str) -> Result<bool, String> {
    let words = [
        ("yes", true),
        ("no", false),
        ("true", true),
        ("false", false),
    ];
    choice(&words, text)
}

pub(crate) fn device(name: &str) -> Result<String, String> {
    // The kernel would truncate a longer name, and would replace `%d` in a name with a number.
    let is_allowed = |c: char| c.is_ascii_graphic() && !"/:%".contains(c);
    if !(1..libc::IFNAMSIZ).contains(&name.len()) || !name.chars().all(is_allowed) {
        return Err(format!(
            "{name:?} is not a device name: give 1 to 15 characters, without /, : or %"
        ));
    }
    Ok(name.to_owned())
}

/// An IPX network number, in hex. The highest two are reserved: `fffffffe` is the default route,
/// and `ffffffff` means all networks.
pub(crate) fn network(text: &str) -> Result<NetworkNumber, String> {
    match text.parse::<NetworkNumber>() {
        Ok(network) if network >= DEFAULT_ROUTE => {
            Err(format!("network {text} is reserved: give a lower number"))
        }
        network => network.map_err(|error| error.to_string()),
    }
}

/// A network number that RIP can advertise, which excludes 0.
pub(crate) fn nonzero_network(text: &str) -> Result<NetworkNumber, String> {
    match network(text)? {
        NetworkNumber::LOCAL => Err("network 0 means \"this network\": give 1 to fffffffd".into()),
        network => Ok(network),
    }
}

pub(crate) fn network_range(text: &str) -> Result<RangeInclusive<NetworkNumber>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = nonzero_network(first.trim())?..=nonzero_network(last.trim())?;
    match range.is_empty() {
        true => Err(format!(
            "the range {text:?} is empty: give FIRST-LAST, the lower one first"
        )),
        false => Ok(range),
    }
}

/// A node address: the six-byte host part of an IPX address, which on Ethernet is the MAC address.
pub(crate) fn node(text: &str) -> Result<Node, String> {
    match text.parse::<Node>() {
        Ok(node) if !node.is_unicast() => Err(format!(
            "node {node} cannot be a station's MAC address: give one that is not zero and whose first byte is even"
        )),
        node => node.map_err(|error| error.to_string()),
    }
}

/// A host's own IPv4 address, with the prefix length of its subnet.
pub(crate) fn ipv4(text: &str) -> Result<Ipv4Net, String> {
    let is_usable = |net: &Ipv4Net| {
        let is_network_or_broadcast =
            net.prefix_len() < 31 && [net.network(), net.broadcast()].contains(&net.addr());
        !is_network_or_broadcast && net.prefix_len() >= 8 && is_host(net.addr())
    };
    text.parse().ok().filter(is_usable).ok_or_else(|| {
        format!("{text:?} is not a host's IPv4 address with a prefix of 8 to 32 bits: give one such as 192.0.2.1/24")
    })
}

/// One of the four ways to put IPX in an Ethernet frame, given by our name for it, or by NetWare's
/// or Cisco's name. Returns `None` for `auto`.
pub(crate) fn framing(text: &str) -> Result<Option<Framing>, String> {
    let normalized = text.to_ascii_lowercase().replace(['-', '_', ' ', '.'], "");
    match normalized.strip_prefix("ethernet").unwrap_or(&normalized) {
        "auto" => Ok(None),
        "ii" | "2" | "arpa" | "etherii" => Ok(Some(Framing::EthernetII)),
        "8023" | "raw" | "raw8023" | "novellether" => Ok(Some(Framing::Raw)),
        "8022" | "llc" | "sap" | "iso1" => Ok(Some(Framing::Llc)),
        "snap" => Ok(Some(Framing::Snap)),
        _ => {
            let names = ["ethernet-ii", "802.3", "802.2", "snap", "auto"];
            // NetWare's names all start with `Ethernet_`, so look for a typo only after the first
            // separator.
            let rest = text
                .split_once(['_', '-', ' '])
                .map_or(text, |(_, rest)| rest);
            Err(match nearest(rest, names.into_iter()) {
                Some(name) => format!("unknown framing {text:?}: did you mean {name:?}?"),
                None => unknown("framing", text, &names),
            })
        }
    }
}

pub(crate) fn mtu(text: &str) -> Result<usize, String> {
    let (min, max) = MTU_RANGE.into_inner();
    let mtu = text.parse().ok().filter(|mtu| MTU_RANGE.contains(mtu));
    mtu.ok_or_else(|| format!("{text:?} is not an MTU: give a number from {min} to {max}"))
}

pub(crate) fn number<T: FromStr + PartialOrd + Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| {
        format!(
            "{text:?} is not valid: give a number from {} to {}",
            range.start(),
            range.end()
        )
    })
}

pub(crate) fn port(text: &str) -> Result<u16, String> {
    let port = text.parse().ok().filter(|&port| port != 0);
    port.ok_or_else(|| format!("{text:?} is not a port: give a number from 1 to 65535"))
}

/// A host name that SAP can advertise.
pub(crate) fn name(text: &str) -> Result<String, String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if !(1..=MAX_NAME).contains(&text.len()) || !text.chars().all(is_allowed) {
        return Err(format!(
            "a name has 1 to {MAX_NAME} letters, digits, hyphens and underscores"
        ));
    }
    if text.eq_ignore_ascii_case("ipx") {
        return Err("the name ipx is reserved for the local node: choose another".into());
    }
    Ok(text.to_owned())
}

/// A Unix group, by name or number.
pub(crate) fn group(text: &str) -> Result<Group, String> {
    let by_number = || Group::from_gid(text.parse::<u32>().ok()?.into()).ok()?;
    let group = Group::from_name(text).ok().flatten().or_else(by_number);
    group.ok_or_else(|| format!("there is no such group: create it with `groupadd {text}`"))
}

/// An amount of memory, in bytes.
pub(crate) fn memory(text: &str) -> Result<usize, String> {
    (parse_size::parse_size(text).ok())
        .and_then(|bytes| usize::try_from(bytes).ok())
        .filter(|&bytes| bytes >= 4 << 20)
        .ok_or_else(|| "give a size of at least 4MiB, such as 512MiB or 2GiB".into())
}

/// The range from which IPv4 stand-ins, the addresses that represent IPX nodes, are leased.
pub(crate) fn pool(text: &str) -> Result<Ipv4Net, String> {
    let pool: Ipv4Net = text
        .parse()
        .map_err(|_| "give a range such as 198.18.0.0/15")?;
    if !(8..=29).contains(&pool.prefix_len()) {
        return Err("give a prefix length from 8 to 29".into());
    }
    // `is_host` excludes loopback addresses. Servers trust those, so IPX peers must not appear to
    // have one. The other ranges that it excludes are not valid for hosts.
    if !is_host(pool.addr()) {
        return Err("give unicast addresses outside 0.0.0.0/8 and 127.0.0.0/8".into());
    }
    Ok(pool.trunc())
}
