//! Parsers for the keys and values that all kinds of wide-area link share.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ipxstack_wan::{PortConfig, Protocol};

use crate::links::{SettingError, Spec};
use crate::parse;

/// The allowed values of `speed=`, in bit/s. On a slower serial line, IPXWAN (the handshake that
/// starts a WAN link) would retransmit its first packet, the Timer Request, before the answer could
/// arrive.
const SPEEDS: RangeInclusive<u32> = 1200..=1_000_000_000;

/// Parses the keys that every kind of WAN link has.
pub(super) fn port_config(spec: &Spec, protocol: Protocol) -> Result<PortConfig, SettingError> {
    let mut config = PortConfig::new(protocol);
    set(spec, "mtu", &mut config.link.mtu, number(576..=1600))?;
    set(spec, "ipxwan-timeout", &mut config.link.timeout, seconds(1))?;
    config.speed = spec.get("speed", number(SPEEDS))?;
    Ok(config)
}

/// Overwrites the default in `field` if `key` is given.
pub(super) fn set<T>(
    spec: &Spec,
    key: &str,
    field: &mut T,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<(), SettingError> {
    if let Some(value) = spec.get(key, parse)? {
        *field = value;
    }
    Ok(())
}

/// Parses all values of a key. The key may be repeated, and each occurrence may join several values
/// with `+`.
pub(super) fn list<T>(
    spec: &Spec,
    key: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, SettingError> {
    let each = |text: &str| text.split('+').map(|it| parse(it.trim())).collect();
    let lists: Vec<Vec<T>> = spec.all(key, each)?;
    Ok(lists.into_iter().flatten().collect())
}

pub(super) fn number<T: FromStr + PartialOrd + Display + Clone>(
    range: RangeInclusive<T>,
) -> impl Fn(&str) -> Result<T, String> {
    move |text| parse::number(text, range.clone())
}

/// A parser for a time between `min` seconds and one day. The number may end in `s`.
pub(super) fn seconds(min: u64) -> impl Fn(&str) -> Result<Duration, String> {
    move |text| {
        let count = number(min..=86_400)(text.strip_suffix('s').unwrap_or(text));
        (count.map(Duration::from_secs)).map_err(|error| format!("{error} (seconds)"))
    }
}

pub(super) fn seconds_or_never(text: &str) -> Result<Option<Duration>, String> {
    match text.to_ascii_lowercase().as_str() {
        "never" | "infinite" | "off" | "0" => Ok(None),
        text => (seconds(1)(text).map(Some)).map_err(|error| format!("{error}, or never")),
    }
}

/// The first item that equals an earlier one.
pub(super) fn first_repeat<T: PartialEq>(items: &[T]) -> Option<&T> {
    let mut all = items.iter().enumerate();
    all.find_map(|(index, item)| items[..index].contains(item).then_some(item))
}
