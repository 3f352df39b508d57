//! Gives a program edited copies of `/etc/resolv.conf` and `/etc/nsswitch.conf`, which make any
//! resolver ask a DNS server that knows `.ipx` names. The copies are mounted over the originals, so
//! the calling process must be in its own mount namespace.
//!
//! There are two such servers. One belongs to the gateway, the daemon's TUN device. The other
//! belongs to the relay, a process that `ipx run` leaves outside the program's namespaces.

use std::fs;
use std::io::PipeReader;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::Context;
use ipxcontrol::dns::name_servers;

use super::private_file::{PrivateFile, keep_mounted};

const RESOLV_CONF: &str = "/etc/resolv.conf";
const NSSWITCH_CONF: &str = "/etc/nsswitch.conf";

/// The name server that a program asks first.
#[derive(Clone, Copy)]
pub(super) enum NameServer {
    /// A gateway's server, as the only source of names besides `/etc/hosts`.
    GatewayOnly(Ipv4Addr),
    /// A gateway's server, followed by the host's servers. The gateway's server answers REFUSED for
    /// every name that the daemon does not serve, so the resolver then asks the next server.
    GatewayFirst(Ipv4Addr),
    /// The relay's server, which answers for all names, in place of the host's servers.
    Relay(Ipv4Addr),
}

/// Whether the first name server is already one of `servers`.
pub(super) fn asks_first(servers: [Ipv4Addr; 2]) -> bool {
    let text = fs::read_to_string(RESOLV_CONF).unwrap_or_default();
    let first = name_servers(&text).next().map(str::parse);
    matches!(first, Some(Ok(first)) if servers.contains(&first))
}

/// Makes the namespace's resolvers use `server`. If the host replaces one of the two files, the
/// kernel removes our mount from it. An edited copy is then mounted again, for as long as the relay
/// runs. The pipe `relay_exit` reaches end-of-file when the relay exits.
pub(super) fn configure(server: NameServer, relay_exit: PipeReader) -> anyhow::Result<()> {
    let resolv_conf = |old: &str| match server {
        NameServer::GatewayOnly(address) => format!("nameserver {address}\n"),
        NameServer::GatewayFirst(address) => with_first_server(old, address),
        NameServer::Relay(address) => with_servers(old, address, &[]),
    };
    let nsswitch_line = |line: &str| match (line.trim_start().strip_prefix("hosts:"), server) {
        (None, _) => format!("{line}\n"),
        (Some(_), NameServer::GatewayOnly(_)) => "hosts: files dns\n".into(),
        (Some(sources), _) => format!("hosts: {}\n", with_dns(sources)),
    };
    let nsswitch_conf = |old: &str| old.lines().map(nsswitch_line).collect::<String>();

    let mut files = vec![PrivateFile::mount(RESOLV_CONF, &resolv_conf)?];
    if Path::new(NSSWITCH_CONF).exists() {
        files.push(PrivateFile::mount(NSSWITCH_CONF, &nsswitch_conf)?);
    }
    keep_mounted(files, relay_exit).context("cannot start the process ipx-remount")
}

/// The `resolv.conf` text `old`, with `server` inserted as the first server.
fn with_first_server(old: &str, server: Ipv4Addr) -> String {
    let mut others: Vec<_> = name_servers(old).collect();
    // A resolver uses 127.0.0.1 if the file lists no server.
    if others.is_empty() {
        others.push("127.0.0.1");
    }
    with_servers(old, server, &others)
}

/// The `resolv.conf` text `old`, with its servers replaced by `first` and `others`.
fn with_servers(old: &str, first: Ipv4Addr, others: &[&str]) -> String {
    let mut text = format!("nameserver {first}\n");
    for other in others {
        text += &format!("nameserver {other}\n");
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

/// Rewrites the sources in the `hosts:` line of `nsswitch.conf`: adds `dns` if it is missing, and
/// removes `resolve`. The `resolve` module asks systemd-resolved directly, and that service's
/// NXDOMAIN for a `.ipx` name would end the look-up.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_servers_and_search_list_are_kept_behind_the_new_server() {
        let server = Ipv4Addr::new(198, 19, 255, 255);
        let old = "search a.test\nnameserver 192.0.2.1\noptions rotate edns0\n";
        let new = "nameserver 198.19.255.255\nnameserver 192.0.2.1\nsearch a.test\noptions edns0\n";
        assert_eq!(with_first_server(old, server), new);
        let new = "nameserver 198.19.255.255\nnameserver 127.0.0.1\n";
        assert_eq!(with_first_server("", server), new);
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
