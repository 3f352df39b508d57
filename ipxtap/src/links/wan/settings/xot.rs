//! Parses the settings of `xot:HOST` and `xot-listen:ADDRESS`.
//!
//! XOT is X.25 over TCP (RFC 1613). In X.25, a *call* sets up a virtual circuit to an *X.121
//! address*, which resembles a telephone number. A *gateway* here is the TCP peer to which calls
//! are sent. `docs/reference/wan.md` explains each key.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use ipxstack_wan::wire::call::X121;
use ipxstack_wan::wire::x25::Modulo;
use ipxstack_wan::wire::xot::PORT;
use ipxstack_wan::{Encapsulation, FlowControl, Peer, Protocol, PvcConfig, XotConfig};

use super::common::{first_repeat, list, number, port_config, seconds, seconds_or_never, set};
use crate::links::lookup::ListenAddress;
use crate::links::wan::config::WanConfig;
use crate::links::{SettingError, Spec};
use crate::parse;
use crate::parse::HostPort;
use crate::parse::{choice, yes_or_no};

const MAX_CIRCUITS_PER_PEER: usize = 16;
const MAX_CONNECTIONS: usize = 4096;
/// The default interface name of our end of a permanent circuit. The peer's name defaults to ours.
/// XOT identifies such a circuit by interface name and channel number.
const DEFAULT_INTERFACE: &str = "Serial0";
const PEER_KEYS: [&str; 4] = ["ip", "via", "encapsulation", "circuits"];

/// Parses an `xot:` link, which makes calls, and accepts them too if it has `listen=`.
pub(super) fn calling(spec: &Spec) -> Result<WanConfig, SettingError> {
    parse_keys(
        spec,
        Some(spec.target(gateway)?),
        spec.get("listen", host_port)?,
    )
}

/// Parses an `xot-listen:` link, which accepts calls and has no default gateway.
pub(super) fn listening(spec: &Spec) -> Result<WanConfig, SettingError> {
    parse_keys(spec, None, Some(spec.target(host_port)?))
}

fn parse_keys(
    spec: &Spec,
    gateway: Option<String>,
    listen: Option<HostPort>,
) -> Result<WanConfig, SettingError> {
    let mut xot = XotConfig::new(gateway);
    xot.listens = listen.is_some();
    set(spec, "local", &mut xot.local, x121)?;
    set(spec, "remote", &mut xot.remote, x121)?;
    set(spec, "ipx", &mut xot.ipx, yes_or_no)?;
    set(spec, "encapsulation", &mut xot.encapsulation, encapsulation)?;
    set(spec, "circuits", &mut xot.circuits, circuits)?;
    set(spec, "idle", &mut xot.idle, seconds_or_never)?;
    set(spec, "hold", &mut xot.holding_time, seconds(0))?;
    set(spec, "hold-down", &mut xot.hold_down, seconds(0))?;
    let max = number(1..=MAX_CONNECTIONS);
    set(spec, "max-circuits", &mut xot.max_connections, max)?;
    let charging = spec.get("reverse-charging", reverse_charging)?;
    (xot.accepts_reverse_charging, xot.requests_reverse_charging) = charging.unwrap_or_default();
    xot.allowed = list(spec, "allow", x121)?;
    xot.switched = list(spec, "switch", switch)?;
    xot.peers = spec.all("peer", peer)?;
    xot.ipv4 = spec.get("ipv4", parse::ipv4)?;
    xot.permanent = permanent(spec)?;
    parse_flow_control(spec, &mut xot)?;
    check(&xot)?;
    Ok(WanConfig {
        port: port_config(spec, Protocol::Xot(Box::new(xot)))?,
        listen: listen.map(ListenAddress::new),
        serial: None,
        ipxcp: None,
    })
}

