//! Checks this machine and this shell: access to the daemon, routes, the resolver and proxies.
//!
//! A *stand-in* is an IP address that represents an IPX node. A *gateway* is a TUN device of the
//! daemon, through which the kernel's TCP and UDP reach IPX. A gateway has a DNS server, which
//! resolves `.ipx` names.

use std::net::ToSocketAddrs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fs, thread};

use ipnet::Ipv4Net;
use ipxcontrol::{ControlConnection, Failure, Gateway, is_routed_through_node};
use nix::errno::Errno;
use nix::unistd::{AccessFlags, Group, User, access, getgroups, getuid};

use super::finding::Finding;

/// A fixed name for the local node, which every gateway knows without asking the network.
const OWN_NAME: &str = "ipx.ipx";

/// A resolver that takes longer than this for [`OWN_NAME`] has sent the query elsewhere.
const RESOLVER_WAIT: Duration = Duration::from_secs(2);

/// Programs read these variables in lower case, in upper case, or in both.
const PROXY_VARIABLES: [&str; 4] = ["http_proxy", "https_proxy", "ftp_proxy", "all_proxy"];

/// Explains a failure to connect to the control socket at `path`.
pub(super) fn explain_no_connection(path: &Path, failure: &Failure) -> Finding {
    let is_denied = access(path, AccessFlags::W_OK) == Err(Errno::EACCES);
    if is_denied || failure.errno == Errno::EACCES as i32 {
        return match remedy_for_group(path) {
            Some(remedy) => {
                let detail = format!("no permission to use the daemon at {}", path.display());
                Finding::error("permission", detail, remedy)
            }
            None => Finding::from_error("permission", &failure.message),
        };
    }
    // Only the error message for a daemon that does not respond in time contains this word.
    if failure.message.contains("suspended") {
        let detail = format!("the daemon at {} does not answer", path.display());
        return Finding::error("daemon", detail, "if it is suspended, send it SIGCONT");
    }
    match other_daemon(path) {
        Some(other) => Finding::error(
            "daemon",
            format!("no daemon is usable at {}", path.display()),
            format!("another one answers, so run `export IPX_CONTROL={other}`"),
        ),
        None => Finding::from_error("daemon", &failure.message),
    }
}

/// How to get into the daemon's `--group`, if it has one and this process is not in it.
fn remedy_for_group(control: &Path) -> Option<String> {
    let socket = fs::metadata(control).ok()?;
    let is_open_to_group = socket.mode() & 0o060 != 0;
    let group = Group::from_gid(socket.gid().into()).ok()??;
    if !is_open_to_group || getgroups().ok()?.contains(&group.gid) {
        return None;
    }
    let (user, name) = (User::from_uid(getuid()).ok()??.name, &group.name);
    Some(match group.mem.contains(&user) {
        true => format!("this session began before you joined the group {name}, so log in again"),
        false => format!("run `sudo usermod -aG {name} {user}`, and log in again"),
    })
}

/// The control socket of another daemon that answers. This looks in the directory of `path` and in
/// the directory that root's daemon uses.
fn other_daemon(path: &Path) -> Option<String> {
    let system = ipxcontrol::location::system();
    // Search only directories named `ipxtap`. Any other may hold other programs' sockets, which
    // must not be disturbed.
    let directories = [path.parent(), system.parent()].into_iter().flatten();
    let ours = directories.filter(|directory| directory.ends_with("ipxtap"));
    let entries = ours.flat_map(fs::read_dir).flatten().flatten();
    let sockets = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket()));
    let mut others = sockets
        .map(|entry| entry.path())
        .filter(|other| other != path);
    let other = others.find(|other| ControlConnection::open(other).is_ok())?;
    Some(other.display().to_string())
}

/// Checks that no route of the host, except a gateway's, overlaps the pool of IPv4 stand-ins.
pub(super) fn check_pool(pool: Ipv4Net) -> Finding {
    let gateways = Gateway::all();
    let is_gateway = |device: &str| gateways.iter().any(|gateway| gateway.device == device);
    match ipxtap::overlapping_route(pool, is_gateway) {
        None => Finding::ok(
            "pool",
            format!("the stand-in pool {pool} is not routed elsewhere"),
        ),
        Some((range, device)) => Finding::error(
            "pool",
            format!(
                "this host routes {range} to {device}, which overlaps the stand-in pool {pool}"
            ),
            "choose a range that the host does not use, with the daemon's --stand-in-pool",
        ),
    }
}

