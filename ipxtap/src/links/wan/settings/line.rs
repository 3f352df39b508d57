//! Parses the settings of `ppp:LINE` and `frame-relay:LINE`, where `LINE` is a serial device or a
//! TCP connection.

use ipxstack_wan::wire::hdlc::CharacterMap;
use ipxstack_wan::{Discipline, LineConfig, PppConfig, Protocol, StreamSource};

use super::common::{first_repeat, list, number, port_config, seconds_or_never, set};
use crate::links::lookup::ListenAddress;
use crate::links::wan::config::{IpxcpSettings, WanConfig};
use crate::links::wan::serial::{DEFAULT_SPEED, SerialSettings};
use crate::links::{SettingError, Spec};
use crate::parse::{self, HostPort, yes_or_no};

/// The Frame Relay circuit numbers (DLCIs) for user data. The others are reserved for link
/// management.
const DLCIS: std::ops::RangeInclusive<u16> = 16..=1007;

pub(super) fn ppp(spec: &Spec) -> Result<WanConfig, SettingError> {
    let mut ppp = PppConfig::default();
    set(spec, "echo", &mut ppp.echo_interval, seconds_or_never)?;
    Ok(WanConfig {
        ipxcp: ipxcp(spec)?,
        ..line(spec, Discipline::Ppp(ppp))?
    })
}

/// Parses the addresses that a PPP link negotiates by IPXCP, PPP's control protocol for IPX.
/// Returns `None` if `network=` is not given. The link then gets its network number from IPXWAN,
/// the handshake between two routers.
fn ipxcp(spec: &Spec) -> Result<Option<IpxcpSettings>, SettingError> {
    let node = spec.get("node", parse::node)?;
    let peer_node = spec.get("peer-node", parse::node)?;
    if node.is_some() && node == peer_node {
        let text = "peer-node= is this end's own node number: give another";
        return Err(SettingError::in_key("peer-node", text));
    }
    let key = if node.is_some() { "node" } else { "peer-node" };
    match spec.get("network", parse::network)? {
        Some(network) => Ok(Some(IpxcpSettings {
            network,
            node,
            peer_node,
        })),
        None if node.or(peer_node).is_none() => Ok(None),
        None => {
            let text = format!("{key}= is for a link that IPXCP numbers: add network=NET");
            Err(SettingError::in_key(key, text))
        }
    }
}

pub(super) fn frame_relay(spec: &Spec) -> Result<WanConfig, SettingError> {
    let mut dlcis = list(spec, "dlci", number(DLCIS))?;
    if let Some(dlci) = first_repeat(&dlcis) {
        let text = format!("dlci={dlci} is given twice: keep one");
        return Err(SettingError::in_key("dlci", text));
    }
    if dlcis.is_empty() {
        dlcis.push(*DLCIS.start());
    }
    line(spec, Discipline::FrameRelay(dlcis))
}

/// Parses the keys that `ppp:` and `frame-relay:` share. `discipline` says which of the two
/// protocols runs on the line.
fn line(spec: &Spec, discipline: Discipline) -> Result<WanConfig, SettingError> {
    let (source, listen) = spec.target(target)?;
    let is_device = matches!(source, StreamSource::Device(_));
    let rts_cts = spec.get("rtscts", yes_or_no)?;
    if rts_cts.is_some() && !is_device {
        let text = "rtscts= is for a serial device: leave it out";
        return Err(SettingError::in_key("rtscts", text));
    }
    let line = LineConfig {
        source,
        discipline,
        accm: spec.get("accm", character_map)?.unwrap_or_default(),
    };
    let config = port_config(spec, Protocol::Line(line))?;
    let serial = is_device.then_some(SerialSettings {
        speed: config.speed.unwrap_or(DEFAULT_SPEED),
        has_rts_cts: rts_cts.unwrap_or(false),
    });
    Ok(WanConfig {
        port: config,
        listen: listen.map(ListenAddress::new),
        serial,
        ipxcp: None,
    })
}

/// Parses LINE. For `listen:`, also returns the address to listen at.
fn target(text: &str) -> Result<(StreamSource, Option<HostPort>), String> {
    let (word, rest) = text.split_once(':').unwrap_or_default();
    match word.to_ascii_lowercase().as_str() {
        "tcp" => Ok((
            StreamSource::Connect(HostPort::parse(rest, None)?.to_string()),
            None,
        )),
        "listen" => Ok((StreamSource::Accept, Some(HostPort::parse(rest, None)?))),
        _ if text.contains('/') => Ok((StreamSource::Device(text.into()), None)),
        _ => Err(format!(
            "{text:?} is not a line: give a device such as /dev/ttyS0, tcp:HOST:PORT or listen:ADDRESS:PORT"
        )),
    }
}

/// Parses `accm=`, the Async-Control-Character-Map of RFC 1662. Each bit marks one of the 32
/// control characters as needing an escape on the line.
fn character_map(text: &str) -> Result<CharacterMap, String> {
    let bits = u32::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16);
    bits.map(CharacterMap).map_err(|_| {
        format!("{text:?} is not a character map: give up to 8 hex digits, such as 000a0000 for XON and XOFF")
    })
}
