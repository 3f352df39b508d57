//! Starting and stopping the daemon, its error messages, and access to its control socket.

use std::fs::{self, Permissions};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use ipxcontrol::{ControlConnection, passing};
use ipxtests::{Lan, Run, built, eventually};
use nix::sys::signal::Signal;
use rustix::net::RecvFlags;

const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// A shell script that runs in the test's directory, which has copies of `ipx` and `ipxtap` that
/// any user can run.
fn script(lan: &Lan, text: &str) -> Command {
    for program in ["ipx", "ipxtap"]
        .into_iter()
        .filter(|program| !lan.path(program).exists())
    {
        lan.host
            .command("cp")
            .arg(built(program))
            .arg(lan.path(program))
            .succeeds();
    }
    lan.host
        .shell(&format!("cd {}\n{text}", lan.path("").display()))
}

#[track_caller]
fn assert_one_line_error(command: &mut Command, cause: &str, remedy: &str) {
    let said = command.start().fails(1);
    assert!(
        said.lines().count() == 1 && said.contains(cause) && said.contains(remedy),
        "{said}"
    );
}

#[test]
fn sigint_and_sigterm_stop_the_daemon_cleanly() {
    let lan = Lan::default();
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let node = lan.node(1);
        node.daemon.signal(signal);
        node.daemon.succeeds();
        assert!(!node.control.exists());
    }
}

#[test]
fn a_restart_after_sigkill_keeps_identity_and_stand_ins_and_replaces_the_stale_socket() {
    let lan = Lan::default();
    let start = || lan.start(1, lan.daemon(1).args(["--link", "tap:tap1,network=2a"]));
    let first = start();
    let leased = first
        .run(&["getent", "ahostsv4", "2a.020000000009.ipx"])
        .succeeds();
    assert!(leased.starts_with("198.19.223.52 "), "{leased}");
    let device_mac = lan
        .host
        .shell("ip -br link show tap1")
        .succeeds()
        .replace(':', "");
    // The node number, which follows the network and the dot, must differ from the TAP device's own
    // MAC address.
    assert!(!device_mac.contains(&first.address[9..]));

    first.daemon.signal(Signal::SIGKILL);
    first.daemon.finish();
    assert!(first.control.exists());
    let second = start();
    assert_eq!(second.address, first.address);
    let reverse = second.run(&["getent", "hosts", "198.19.223.52"]).succeeds();
    assert!(
        reverse.ends_with(" 0000002a.020000000009.ipx\n"),
        "{reverse}"
    );
}

#[test]
fn status_has_the_address_name_links_and_counters() {
    let lan = Lan::default();
    lan.host
        .shell("ip tuntap add old0 mode tap; ip link set old0 mtu 1400 up")
        .succeeds();
    let flags = [
        "--name",
        "alpha",
        "--path-mtu",
        "1000",
        "--link",
        "tap:old0,network=7",
    ];
    let node = lan.node_with(1, "", &flags);
    let status = node.status();
    assert_eq!(
        (&status["address"], &status["name"]),
        (&"0000002a.020000000001".into(), &"alpha".into())
    );
    assert_eq!(
        (&status["path_mtu"], &status["links"][1]["mtu"]),
        (&1000.into(), &1400.into())
    );
    assert_eq!(
        (node.counter("tcpInErrs"), node.counter("udpInErrors")),
        (0, 0)
    );
    let table = node.ipx(&["status"]).succeeds();
    assert!(
        table.contains("tap:tap1  up  0000002a.020000000001  MTU 1500"),
        "{table}"
    );
}

#[test]
fn the_capture_is_private_and_readable_while_the_node_runs() {
    let lan = Lan::default();
    let capture = lan.file("alpha.pcap", "an older file, open to all");
    let (alpha, beta) = (
        lan.node_with(1, "", &["--pcap", capture.to_str().unwrap()]),
        lan.node(2),
    );
    alpha.ipx(&["cat", &beta.address, "9"]).start().fails(1);
    let read = || {
        lan.host
            .command("tshark")
            .args([
                "-Yipx.dst.socket==0x9091",
                "-Tfields",
                "-eipx.src",
                "-eipx.len",
                "-r",
            ])
            .arg(&capture)
            .succeeds()
    };
    eventually("both frames are in the file", || {
        // Alpha's SYN, and beta's reset.
        read().lines().count() == 2
    });
    assert_eq!(
        read(),
        "0000002a.020000000001\t74\n0000002a.020000000002\t50\n"
    );
    assert_eq!(fs::metadata(capture).unwrap().mode() & 0o777, 0o600);
}