/// Parses X.25's flow control keys: the range of sequence numbers (`modulo=`), the packet size and
/// the window. Our outgoing calls request the given size and window, and incoming calls are granted
/// at most those, except that a caller's request is never lowered below X.25's standard values.
fn parse_flow_control(spec: &Spec, xot: &mut XotConfig) -> Result<(), SettingError> {
    let modulos = [("8", Modulo::Basic), ("128", Modulo::Extended)];
    set(spec, "modulo", &mut xot.modulo, |text| {
        choice(&modulos, text)
    })?;
    // A permanent circuit has no call in which to negotiate, so it defaults to X.25's standard
    // packet size and window.
    if xot.permanent.is_some() {
        xot.flow = FlowControl::STANDARD;
    }
    let sizes = spec.get("packet-size", per_direction(packet_size))?;
    let windows = spec.get("window", per_direction(number(1..=Modulo::Extended.max())))?;
    for flow in [&mut xot.flow, &mut xot.max_flow] {
        if let Some(sizes) = sizes {
            [flow.inbound.packet_size, flow.outbound.packet_size] = sizes;
        }
        if let Some(windows) = windows {
            [flow.inbound.window, flow.outbound.window] = windows;
        }
    }
    // `modulo=` applies to outgoing calls. An incoming call brings its own modulo, so the window
    // must fit `modulo=` only if the link makes calls.
    let makes_calls = xot.gateway.is_some() || xot.peers.iter().any(|it| it.gateway.is_some());
    if makes_calls && xot.flow.inbound.window.max(xot.flow.outbound.window) > xot.modulo.max() {
        let text = "a window above 7 needs longer sequence numbers: add modulo=128";
        return Err(SettingError::in_key("window", text));
    }
    Ok(())
}

/// Parses the keys of a permanent virtual circuit (PVC), which needs no call. Returns `None`
/// without `pvc=`.
fn permanent(spec: &Spec) -> Result<Option<PvcConfig>, SettingError> {
    let channel = |key| spec.get(key, number(1..=4095));
    let (own, theirs) = (channel("pvc")?, channel("remote-pvc")?);
    let name = spec.get("interface", interface)?;
    let their_name = spec.get("remote-interface", interface)?;
    let Some(own) = own else {
        return match theirs.is_some() || name.is_some() || their_name.is_some() {
            true => Err("interface=, remote-interface= and remote-pvc= are for a permanent circuit: add pvc=CHANNEL".into()),
            false => Ok(None),
        };
    };
    let name = name.unwrap_or(DEFAULT_INTERFACE.into());
    Ok(Some(PvcConfig {
        interfaces: [name.clone(), their_name.unwrap_or(name)],
        channels: [own, theirs.unwrap_or(own)],
    }))
}

/// Rejects combinations of keys that contradict each other or have no effect.
fn check(xot: &XotConfig) -> Result<(), SettingError> {
    let reject = |key, text: String| Err(SettingError::in_key(key, text));
    let addresses: Vec<_> = xot.peers.iter().map(|peer| peer.address).collect();
    let hosts: Vec<_> = xot.peers.iter().flat_map(|peer| &peer.hosts).collect();
    let prefixes: Vec<_> = xot.switched.iter().map(|(prefix, _)| prefix).collect();
    if let Some(address) = first_repeat(&addresses) {
        let text =
            format!("peer={address} is given twice: give it once, and list all its ip= there");
        return reject("peer", text);
    }
    if let Some(host) = first_repeat(&hosts).map(|host| host.addr()) {
        return reject("peer", format!("ip={host} is given twice: keep one"));
    }
    let is_off_subnet = |host: &&&Ipv4Net| xot.ipv4.is_none_or(|own| !own.contains(**host));
    if let Some(host) = hosts.iter().find(is_off_subnet).map(|host| host.addr()) {
        let text = format!(
            "ip={host} is not on the link's subnet: give ipv4=ADDRESS/PREFIX that contains it"
        );
        return reject("peer", text);
    }
    if let Some(prefix) = first_repeat(&prefixes) {
        return reject(
            "switch",
            format!("switch={prefix}@ is given twice: keep one"),
        );
    }
    for (key, is_given) in [
        ("allow", !xot.allowed.is_empty()),
        ("switch", !prefixes.is_empty()),
    ] {
        if is_given && !xot.listens {
            let text = format!(
                "{key}= applies only to incoming calls: use xot-listen:, or add listen=ADDRESS"
            );
            return reject(key, text);
        }
    }
    if !xot.ipx && xot.permanent.is_some() {
        return reject(
            "ipx",
            "a permanent circuit carries only IPX: leave out ipx=no".into(),
        );
    }
    if !xot.ipx && xot.ipv4.is_none() && prefixes.is_empty() {
        return reject(
            "ipx",
            "with ipx=no the link has nothing to do: add ipv4= or switch=".into(),
        );
    }
    Ok(())
}

fn host_port(text: &str) -> Result<HostPort, String> {
    HostPort::parse(text, Some(PORT))
}

