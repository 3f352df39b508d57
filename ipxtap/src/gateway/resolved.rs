//! Registers the DNS server for `.ipx` names with systemd-resolved. That server is reached through
//! the gateway's TUN device. Programs that bypass glibc's name service switch (NSS), and with it
//! ipxtap's NSS module, need this registration.
//!
//! systemd-resolved keeps DNS settings for each device, and forgets them when the device
//! disappears. So nothing needs to be undone when the daemon ends.

use std::fs;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use hickory_proto::rr::Name;
use ipnet::Ipv4Net;
use ipxcontrol::IPV6_PREFIX_LEN;

use super::GatewayAddresses;

/// A Unix socket on which systemd-resolved listens.
const RESOLVED_SOCKET: &str = "/run/systemd/resolve/io.systemd.Resolve";

/// How many seconds `resolvectl` waits for systemd-resolved. Its default is 25.
const BUS_TIMEOUT: &str = "5";

/// Whether systemd-resolved runs in this network namespace.
///
/// It is not enough that the file `RESOLVED_SOCKET` exists, because a new network namespace shares
/// `/run` with the host. In such a namespace, `resolvectl` would change whichever of the host's
/// devices has the same index as ours. So look in the kernel's list of Unix sockets, which is per
/// namespace.
pub fn is_resolved_running() -> bool {
    let sockets = fs::read("/proc/thread-self/net/unix").unwrap_or_default();
    (sockets.split(|&byte| byte == b'\n')).any(|line| line.ends_with(RESOLVED_SOCKET.as_bytes()))
}

/// Makes systemd-resolved send two kinds of query, and no others, to the gateway on `device`:
/// `.ipx` names, and reverse look-ups of the IP addresses that represent IPX nodes. This needs
/// root.
pub fn register_with_resolved(device: &str, addresses: GatewayAddresses) -> anyhow::Result<()> {
    // Set the server last, so that it never gets a query for another domain.
    for (setting, values) in [
        ("default-route", vec!["no".into()]),
        // Nothing signs `.ipx`, and the server has no TLS.
        ("dnssec", vec!["no".into()]),
        ("dnsovertls", vec!["no".into()]),
        ("domain", routing_domains(addresses)),
        ("dns", vec![addresses.name_server.to_string()]),
    ] {
        let mut resolvectl = Command::new("resolvectl");
        resolvectl.args(["--", setting, device]).args(values);
        resolvectl.env("SYSTEMD_BUS_TIMEOUT", BUS_TIMEOUT);
        let output = (resolvectl.stdin(Stdio::null()).output()).context("cannot run resolvectl")?;
        ensure!(
            output.status.success(),
            "`resolvectl {setting} {device}` failed: {}",
            String::from_utf8_lossy(&output.stderr).trim_end()
        );
    }
    Ok(())
}

/// Registers the host's gateway when the daemon starts. A failure is only logged, because the NSS
/// module still resolves names.
pub(super) fn register_at_start(device: &str, addresses: GatewayAddresses) {
    if !is_resolved_running() {
        return;
    }
    if !nix::unistd::geteuid().is_root() {
        return log::info!(
            "only root can tell systemd-resolved about {device}: ipxtap.service does so next, and \
             otherwise `sudo ipx register-dns` does"
        );
    }
    match register_with_resolved(device, addresses) {
        Ok(()) => log::info!("systemd-resolved now asks {device} for .ipx names"),
        Err(error) => log::warn!(
            "systemd-resolved does not know .ipx names ({error:#}): run `ipx register-dns` once it works"
        ),
    }
}

/// The domains to route to the gateway. `~` keeps a domain out of the search list.
fn routing_domains(addresses: GatewayAddresses) -> Vec<String> {
    // A reverse zone has one label for each byte of an IPv4 prefix, or each four bits of an IPv6
    // prefix, and two more for its suffix, `in-addr.arpa` or `ip6.arpa`. `pool` holds the IPv4
    // addresses that represent IPX nodes. If its prefix is not a whole number of bytes, no single
    // zone matches it, so it is split into subnets whose prefixes are.
    let zone = |address: IpAddr, labels: u8| Name::from(address).trim_to(usize::from(labels) + 2);
    let bytes = addresses.pool.prefix_len().div_ceil(8);
    let subnets = addresses.pool.subnets(8 * bytes).into_iter().flatten();
    let zones = (subnets.map(|subnet: Ipv4Net| zone(subnet.network().into(), bytes)))
        .chain([zone(addresses.ipv6.into(), IPV6_PREFIX_LEN / 4)]);
    (["~ipx".into()].into_iter())
        .chain(zones.map(|zone| format!("~{}", zone.to_ascii().trim_end_matches('.'))))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reverse_zones_cover_exactly_the_pool() {
        let domains = |pool: &str| routing_domains(GatewayAddresses::new(pool.parse().unwrap()));
        // The reverse zone of fd49:5058:1791::/48, the prefix of the IPv6 addresses that represent
        // IPX nodes.
        let ipv6 = "~1.9.7.1.8.5.0.5.9.4.d.f.ip6.arpa";
        assert_eq!(
            domains("198.18.0.0/15"),
            ["~ipx", "~18.198.in-addr.arpa", "~19.198.in-addr.arpa", ipv6]
        );
        assert_eq!(
            domains("10.7.1.0/24"),
            ["~ipx", "~1.7.10.in-addr.arpa", ipv6]
        );
        // A /29 is split into eight /32 zones, which follow `~ipx`. This is the last of them.
        assert_eq!(domains("10.7.1.8/29")[8], "~15.1.7.10.in-addr.arpa");
    }
}
