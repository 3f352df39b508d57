//! `ppp:LINE` and `frame-relay:LINE`.

use std::time::Duration;

use ipxstack_wan::wire::hdlc::CharacterMap;
use ipxstack_wan::{Discipline, LineConfig, Protocol, Stream};

use super::{first_repeat, list, number, port, seconds_or_never, yes_or_no};
use crate::links::place::Place;
use crate::links::wan::plan::WanPlan;
use crate::links::wan::serial::{DEFAULT_SPEED, SerialSettings};
use crate::links::{Mistake, Spec};

const DEFAULT_ECHO: Duration = Duration::from_secs(10);

/// The others are kept for managing the line.
const DLCIS: std::ops::RangeInclusive<u16> = 16..=1007;

pub(super) fn ppp(spec: &Spec) -> Result<WanPlan, Mistake> {
    let echo = spec.get("echo", seconds_or_never)?;
    line(spec, Discipline::Ppp(echo.unwrap_or(Some(DEFAULT_ECHO))))
}

pub(super) fn frame_relay(spec: &Spec) -> Result<WanPlan, Mistake> {
    let mut dlcis = list(spec, "dlci", number(DLCIS))?;
    if let Some(dlci) = first_repeat(&dlcis) {
        let text = format!("dlci={dlci} is given twice: keep one");
        return Err(Mistake::in_key("dlci", text));
    }
    if dlcis.is_empty() {
        dlcis.push(*DLCIS.start());
    }
    line(spec, Discipline::FrameRelay(dlcis))
}

fn line(spec: &Spec, discipline: Discipline) -> Result<WanPlan, Mistake> {
    let (stream, listen) = spec.target(target)?;
    let is_device = matches!(stream, Stream::Device(_));
    let handshake = spec.get("rtscts", yes_or_no)?;
    if handshake.is_some() && !is_device {
        let text = "rtscts= is for a serial device: leave it out";
        return Err(Mistake::in_key("rtscts", text));
    }
    let line = LineConfig {
        stream,
        discipline,
        escaped: spec.get("accm", character_map)?.unwrap_or_default(),
    };
    let config = port(spec, Protocol::Line(line))?;
    let serial = is_device.then_some(SerialSettings {
        speed: config.speed.unwrap_or(DEFAULT_SPEED),
        has_handshake: handshake.unwrap_or(false),
    });
    Ok(WanPlan {
        config,
        listen,
        serial,
    })
}

fn target(text: &str) -> Result<(Stream, Option<Place>), String> {
    let (word, rest) = text.split_once(':').unwrap_or_default();
    match word.to_ascii_lowercase().as_str() {
        "tcp" => Ok((Stream::Dial(Place::parse(rest, None)?.to_string()), None)),
        "listen" => Ok((Stream::Answer, Some(Place::parse(rest, None)?))),
        _ if text.contains('/') => Ok((Stream::Device(text.into()), None)),
        _ => Err(format!(
            "{text:?} is not a line: give a device such as /dev/ttyS0, tcp:HOST:PORT or listen:ADDRESS:PORT"
        )),
    }
}

fn character_map(text: &str) -> Result<CharacterMap, String> {
    let bits = u32::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16);
    bits.map(CharacterMap).map_err(|_| {
        format!("{text:?} is not a character map: give up to 8 hex digits, such as 000a0000 for XON and XOFF")
    })
}