/// Parses the `HOST[:PORT]` of an XOT gateway: the TCP peer to which X.25 calls are sent.
fn gateway(text: &str) -> Result<String, String> {
    host_port(text).map(|host_port| host_port.to_string())
}

fn x121(text: &str) -> Result<X121, String> {
    let address = text.parse().ok().filter(|_| !text.is_empty());
    address.ok_or_else(|| format!("{text:?} is not an X.121 address: give 1 to 15 digits"))
}

fn circuits(text: &str) -> Result<usize, String> {
    number(1..=MAX_CIRCUITS_PER_PEER)(text)
}

/// Parses how IP is identified on an X.25 circuit (RFC 1356). `cc` is IP's own protocol identifier,
/// 0xCC. `snap` names IP by its EtherType in a SNAP header. With those two, the identifier is sent
/// once, when the call is set up. With `null` and `null-snap`, each packet carries it instead.
fn encapsulation(text: &str) -> Result<Encapsulation, String> {
    use Encapsulation::{Cc, Null, NullSnap, Snap};
    choice(
        &[
            ("cc", Cc),
            ("snap", Snap),
            ("null", Null),
            ("null-snap", NullSnap),
        ],
        text,
    )
}

/// Returns whether to accept reverse charging, and whether to request it. With this X.25 option,
/// the called side pays for the call.
fn reverse_charging(text: &str) -> Result<(bool, bool), String> {
    let choices = [
        ("refuse", (false, false)),
        ("accept", (true, false)),
        ("request", (false, true)),
        ("both", (true, true)),
    ];
    choice(&choices, text)
}

fn packet_size(text: &str) -> Result<usize, String> {
    let size = number(16..=4096)(text)
        .ok()
        .filter(|size: &usize| size.is_power_of_two());
    size.ok_or_else(|| {
        format!("{text:?} is not a packet size: give a power of two from 16 to 4096")
    })
}

/// A parser for `IN/OUT`, or for a single value that applies to both directions. It returns the
/// inbound value first.
fn per_direction<T>(
    parse: impl Fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<[T; 2], String> {
    move |text| {
        let (inbound, outbound) = text.split_once('/').unwrap_or((text, text));
        Ok([parse(inbound)?, parse(outbound)?])
    }
}

fn interface(text: &str) -> Result<String, String> {
    match (1..=255).contains(&text.len()) && text.chars().all(|c| c.is_ascii_graphic()) {
        true => Ok(text.into()),
        false => Err(format!(
            "{text:?} is not an interface: give a name such as Serial0/1"
        )),
    }
}

/// Reads `PREFIX@HOST[:PORT]`, a rule that forwards calls to `HOST` if the called address starts
/// with `PREFIX`. The prefix `*` matches every address.
fn switch(text: &str) -> Result<(X121, String), String> {
    let (prefix, target) = (text.split_once('@'))
        .ok_or_else(|| format!("{text:?} names no host: write PREFIX@HOST[:PORT]"))?;
    let prefix = match prefix {
        "*" => X121::default(),
        digits => x121(digits.strip_suffix('*').unwrap_or(digits))?,
    };
    Ok((prefix, gateway(target)?))
}

/// Reads `X121[/KEY=VALUE...]`: a peer's X.121 address, and the settings for that peer.
fn peer(text: &str) -> Result<Peer, String> {
    let mut parts = text.split('/').map(str::trim);
    let mut peer = Peer {
        address: x121(parts.next().unwrap_or_default())?,
        ..Peer::default()
    };
    for part in parts {
        let (key, value) = part.split_once('=').ok_or_else(|| {
            format!("{part:?} has no value: write a peer such as 222/ip=192.0.2.2")
        })?;
        let is_repeated = match key.to_ascii_lowercase().as_str() {
            "ip" => {
                let host: Ipv4Addr = (value.parse()).map_err(|_| {
                    format!("{value:?} is not an IPv4 address: give one such as 192.0.2.2")
                })?;
                peer.hosts.push(host.into());
                false
            }
            "via" => peer.gateway.replace(gateway(value)?).is_some(),
            "encapsulation" => peer.encapsulation.replace(encapsulation(value)?).is_some(),
            "circuits" => peer.circuits.replace(circuits(value)?).is_some(),
            _ => return Err(parse::unknown("key of a peer", key, &PEER_KEYS)),
        };
        if is_repeated {
            return Err(format!("{key}= is given twice for one peer: keep one"));
        }
    }
    Ok(peer)
}
