//! The kernel's NFS client, on a host where systemd runs the Debian package's service.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use ipxtests::{Lan, NfsServer, Run, test_data};
use sha2::{Digest, Sha256};

use crate::guest::{Guest, add_file, guest_file};

/// How long a mount may take to resume after the daemon is back. It takes a few seconds. If the
/// client's SYNs leave by the default route while the daemon is down, it takes about a minute.
const RESUME_LIMIT: Duration = Duration::from_secs(30);

/// The guest's mount points in `/mnt`. The first is in its `/etc/fstab`.
const MOUNTS: [&str; 3] = ["boot", "v3", "v4"];

#[test]
fn a_host_with_systemd_mounts_nfs_by_name_from_boot_to_power_off() {
    let lan = Lan::default();
    let node = lan.node_with(2, "", &["--name", "files"]);
    let server = NfsServer::start(&lan, &node);
    fs::write(server.path("file"), test_data(1_000_000)).unwrap();

    add_file(
        &lan,
        "/ipxtap.deb",
        fs::read(guest_file("ipxtap.deb")).unwrap(),
    );
    add_file(&lan, "/set-up", include_str!("programs/set_up_host.sh"));
    let mut guest = Guest::boot(&lan, "/sbin/init");

    check_boot(&mut guest);
    check_names(&mut guest);
    // By default a mount uses the name's IPv6 stand-in. `proto=tcp` selects the IPv4 one.
    for (mount, options) in [("v3", "vers=3,nolock"), ("v4", "vers=4.1,proto=tcp")] {
        guest.run(&format!(
            "mkdir /mnt/{mount}; mount -o {options} files.ipx:/export /mnt/{mount}"
        ));
    }
    let protocols =
        guest.run(r"sed -nE 's/.*,(vers=[^,]*).*,(proto=[^,]*).*/\1 \2/p' /proc/mounts");
    assert_eq!(
        protocols,
        "vers=4.2 proto=tcp6\nvers=3 proto=tcp6\nvers=4.1 proto=tcp"
    );
    check_transfers(&mut guest, &server);
    for stop in [
        "systemctl stop ipxtap",
        "systemctl kill --signal KILL ipxtap",
    ] {
        check_restart(&mut guest, &server, stop);
    }
    check_reload(&mut guest);
    // It would exit with 1 if it found a problem on this working host.
    guest.run("ipx doctor");

    // Packets for ordinary addresses prove that the default routes work and are recorded.
    guest.run("bash -c 'echo >/dev/udp/203.0.113.1/9; echo >/dev/udp/2001:db8:1::1/9'");
    let console = guest.power_off();
    check_wires(&lan);
    // systemd must unmount while the daemon still runs, or the unmount waits for its timeout.
    let position = |text| {
        console
            .rfind(text)
            .unwrap_or_else(|| panic!("no {text:?} in {console}"))
    };
    assert!(
        position("Unmounted mnt-boot.mount") < position("Stopping ipxtap.service"),
        "{console}"
    );
}

/// Every unit has started, the daemon at its first attempt, and the export in /etc/fstab is
/// mounted.
fn check_boot(guest: &mut Guest) {
    let state = guest.run("systemctl is-system-running --wait || systemctl --failed");
    assert_eq!(state, "running");
    let service = guest.run("systemctl show ipxtap --property NRestarts,SubState");
    assert_eq!(service, "NRestarts=0\nSubState=running");
    assert_eq!(
        guest.run("findmnt --noheadings --output SOURCE /mnt/boot"),
        "files.ipx:/export"
    );
}

/// An unprivileged user gets the same address from the NSS module and from systemd-resolved.
fn check_names(guest: &mut Guest) {
    let domains = guest.run("resolvectl domain ipx0");
    assert!(domains.split(' ').any(|it| it == "~ipx"), "{domains}");
    let as_nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    // /etc/resolv.conf points the NSS service `dns` at systemd-resolved.
    let [by_module, by_resolved] = ["ipx", "dns"].map(|service| {
        let found = guest.run(&format!(
            "{as_nobody} getent -s {service} ahostsv4 files.ipx"
        ));
        found.split(' ').next().unwrap().to_owned()
    });
    assert!(by_module.starts_with("198.1"), "{by_module}");
    assert_eq!(by_module, by_resolved);
}