/// Checks that programs outside `ipx run` can resolve `.ipx` names, if the host has a gateway.
/// `ranges` are the IPv4 ranges that are reached through the node.
pub(super) fn check_resolver(ranges: &[Ipv4Net]) -> Finding {
    let Some(gateway) = Gateway::find() else {
        let detail =
            "names and IPX work under `ipx run`; with --gateway, they would for every program";
        return Finding::ok("resolver", detail);
    };
    // `getaddrinfo` has no timeout, so it runs on a thread that we can stop waiting for.
    let (sender, answer) = mpsc::channel();
    thread::spawn(move || sender.send((OWN_NAME, 0).to_socket_addrs()));
    let ranges = [ranges, &[gateway.pool]].concat();
    if let Ok(Ok(mut addresses)) = answer.recv_timeout(RESOLVER_WAIT)
        && addresses.any(|address| is_routed_through_node(address.ip(), &ranges))
    {
        let detail = format!(
            "every program resolves .ipx names, through {}",
            gateway.device
        );
        return Finding::ok("resolver", detail);
    }
    let nsswitch = fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    let sources = nsswitch
        .lines()
        .find_map(|line| line.trim().strip_prefix("hosts:"));
    let sources = sources
        .unwrap_or_default()
        .split('#')
        .next()
        .unwrap_or_default();
    let remedy = match sources.split_whitespace().any(|source| source == "ipx") {
        false => "install libnss_ipx.so.2, and add ipx after files in the hosts: line of /etc/nsswitch.conf".into(),
        true => format!(
            "check that libnss_ipx.so.2 is installed, that ipx comes right after files in /etc/nsswitch.conf, and that no firewall blocks DNS to {}",
            gateway.name_server()
        ),
    };
    let detail = format!(
        "the host has the gateway {}, but its programs cannot resolve .ipx names",
        gateway.device
    );
    Finding::error("resolver", detail, remedy)
}

/// Finds the variables that would send requests for `.ipx` hosts to a proxy. Their values are not
/// shown, because they may hold passwords.
pub(super) fn check_proxies() -> Option<Finding> {
    let value = |name: &str| env::var(name).ok().filter(|value| !value.is_empty());
    let names = PROXY_VARIABLES.into_iter();
    let names = names.flat_map(|name| [name.into(), name.to_uppercase()]);
    let set = Vec::from_iter(names.filter(|name: &String| value(name).is_some()));
    let (first, names) = (set.first()?, set.join(" and "));
    // Most programs prefer the lower-case variable.
    let exceptions = value("no_proxy").or_else(|| value("NO_PROXY"));
    let mut domains = exceptions.iter().flat_map(|list| list.split([',', ' ']));
    // `*` counts only if it is the whole list, as in curl. `*.ipx` does not count, because few
    // programs understand it.
    if exceptions.as_deref() == Some("*")
        || domains.any(|it| it.trim_start_matches('.').eq_ignore_ascii_case("ipx"))
    {
        return Some(Finding::ok(
            "proxy",
            format!("no_proxy exempts .ipx URLs from {names}"),
        ));
    }
    let remedy = match (value("no_proxy"), exceptions) {
        (Some(_), _) => "export no_proxy=\"$no_proxy,.ipx\"",
        (None, Some(_)) => "export no_proxy=\"$NO_PROXY,.ipx\"",
        (None, None) => "export no_proxy=.ipx",
    };
    let finding = Finding::warning(
        "proxy",
        format!("because of {names}, programs send .ipx URLs to a proxy"),
        format!("unless that proxy is on IPX, run `{remedy}`"),
    );
    // A SOCKS proxy that resolves names itself (`socks5h`) may well be running under `ipx run`, and
    // so reach IPX. For such a proxy the finding stays a warning. For any other it is an error. If
    // several variables are set, the first decides.
    Some(finding.error_if(!value(first)?.starts_with("socks5h://")))
}
