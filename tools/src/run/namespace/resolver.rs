//! Gives a program its own `/etc/resolv.conf` and `/etc/nsswitch.conf`, so that any resolver finds
//! `.ipx` names. The process must be in its own mount namespace.

use std::fs::{self, Permissions};
use std::io::Write;
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;

use anyhow::Context;
use ipxcontrol::dns::name_servers;
use rustix::mount::mount_bind;
use tempfile::NamedTempFile;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const NSSWITCH_CONF: &str = "/etc/nsswitch.conf";

/// musl ignores a line of `resolv.conf` that is at least this long.
const TOO_LONG_FOR_MUSL: usize = 256;

fn read(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into()
}

/// Whether the first name server is already one of `servers`.
pub(super) fn asks_first(servers: [Ipv4Addr; 2]) -> bool {
    let first = name_servers(&read(RESOLV_CONF)).next().map(str::parse);
    matches!(first, Some(Ok(first)) if servers.contains(&first))
}

/// Makes `server` the only source of names, besides `/etc/hosts`.
pub(super) fn use_only(server: Ipv4Addr) -> anyhow::Result<()> {
    bind_mount_text(RESOLV_CONF, &format!("nameserver {server}\n"))?;
    edit_host_sources(|_| "files dns".into())
}

/// Puts a gateway's `server` before the host's name servers. It refuses other names than the
/// node's, so a resolver then asks the next.
pub(super) fn use_first(server: Ipv4Addr) -> anyhow::Result<()> {
    bind_mount_text(
        RESOLV_CONF,
        &with_first_server(&read(RESOLV_CONF), server, 0),
    )?;
    edit_host_sources(with_dns)
}

/// Puts the relay's `server`, which answers for all names, before the host's name servers. Those
/// stay listed for responses that need TCP. They are hidden from musl, which asks all servers at
/// once and would accept their denial of a `.ipx` name.
pub(super) fn use_relay(server: Ipv4Addr) -> anyhow::Result<()> {
    let text = with_first_server(&read(RESOLV_CONF), server, TOO_LONG_FOR_MUSL);
    bind_mount_text(RESOLV_CONF, &text)?;
    edit_host_sources(with_dns)
}

/// The text of a `resolv.conf` with another first server. The lines of the others are padded to
/// `width`.
fn with_first_server(old: &str, server: Ipv4Addr, width: usize) -> String {
    let mut others: Vec<_> = name_servers(old).collect();
    if others.is_empty() {
        others.push("127.0.0.1");
    }
    let mut text = format!("nameserver {server}\n");
    for other in others {
        text += &format!("nameserver {other:width$}\n");
    }
    for line in old
        .lines()
        .filter(|line| name_servers(line).next().is_none())
    {
        // With `rotate`, the resolver would not always start at the first server.
        let words: Vec<_> = line
            .split_whitespace()
            .filter(|&word| word != "rotate")
            .collect();
        text += &(words.join(" ") + "\n");
    }
    text
}

/// The sources of a `hosts:` line, with `dns` and without `resolve`. That module asks
/// systemd-resolved directly, whose denial of a `.ipx` name would end the look-up.
fn with_dns(sources: &str) -> String {
    let mut is_dropped = false;
    let words = sources
        .split('#')
        .next()
        .unwrap_or_default()
        .split_whitespace();
    let mut kept: Vec<_> = words
        .filter(|word| {
            // An action such as `[!UNAVAIL=return]` belongs to the source before it.
            if !word.contains(['[', '=', ']']) {
                is_dropped = *word == "resolve";
            }
            !is_dropped
        })
        .collect();
    if !kept.contains(&"dns") {
        kept.push("dns");
    }
    kept.join(" ")
}

fn edit_host_sources(edit: impl Fn(&str) -> String) -> anyhow::Result<()> {
    let old = read(NSSWITCH_CONF);
    if old.is_empty() {
        return Ok(());
    }
    let edit_line = |line: &str| match line.trim_start().strip_prefix("hosts:") {
        Some(sources) => format!("hosts: {}\n", edit(sources)),
        None => format!("{line}\n"),
    };
    bind_mount_text(
        NSSWITCH_CONF,
        &old.lines().map(edit_line).collect::<String>(),
    )
}

/// Bind-mounts a temporary file that contains `text` over `path`. The mount keeps working after
/// that file is unlinked.
fn bind_mount_text(path: &str, text: &str) -> anyhow::Result<()> {
    let mut file = NamedTempFile::new().context("cannot make a temporary file (check TMPDIR)")?;
    file.write_all(text.as_bytes())?;
    // Servers must be able to read the file after dropping privileges.
    file.as_file()
        .set_permissions(Permissions::from_mode(0o644))?;
    mount_bind(file.path(), path).with_context(|| {
        format!(
            "cannot give the program its own {path} (the host must have that file, even if empty)"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_servers_and_search_list_are_kept_behind_the_new_server() {
        let server = Ipv4Addr::new(198, 19, 255, 255);
        let old = "search a.test\nnameserver 192.0.2.1\noptions rotate edns0\n";
        let new = "nameserver 198.19.255.255\nnameserver 192.0.2.1\nsearch a.test\noptions edns0\n";
        assert_eq!(with_first_server(old, server, 0), new);
        let new = "nameserver 198.19.255.255\nnameserver 127.0.0.1\n";
        assert_eq!(with_first_server("", server, 0), new);
    }

    #[test]
    fn only_systemd_resolved_is_taken_out_of_the_sources() {
        let old =
            " files mdns4_minimal [NOTFOUND=return] resolve [!UNAVAIL=return] myhostname # dns";
        assert_eq!(
            with_dns(old),
            "files mdns4_minimal [NOTFOUND=return] myhostname dns"
        );
        assert_eq!(with_dns(" files dns"), "files dns");
    }
}
