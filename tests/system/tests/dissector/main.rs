//! `tools/wireshark/rfc1791.lua`, as tshark runs it.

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

/// These fields of each packet that passes the filter, with a bar between them.
fn rows(mut tshark: Command, filter: &str, fields: &[&str]) -> Vec<String> {
    // An error in the script shows as a row too many, or as a row too long.
    tshark.arg(format!("-Y({filter}) || _ws.lua.error"));
    tshark.args(["-Tfields", "-Eseparator=|", "-e_ws.lua.error"]);
    let table = (tshark.args(fields.iter().map(|field| format!("-e{field}")))).succeeds();
    let row = |line: &str| line.strip_prefix('|').unwrap_or(line).to_owned();
    table.lines().map(row).collect()
}