#[test]
fn the_daemon_raises_its_descriptor_limit() {
    let lan = Lan::default();
    let mut daemon = script(
        &lan,
        "ulimit -Sn 64; exec ./ipxtap --link tap:tap1 --control control1 --state state",
    );
    let node = lan.start(1, &mut daemon);
    let client = node.client();
    let sockets: Result<Vec<_>, _> = (0..200)
        .map(|_| client.bind(ipxsock::Scope::Unspec.port(0)))
        .collect();
    assert_eq!(sockets.unwrap().len(), 200);
}

#[test]
fn a_wrong_flag_is_a_usage_error() {
    let lan = Lan::default();
    for (flags, remedy) in [
        ("--lnik tap:tap1", "--link"),
        ("--name alpha", "--link <KIND:TARGET"),
        ("--link tap:tap1,netwrok=2a", "did you mean \"network\""),
        ("--link tap:tap1 --path-mtu 575", "from 576"),
        ("--link tap:tap1 --name ../up", "letters, digits"),
        ("--link tap:tap1 --stand-in-pool 127.1.0.0/16", "outside"),
    ] {
        let said = lan.daemon(1).args(flags.split(' ')).start().fails(2);
        assert!(said.contains(remedy), "{flags}: {said}");
    }
}

fn daemon_with(lan: &Lan, number: u8, links: &str) -> Command {
    let mut daemon = lan.daemon(number);
    daemon.args(links.split(' ').flat_map(|link| ["--link", link]));
    daemon
}

#[test]
fn a_link_that_cannot_be_opened_gets_one_message_with_cause_and_remedy() {
    let lan = Lan::default();
    let running = lan.node(1);
    // The daemon sets the MTU only of a device that it creates.
    lan.host.shell("ip tuntap add theirs mode tap").succeeds();
    for (links, cause, remedy) in [
        ("tap:tap1", "has tap1 open", "name another device"),
        ("tap:br0", "not a plain tap device", "name another"),
        ("tap:tap2,bridge=br9", "no bridge br9", "ip link add"),
        (
            "tap:theirs,mtu=1501",
            "MTU of 1500",
            "ip link set theirs mtu 1501",
        ),
        (
            "tap:tap2,network=1 tap:tap3,network=1",
            "two links",
            "network=",
        ),
    ] {
        assert_one_line_error(&mut daemon_with(&lan, 2, links), cause, remedy);
    }
    assert_eq!(running.status()["address"], running.address);
}

#[test]
fn a_file_that_cannot_be_used_gets_one_message_with_cause_and_remedy() {
    let lan = Lan::default();
    let running = lan.node(1);
    let daemon = |number, link| daemon_with(&lan, number, link);
    assert_one_line_error(
        &mut daemon(1, "tap:tap2"),
        "another daemon is listening",
        "its own --control",
    );
    let start = "./ipxtap --link tap:tap2 --control open/control";
    assert_one_line_error(
        &mut script(&lan, &format!("mkdir -m 777 open; {start} --state state1")),
        "another daemon keeps",
        "--state",
    );
    assert_one_line_error(
        &mut script(&lan, &format!("{AS_NOBODY} {start} --state open/state")),
        "no permission",
        "run as root",
    );
    assert_one_line_error(
        &mut script(&lan, &format!("{AS_NOBODY} {start} --state state1/x")),
        "Permission denied",
        "--state",
    );
    let hidden =
        format!("unshare -m sh -ec 'mount -t tmpfs none /dev/net; {start} --state state2'");
    assert_one_line_error(
        &mut script(&lan, &hidden),
        "/dev/net/tun is missing",
        "modprobe tun",
    );

    lan.file("state2/identity.toml", "node = ");
    assert_one_line_error(
        &mut daemon(2, "tap:tap2"),
        "identity.toml is damaged",
        "delete it",
    );
    lan.file("control3", "someone's file");
    assert_one_line_error(&mut daemon(3, "tap:tap2"), "is not a socket", "--control");
    assert_eq!(running.status()["address"], running.address);
}