/// Through each mount, the guest reads the server's file and writes one of its own.
fn check_transfers(guest: &mut Guest, server: &NfsServer) {
    guest.run("head -c 1000000 /dev/urandom >/run/random");
    for mount in MOUNTS {
        let read = guest_digest(guest, &format!("/mnt/{mount}/file"));
        assert_eq!(read, digest(&server.path("file")), "{mount}");
        guest.run(&format!("cp /run/random /mnt/{mount}/{mount}"));
        assert_eq!(
            digest(&server.path(mount)),
            guest_digest(guest, "/run/random"),
            "{mount}"
        );
    }
}

/// All mounts are written to while the daemon is down, and the writes finish once it is back.
fn check_restart(guest: &mut Guest, server: &NfsServer, stop: &str) {
    guest.run("head -c 200000 /dev/urandom >/run/random; rm -f /run/written-*");
    let write = "(cp /run/random /mnt/$v/$v; touch /run/written-$v) &";
    guest.run(&format!(
        "{stop}; for v in $(ls /mnt); do {write} done; sleep 2"
    ));
    guest.run("systemctl start ipxtap");
    let restarted = Instant::now();
    guest.run("for v in $(ls /mnt); do until [ -e /run/written-$v ]; do sleep 0.2; done; done");
    let resumed = restarted.elapsed();
    println!("after `{stop}`, the mounts resumed in {resumed:.1?}");
    assert!(resumed < RESUME_LIMIT);
    let written = guest_digest(guest, "/run/random");
    assert_eq!(
        MOUNTS.map(|name| digest(&server.path(name))),
        [&*written; 3]
    );
    // The gateway's device is new, so the daemon must have registered the domain `ipx` with
    // systemd-resolved again.
    assert!(guest.run("resolvectl domain ipx0").contains("~ipx"));
}

/// `systemctl reload` fails if the daemon refuses the file, and the journal has that as an error.
fn check_reload(guest: &mut Guest) {
    guest.run("echo 'nmae = 1' >>/etc/ipxtap.toml; ! systemctl reload ipxtap");
    let errors = "journalctl --sync; journalctl -t ipxtap -p err -o cat";
    let errors = guest.run(errors);
    assert!(errors.starts_with("the reload changes nothing"), "{errors}");
    guest.run("sed -i /nmae/d /etc/ipxtap.toml; systemctl reload ipxtap");
}

/// The LAN carried only IPX, and no packet or DNS query for a node went out by the default route.
fn check_wires(lan: &Lan) {
    let packets = |file, filter| {
        let mut tcpdump = lan.host.command("tcpdump");
        tcpdump.args(["-n", "-r", "-", filter]);
        let listed = tcpdump
            .start_with(fs::File::open(lan.path(file)).unwrap())
            .succeeds();
        String::from_utf8(listed).unwrap()
    };
    // The files alone fill more than 4,000 frames.
    let frames = packets("eth0.pcap", "ipx").lines().count();
    assert!(frames > 4000, "{frames}");
    assert_eq!(packets("eth0.pcap", "not ipx"), "");
    assert_eq!(packets("eth1.pcap", "udp port 9").lines().count(), 2);
    assert_eq!(
        packets("eth1.pcap", "net 198.18.0.0/15 or net fd49:5058:1791::/48"),
        ""
    );
    let queries = packets("eth1.pcap", "port 53");
    assert!(!queries.contains(".ipx"), "{queries}");
}

fn guest_digest(guest: &mut Guest, path: &str) -> String {
    guest.run(&format!("sha256sum <{path}")).replace("  -", "")
}

fn digest(path: &Path) -> String {
    hex::encode(Sha256::digest(fs::read(path).unwrap()))
}
