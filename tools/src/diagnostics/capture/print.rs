//! Formats a packet as text or as JSON.

use std::io::{self, Write};

use serde_json::{Value, json};

use super::describe::Description;
use super::packet::Packet;

const BYTES_PER_LINE: usize = 16;

/// Writes one line, followed by a hex dump if `with_hex` is set. The time of day is in UTC.
pub fn text(
    out: &mut impl Write,
    packet: &Packet,
    description: &Description,
    with_hex: bool,
) -> io::Result<()> {
    let (seconds, micros) = (packet.time.as_secs(), packet.time.subsec_micros());
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    let mut words = vec![format!("{hour:02}:{minute:02}:{second:02}.{micros:06}")];
    words.extend(packet.number.map(|number| format!("#{number:<3}")));
    words.extend(packet.link.clone());
    words.extend(direction(packet).map(|direction| format!("{direction:<3}")));
    let Description {
        source,
        destination,
        protocol,
        summary,
        ..
    } = description;
    words.push(format!("{source:<27} > {destination:<27} {protocol}"));
    words.extend(Some(summary.clone()).filter(|summary| !summary.is_empty()));
    if let Some(drop) = &description.drop {
        let verb = if packet.is_from_file() {
            "would be dropped"
        } else {
            "dropped"
        };
        words.push(format!("-- {verb} ({}): {}", drop.reason, drop.detail));
    }
    writeln!(out, "{}", words.join(" "))?;
    match with_hex {
        true => hex_dump(out, &packet.frame),
        false => Ok(()),
    }
}

/// Writes offsets, bytes and characters, in a layout that `text2pcap` reads.
fn hex_dump(out: &mut impl Write, frame: &[u8]) -> io::Result<()> {
    for (line, bytes) in frame.chunks(BYTES_PER_LINE).enumerate() {
        let hex: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        let printable = |&byte: &u8| {
            if byte.is_ascii_graphic() {
                byte.into()
            } else {
                '.'
            }
        };
        let characters: String = bytes.iter().map(printable).collect();
        let (offset, width) = (line * BYTES_PER_LINE, 3 * BYTES_PER_LINE);
        writeln!(
            out,
            "  {offset:04x}  {:<width$}  {characters}",
            hex.join(" ")
        )?;
    }
    Ok(())
}

pub fn json(packet: &Packet, description: &Description, with_hex: bool) -> Value {
    let mut object = json!({
        "time": packet.time.as_secs_f64(),
        "link": packet.link,
        "direction": direction(packet),
        "length": packet.len,
        "source": description.source,
        "destination": description.destination,
        "protocol": description.protocol,
        "summary": description.summary,
        "missed": packet.missed,
    });
    if let Some(number) = packet.number {
        object["number"] = number.into();
    }
    if let Some(drop) = &description.drop {
        object["drop"] = json!({ "reason": drop.reason, "detail": drop.detail });
    }
    if with_hex {
        object["hex"] = hex::encode(&packet.frame).into();
    }
    object
}

fn direction(packet: &Packet) -> Option<&'static str> {
    (packet.is_outgoing).map(|is_outgoing| if is_outgoing { "out" } else { "in" })
}
