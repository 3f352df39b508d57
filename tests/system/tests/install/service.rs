//! The Debian package and its systemd unit, installed on a temporary overlay of this machine.

use std::process::Command;

use ipxtests::{Lan, Namespace, Node, Process, Run};
use nix::sys::signal::Signal;

use crate::fixture::{PACKAGE, PAGE, fetch_with, web_server};

const UNIT: &str = "/lib/systemd/system/ipxtap.service";

/// A configuration that needs every capability in the unit.
const CONFIGURATION: &str = r#"
name = "alpha"
gateway = "ipx0"
link = ["tap:tap1,network=2a,bridge=br0", "ether:eth0,network=2b", "dosbox-server:127.0.0.1,network=d05"]
"#;

/// Installs the package, in a way that changes no file outside the namespace.
fn install(host: &Namespace) {
    let script = include_str!("programs/install_package.sh");
    let mut copy = host.command("cp");
    copy.arg(&*PACKAGE).arg("/run/package.deb").succeeds();
    host.shell(script).succeeds();
}

/// Starts the unit's command with its user, groups, capabilities, environment and directories.
/// socat takes systemd's place, and receives the daemon's notification that it is ready.
fn start_service(host: &Namespace) -> Process {
    let script = include_str!("programs/run_unit.sh");
    let mut manager = host.command("socat");
    manager.args(["-dd", "-u", "UNIX-RECV:/run/notify,mode=666", "-"]);
    let manager = manager.start().wait_for("starting data transfer");
    let daemon = host
        .shell(script)
        .args(["sh", UNIT])
        .start()
        .wait_for("ready");
    manager.wait_for("READY=1");
    host.shell("rm /run/notify").succeeds();
    daemon
}

fn ipx_as_nobody(host: &Namespace, groups: &str) -> Command {
    let mut command = host.command("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--groups", groups, "ipx"]);
    command
}

fn fetch_from(node: &Node, url: &str) -> String {
    let retrying = ["curl", "-sS", "--retry", "6", "--retry-all-errors", url];
    node.run(&retrying).succeeds()
}

#[test]
fn the_service_starts_disabled_and_works_with_the_units_rights_from_install_to_purge() {
    let lan = Lan::default();
    let host = &lan.host;
    install(host);
    let verified = host
        .shell("systemd-analyze verify $0 ${0%.*}-wait-names.service 2>&1")
        .arg(UNIT)
        .succeeds();
    assert_eq!(verified, "");
    let mut is_enabled = host.shell("systemctl --root=/ is-enabled ipxtap");
    assert_eq!(is_enabled.start().finish().stdout, b"disabled\n");
    host.shell("test ! -e /etc/ipxtap.toml").succeeds();

    let configure = "ip link add eth0 up type veth; printf %s \"$0\" >/etc/ipxtap.toml";
    host.shell(configure).arg(CONFIGURATION).succeeds();
    let ipv6 = "echo 0 >/proc/sys/net/ipv6/conf/default/disable_ipv6";
    host.shell(ipv6).succeeds();
    let (daemon, (peer, _server)) = (start_service(host), web_server(&lan));
    let library = fetch_with(&mut ipx_as_nobody(host, "ipx"));
    assert!(library.starts_with("/usr/lib"), "{library:?}");
    let anyone = "setpriv --reuid=65534 --regid=65534 --clear-groups curl -sS $0";
    assert_eq!(host.shell(anyone).arg(PAGE).succeeds(), "hello");
    let refusal = ipx_as_nobody(host, "users").arg("status").start().fails(1);
    assert!(refusal.contains("join its --group"), "{refusal}");

    host.shell("printf '[hosts]\\nfiles = \"2a.020000000002\"\\n' >>/etc/ipxtap.toml")
        .succeeds();
    let script = include_str!("programs/run_unit.sh");
    (host.shell(script).args(["sh", UNIT, "ExecReload"])).succeeds();
    let daemon = daemon.wait_for("reloaded");
    let mut ping = ipx_as_nobody(host, "ipx");
    ping.args(["ping", "-c1", "files"]).succeeds();

    // A server of a user in the group `ipx` survives an upgrade and the daemon's restart, at the
    // same address.
    let mut server = ipx_as_nobody(host, "ipx");
    server.args(["run", "--", "python3", "-u", "-m", "http.server", "-d"]);
    let _server = server.arg(lan.path("www")).start().wait_for("Serving HTTP");
    let address = host.shell("ipx status --json | jq -j .address").succeeds();
    let page = format!("http://{address}.ipx:8000/");
    assert_eq!(fetch_from(&peer, &page), "hello");
    host.shell("dpkg --install /run/package.deb").succeeds();
    daemon.signal(Signal::SIGTERM);
    daemon.succeeds();
    let daemon = start_service(host);
    assert_eq!(fetch_from(&peer, &page), "hello");
    drop(daemon);

    host.shell(include_str!("programs/upgrade_nss.sh"))
        .succeeds();
    host.shell(include_str!("programs/remove_and_purge.sh"))
        .succeeds();
}
