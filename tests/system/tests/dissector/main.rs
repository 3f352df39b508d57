//! Tests the Wireshark dissector, `tools/wireshark/rfc1791.lua`, by running it in tshark.

mod packets;
mod programs;

use std::path::Path;
use std::process::Command;

use ipxtests::{Lan, Run};

const SCRIPT: &str = concat!(
    "lua_script:",
    env!("CARGO_MANIFEST_DIR"),
    "/../../tools/wireshark/rfc1791.lua"
);

fn tshark(lan: &Lan, capture: &Path) -> Command {
    let mut command = lan.host.command("tshark");
    command.args(["-X", SCRIPT, "-r"]).arg(capture);
    command
}

/// Returns a row for each packet that matches `filter`, with `fields` separated by `|`.
fn rows(mut tshark: Command, filter: &str, fields: &[&str]) -> Vec<String> {
    // Also select and print Lua errors, so that one shows up as an extra row or an extra field.
    tshark.arg(format!("-Y({filter}) || _ws.lua.error"));
    tshark.args(["-Tfields", "-Eseparator=|", "-e_ws.lua.error"]);
    let table = (tshark.args(fields.iter().map(|field| format!("-e{field}")))).succeeds();
    let row = |line: &str| line.strip_prefix('|').unwrap_or(line).to_owned();
    table.lines().map(row).collect()
}