#[test]
fn without_a_daemon_every_command_says_so() {
    let lan = Lan::default();
    for arguments in ["status", "cat -l 9", "run -- true"] {
        assert_one_line_error(
            &mut script(&lan, &format!("./ipx {arguments}")),
            "no daemon is listening at /run/",
            "start ipxtap",
        );
    }
}

#[test]
fn only_root_and_the_daemons_user_are_admitted() {
    let lan = Lan::default();
    let node = lan.node(1);
    let mut other_user = script(
        &lan,
        &format!("IPX_CONTROL=control1 {AS_NOBODY} ./ipx status"),
    );
    assert_one_line_error(&mut other_user, "no permission", "the daemon's user");
    fs::set_permissions(&node.control, Permissions::from_mode(0o666)).unwrap();
    assert_one_line_error(&mut other_user, "refuses user 65534", "the daemon's user");
}

#[test]
fn a_user_runs_a_node_on_a_device_that_root_made_for_them() {
    let lan = Lan::default();
    script(&lan, include_str!("programs/prepare_tap.sh")).succeeds();
    let as_user = |command| {
        script(
            &lan,
            &format!("export HOME=$PWD/home XDG_RUNTIME_DIR=$PWD/home; exec {AS_NOBODY} {command}"),
        )
    };
    let _daemon = as_user("./ipxtap --link tap:tap1,network=2a --name Alpha")
        .start()
        .wait_for("ready");
    assert!(
        lan.path("home/.local/state/ipxtap/alpha/identity.toml")
            .exists()
    );

    let beta = lan.node(2);
    let _listener = beta
        .ipx(&["cat", "-lv", "9"])
        .start_with_input(b"hello")
        .wait_for("listening");
    assert_eq!(
        as_user("./ipx run -- socat -u TCP:2a.020000000002.ipx:9 -").succeeds(),
        "hello"
    );
    let said = script(&lan, "IPX_CONTROL=home/ipxtap/control ./ipx status").succeeds();
    assert!(said.contains("Alpha"), "{said}");
}

#[test]
fn a_client_that_sends_garbage_loses_only_its_own_control_connection() {
    let lan = Lan::default();
    let node = lan.node(1);
    // A request of the right version that cannot be decoded, and an oversized one. Each carries
    // five descriptors, and the daemon must answer by closing the connection.
    for garbage in [&[ipxcontrol::VERSION, 0xff, 0xff][..], &[99; 70_000]] {
        let control = ControlConnection::open(&node.control).unwrap().socket;
        passing::send(control.as_fd(), garbage, &[std::io::stderr().as_fd(); 5]).unwrap();
        assert_eq!(
            passing::receive_with(control.as_fd(), &mut [0; 100], RecvFlags::empty())
                .unwrap()
                .len,
            0
        );
    }
    assert_eq!(node.status()["address"], node.address);
}

#[test]
fn an_address_of_another_protocol_is_refused() {
    use ipxcontrol::{Local, Spec};
    let lan = Lan::default();
    let node = lan.node(1);
    let spec = Spec::Listener {
        // A raw IPX socket number, which a listener cannot have.
        local: Local::Raw(20_000),
        backlog: 1,
    };
    let failure = ControlConnection::open(&node.control)
        .unwrap()
        .open_socket(spec)
        .unwrap_err();
    assert_eq!(failure.message, "the address belongs to another protocol");
}

#[test]
fn urgent_data_that_bypasses_the_library_stays_in_line() {
    let lan = Lan::default();
    let node = lan.node(1);
    let (client, listener) = (node.client(), node.listen(9));
    let sender = client
        .connect(client.resolve(&node.address).unwrap().port(9))
        .unwrap();
    node.daemon.signal(Signal::SIGSTOP);
    let socket = socket2::SockRef::from(&sender);
    socket.send(b"ab").unwrap();
    socket.send_out_of_band(b"c").unwrap();
    socket.send(b"de").unwrap();
    drop(sender);
    node.daemon.signal(Signal::SIGCONT);
    assert_eq!(
        std::io::read_to_string(ipxtests::accept(&listener)).unwrap(),
        "abcde"
    );
}
