//! The kinds of wide-area link, and parsers for the keys and values that they share.

mod line;
#[cfg(test)]
mod tests;
mod xot;

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ipxstack_wan::{PortConfig, Protocol};

use crate::links::{Kind, SettingError, Spec};
use crate::parse::{self, choice, yes_or_no};

/// On a slower line, IPXWAN repeats its Timer Request before the answer can be back.
const SPEEDS: RangeInclusive<u32> = 1200..=1_000_000_000;

/// Lists the keys that every kind has, followed by the given ones.
macro_rules! keys {
    ($($key:literal),*) => { &["mtu", "speed", "ipxwan-timeout", $($key),*] };
}

macro_rules! xot_keys {
    ($($key:literal),*) => {
        keys![
            "local", "remote", "allow", "ipx", "ipv4", "peer", "encapsulation", "circuits",
            "switch", "pvc", "remote-pvc", "interface", "remote-interface", "modulo",
            "packet-size", "window", "reverse-charging", "idle", "hold", "hold-down",
            "max-circuits" $(, $key)*
        ]
    };
}

pub(crate) const KINDS: &[Kind] = &[
    Kind {
        name: "xot",
        keys: xot_keys!["listen"],
        help: "xot:HOST[:PORT]\n\
               Calls another router over X.25 on TCP (port 1998).\n\
               local=X121 and remote=X121 are the two addresses.\n\
               To carry IPX, this and the kinds below need\n\
               --internal-network and --wan-pool. Their other keys\n\
               are in the manual, in docs/reference/wan.md.",
        parse: |spec| Ok(Box::new(xot::calling(spec)?)),
    },
    Kind {
        name: "xot-listen",
        keys: xot_keys![],
        help: "xot-listen:ADDRESS[:PORT]\n\
               Takes such calls, from anybody who can reach it: XOT has\n\
               no authentication. allow=X121 lists the callers, and\n\
               switch=PREFIX@HOST passes calls on.",
        parse: |spec| Ok(Box::new(xot::listening(spec)?)),
    },
    Kind {
        name: "ppp",
        keys: keys!["echo", "accm", "rtscts"],
        help: "ppp:LINE\n\
               PPP to another router. LINE is a serial device,\n\
               tcp:HOST:PORT or listen:ADDRESS:PORT.\n\
               speed=N is in bit/s [default: 115200 on a device].",
        parse: |spec| Ok(Box::new(line::ppp(spec)?)),
    },
    Kind {
        name: "frame-relay",
        keys: keys!["dlci", "accm", "rtscts"],
        help: "frame-relay:LINE\n\
               Frame Relay on such a line, with a link for each\n\
               dlci=N [default: 16].",
        parse: |spec| Ok(Box::new(line::frame_relay(spec)?)),
    },
];

/// Reads the keys that every kind has.
fn port(spec: &Spec, protocol: Protocol) -> Result<PortConfig, SettingError> {
    let mut config = PortConfig::new(protocol);
    set(spec, "mtu", &mut config.link.mtu, number(576..=1600))?;
    set(spec, "ipxwan-timeout", &mut config.link.timeout, seconds(1))?;
    config.speed = spec.get("speed", number(SPEEDS))?;
    Ok(config)
}

/// Replaces a default if its key is given.
fn set<T>(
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
fn list<T>(
    spec: &Spec,
    key: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, SettingError> {
    let each = |text: &str| text.split('+').map(|it| parse(it.trim())).collect();
    let lists: Vec<Vec<T>> = spec.all(key, each)?;
    Ok(lists.into_iter().flatten().collect())
}

fn number<T: FromStr + PartialOrd + Display + Clone>(
    range: RangeInclusive<T>,
) -> impl Fn(&str) -> Result<T, String> {
    move |text| parse::number(text, range.clone())
}

fn seconds(min: u64) -> impl Fn(&str) -> Result<Duration, String> {
    move |text| {
        let count = number(min..=86_400)(text.strip_suffix('s').unwrap_or(text));
        (count.map(Duration::from_secs)).map_err(|error| format!("{error} (seconds)"))
    }
}

fn seconds_or_never(text: &str) -> Result<Option<Duration>, String> {
    match text.to_ascii_lowercase().as_str() {
        "never" | "infinite" | "off" | "0" => Ok(None),
        text => (seconds(1)(text).map(Some)).map_err(|error| format!("{error}, or never")),
    }
}

fn first_repeat<T: PartialEq>(items: &[T]) -> Option<&T> {
    let mut all = items.iter().enumerate();
    all.find_map(|(index, item)| items[..index].contains(item).then_some(item))
}
