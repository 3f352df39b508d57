//! A host with `ipxtap --gateway`, whose programs use IPX by name without `ipx run`.
//!
//! The gateway is the TUN device `ipx0`, and its name server is `198.19.255.255`. The C library
//! asks that server through our NSS module, `libnss_ipx.so`. `198.18.0.9` is an address in the pool
//! of stand-ins that is leased to no node.

use std::process::Command;

use ipxtests::{Lan, Node, Process, Run, built, eventually};
use nix::sys::signal::Signal;

/// The stand-ins of beta, which is node 2.
const BETA_IPV4: &str = "198.19.145.140";
const BETA_IPV6: &str = "fd49:5058:1791:0:2a:200:0:2";

/// Returns a LAN whose namespace has the NSS module and default routes, and the node beta on it.
fn lan_with_beta() -> (Lan, Node) {
    let lan = Lan::default();
    let mut script = lan.host.shell(include_str!("programs/whole_host.sh"));
    script.arg("sh").arg(built("libnss_ipx.so")).succeeds();
    let beta = lan.node_with(2, "", &["--name", "beta"]);
    (lan, beta)
}

/// Starts alpha, the node that has the host's gateway.
fn alpha(lan: &Lan, flags: &[&str]) -> Node {
    let flags = [&["--name", "alpha", "--gateway", "ipx0"], flags].concat();
    lan.node_with(1, "frame=ethernet-ii", &flags)
}

/// Appends a web server that answers "hello" on port 8000 to `command`, and starts it.
fn web_server(lan: &Lan, command: &mut Command) -> Process {
    let root = lan.file("www/index.html", "hello").with_file_name("");
    command.args(["python3", "-u", "-m", "http.server", "-d"]);
    command.arg(root).start().wait_for("Serving HTTP")
}

/// The host's ordinary DNS server, which knows `example.org` and logs every query.
fn ordinary_dns(lan: &Lan) -> Process {
    let dnsmasq = "exec dnsmasq -d -C /dev/null --no-resolv --no-hosts --log-queries --bind-interfaces \
                   --listen-address 127.0.0.1 --local /org/ --host-record example.org,192.0.2.80";
    lan.host.shell(dnsmasq).start().wait_for("started")
}

fn as_nobody(lan: &Lan, command: &[&str]) -> Command {
    let mut setpriv = lan.host.command("setpriv");
    setpriv.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
    setpriv.args(command);
    setpriv
}

/// The message with which `getaddrinfo` fails for `name`.
fn look_up_error(lan: &Lan, name: &str) -> String {
    lan.host.command("ping").arg(name).start().fails(2)
}

#[test]
fn every_user_resolves_names_with_each_function_and_fetches_by_name() {
    let (lan, beta) = lan_with_beta();
    let (_alpha, _server) = (alpha(&lan, &[]), web_server(&lan, &mut beta.run(&[])));
    let look_up = include_str!("programs/look_up.py");
    let found = as_nobody(&lan, &["python3", "-c", look_up, "Beta.IPX."]).succeeds();
    let expected = [
        format!("Beta.IPX {BETA_IPV4} {BETA_IPV6}"),
        format!("Beta.IPX {BETA_IPV4}"),
        format!("Beta.IPX {BETA_IPV6}"),
        format!("('Beta.IPX', [], ['{BETA_IPV4}'])"),
        beta.name(),
        beta.name(),
    ];
    assert_eq!(Vec::from_iter(found.lines()), expected);
    for flags in ["-sS", "-sS4", "-sS6"] {
        let mut curl = as_nobody(&lan, &["curl", flags, "http://beta.ipx:8000/"]);
        assert_eq!(curl.succeeds(), "hello");
    }
    // This busybox is linked statically with glibc, and still loads the module.
    let wget = |url| as_nobody(&lan, &["busybox", "wget", "-qO-", url]).start();
    assert_eq!(wget("http://beta.ipx:8000/").succeeds(), b"hello");
    assert!(
        wget("http://no.address.ipx/")
            .fails(1)
            .contains("bad address")
    );
    let reverse = "bash -c 'busybox netstat -u 3<>/dev/udp/198.19.145.140/9'";
    let said = lan.host.shell(reverse).succeeds();
    // netstat cuts the name short.
    assert!(said.contains(" 0000002a.0200"), "{said}");
}

#[test]
fn other_names_never_wait_for_the_daemon_and_ours_never_reach_dns() {
    let (lan, _beta) = lan_with_beta();
    let (alpha, dns) = (alpha(&lan, &[]), ordinary_dns(&lan));
    let (unknown, temporary) = ("Name or service not known", "Temporary failure");
    for name in ["no.address.ipx", &format!("{}.ipx", "x".repeat(99))] {
        assert!(look_up_error(&lan, name).contains(unknown));
    }
    lan.host.shell("getent hosts 198.18.0.9").start().fails(2);

    // The daemon reads nothing while it is suspended, so a look-up that asked it would hang. An
    // nftables counter shows that no packet enters its device.
    alpha.daemon.signal(Signal::SIGSTOP);
    let others = "nft add table ip count
        nft 'add chain ip count out { type filter hook output priority 0; }'
        nft add rule ip count out oifname ipx0 counter
        getent hosts example.org; getent hosts 192.0.2.80; nft list table ip count";
    let said = lan.host.shell(others).succeeds();
    assert_eq!(said.matches("192.0.2.80      example.org").count(), 2);
    assert!(said.contains("counter packets 0 "), "{said}");

    let waiting = lan.host.command("ping").arg("beta.ipx").start();
    alpha.daemon.signal(Signal::SIGKILL);
    alpha.daemon.finish();
    assert!(waiting.fails(2).contains(temporary));
    assert!(look_up_error(&lan, "beta.ipx").contains(temporary));
    let queries = dns.stderr();
    assert!(queries.contains("query[PTR] 80.2.0.192"), "{queries}");
    assert!(
        !queries.contains(".ipx") && !queries.contains(".198."),
        "{queries}"
    );
}

#[test]
fn stand_ins_are_unreachable_while_the_daemon_is_away_and_a_new_pool_frees_the_old_one() {
    let (lan, _beta) = lan_with_beta();
    let route_to = |address| lan.host.shell("ip route get $0").arg(address).start();
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let alpha = alpha(&lan, &[]);
        assert!(!alpha.daemon.stderr().contains("WARN"));
        for address in [BETA_IPV4, BETA_IPV6] {
            let route = String::from_utf8(route_to(address).succeeds()).unwrap();
            assert!(route.contains("dev ipx0"), "{route}");
        }
        alpha.daemon.signal(signal);
        alpha.daemon.finish();
        for address in [BETA_IPV4, BETA_IPV6] {
            assert!(route_to(address).fails(2).contains("No route to host"));
        }
    }

    // The metric 31791 marks the routes that a daemon has added. Only the new pool's must remain.
    let _alpha = alpha(&lan, &["--stand-in-pool", "10.91.0.0/24"]);
    let routes = lan.host.shell("ip route show type unreachable").succeeds();
    assert_eq!(
        routes.trim(),
        "unreachable 10.91.0.0/24 scope host metric 31791"
    );
    let both_ways = "set -- $(getent ahostsv4 beta.ipx); getent hosts $1";
    let found = lan.host.shell(both_ways).succeeds();
    assert!(found.starts_with("10.91.0.") && found.ends_with(" 0000002a.020000000002.ipx\n"));
}

#[test]
fn systemd_resolved_asks_the_gateway_for_our_names_and_for_no_others() {
    let (lan, beta) = lan_with_beta();
    let dns = ordinary_dns(&lan);
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/systemd-resolved");
    let mut resolved = lan.host.shell(include_str!("programs/resolved.sh"));
    let _resolved = resolved.args(["sh", root]).start();
    let path = "/run/bin:/usr/sbin:/usr/bin:/sbin:/bin";
    let shell = |script| {
        let mut command = lan.host.shell(script);
        command.env("PATH", path);
        command
    };
    eventually("resolved answers", || {
        shell("resolvectl dns").start().finish().status.success()
    });

    let mut daemon = lan.daemon(1);
    daemon.args([
        "--link",
        "tap:tap1,network=2a,bridge=br0",
        "--gateway",
        "ipx0",
    ]);
    let alpha = lan.start(1, daemon.env("PATH", path));
    let check = || {
        // dig bypasses NSS.
        let queries = "dig +short beta.ipx beta.ipx AAAA example.org -x $0 -x $1";
        let found = shell(queries).args([BETA_IPV4, BETA_IPV6]).succeeds();
        let name = beta.name() + ".";
        let expected = [BETA_IPV4, BETA_IPV6, "192.0.2.80", &name, &name];
        assert_eq!(Vec::from_iter(found.lines()), expected);
    };
    check();
    // Make systemd-resolved forget the gateway, and register it again by hand.
    shell("resolvectl revert ipx0; resolvectl flush-caches").succeeds();
    let said = shell("$0 register-dns").arg(built("ipx")).succeeds();
    assert!(said.contains("now asks ipx0"), "{said}");
    check();
    assert!(!dns.stderr().contains(".ipx"), "{}", dns.stderr());
    alpha.daemon.signal(Signal::SIGSTOP);
    let other = shell("resolvectl flush-caches; dig missing.org").succeeds();
    assert!(other.contains("NXDOMAIN"), "{other}");

    // A gateway in another network namespace sees the same D-Bus, and must not register with
    // systemd-resolved.
    let mut elsewhere = shell("exec unshare -n \"$0\" \"$@\" --link tap:tap3 --gateway ipx0");
    elsewhere
        .arg(built("ipxtap"))
        .args(lan.daemon(3).get_args());
    let log = elsewhere.start().wait_for("ready").stderr();
    assert!(!log.contains("resolved"), "{log}");
}

#[test]
fn the_name_server_answers_over_tcp() {
    let (lan, beta) = lan_with_beta();
    let alpha = alpha(&lan, &[]);
    let dig = "dig +tcp +keepopen +short @198.19.255.255 beta.ipx -x 198.19.145.140";
    let expected = format!("{BETA_IPV4}\n{}.\n", beta.name());
    assert_eq!(lan.host.shell(dig).succeeds(), expected);
    let mut in_namespace = alpha.ipx(&["run", "--netns", "sh", "-c", dig]);
    assert_eq!(in_namespace.succeeds(), expected);
    let script = include_str!("programs/dns_over_tcp.py");
    as_nobody(&lan, &["python3", "-c", script]).succeeds();

    // The server answers for an unknown name once its SAP query has timed out.
    let unknown = lan
        .host
        .shell("dig +tcp @198.19.255.255 nobody.ipx")
        .succeeds();
    assert!(unknown.contains("NXDOMAIN"), "{unknown}");
}

#[test]
fn ping_works_in_both_ip_versions_as_novells_echo() {
    let (lan, beta) = lan_with_beta();
    let capture = lan.path("alpha.pcap");
    let alpha = alpha(&lan, &["--pcap", capture.to_str().unwrap()]);
    for (version, host, size) in [
        ("-4", "beta.ipx", "56"),
        ("-6", "beta.ipx", "0"),
        ("-4", "beta.ipx", "1472"),
        ("-6", "beta.ipx", "9000"),
        ("-4", "alpha.ipx", "56"),
    ] {
        let ping = ["ping", version, "-c1", "-W100", "-pa5", "-s", size, host];
        let said = as_nobody(&lan, &ping).succeeds();
        assert!(said.contains("1 received, 0% packet loss"), "{said}");
        assert!(!said.contains("wrong") && !said.contains("BAD"), "{said}");
    }
    // Four of the five pings were for beta.
    assert_eq!(beta.counter("ipxInEchos"), 4);
    lan.host.shell("ping -c1 -W100 198.19.255.255").succeeds();
    let absent = "ping -c1 -W0.2 2a.020000000009.ipx";
    lan.host.shell(absent).start().fails(1);

    // 0x9086 is the echo's IPX socket. It has the two small requests for beta and the one for the
    // absent node. The two large ones are IPXF fragments, which go to another socket.
    alpha.daemon.signal(Signal::SIGTERM);
    alpha.daemon.succeeds();
    let mut tshark = lan
        .host
        .shell("tshark -r $0 -Y 'ipx.dst.socket == 0x9086' | wc -l");
    assert_eq!(tshark.arg(capture).succeeds(), "3\n");
}

#[test]
fn an_ipv6_only_server_gets_connections_and_every_datagram_once() {
    let (lan, beta) = lan_with_beta();
    let alpha = alpha(&lan, &["--publish", "7007"]);
    let connect = || beta.ipx(&["cat", &alpha.address, "7007"]).start();
    assert!(connect().fails(1).contains("refused"));

    let mut python = lan.host.command("python3");
    python.args(["-c", include_str!("programs/ipv6_only_server.py")]);
    let server = python.start().wait_for("bound");
    assert_eq!(connect().succeeds(), BETA_IPV6.as_bytes());
    let client = include_str!("programs/count_by_udp.py");
    beta.run(&["python3", "-c", client, &alpha.name()])
        .succeeds();
    let numbers: String = (0..30).map(|number| format!("{number}\n")).collect();
    let received = String::from_utf8(server.stdout()).unwrap();
    assert_eq!(received, format!("bound\n{numbers}first?\nsecond?\n"));

    // If the kernel refuses a SYN as IPv4, the gateway delivers it again as IPv6. A kernel without
    // IPv6 ignores that copy, and the client must still be refused.
    let disable = "echo 1 >/proc/sys/net/ipv6/conf/ipx0/disable_ipv6";
    lan.host.shell(disable).succeeds();
    assert!(connect().fails(1).contains("refused"));
}

#[test]
fn the_nodes_own_name_reaches_only_the_published_ports() {
    let (lan, _beta) = lan_with_beta();
    let alpha = alpha(&lan, &["--publish", "8000", "--publish", "7007"]);
    let _server = web_server(&lan, &mut lan.host.command("env"));
    for flags in ["-sS4", "-sS6"] {
        let curl = ["curl", flags, "http://alpha.ipx:8000/"];
        assert_eq!(as_nobody(&lan, &curl).succeeds(), "hello");
        assert_eq!(alpha.run(&curl).succeeds(), "hello");
    }
    let mut python = lan.host.command("python3");
    python.args(["-c", include_str!("programs/udp_echo.py"), "7008"]);
    let _echo = python.start().wait_for("bound");
    for protocol in ["UDP4", "UDP6"] {
        let mut socat = as_nobody(&lan, &["socat", "-t600", "-"]);
        socat.arg(format!("{protocol}:alpha.ipx:7007"));
        socat.start_with_input(b"hello").wait_for("hello");
    }
    let mut unpublished = as_nobody(&lan, &["socat", "-", "TCP4:alpha.ipx:7008"]);
    assert!(unpublished.start().fails(1).contains("refused"));
}

#[test]
fn a_packet_that_can_reach_no_node_is_logged_with_the_remedy() {
    let (lan, _beta) = lan_with_beta();
    let mut daemon = alpha(&lan, &[]).daemon;
    for (host, logged) in [
        (
            "198.18.0.9",
            "198.18.0.9 is not the stand-in of any node: use the node's .ipx name",
        ),
        (
            "77.020000000002.ipx",
            "there is no route to 00000077.020000000002: see `ipx routes`",
        ),
    ] {
        let mut socat = lan.host.shell("socat - TCP4:$0:2049");
        assert!(socat.arg(host).start().fails(1).contains("No route"));
        daemon = daemon.wait_for(logged);
    }
}

#[test]
fn the_boot_script_waits_for_the_servers_in_fstab() {
    let (lan, _beta) = lan_with_beta();
    let fstab = "beta.ipx:/export /mnt/a nfs defaults 0 0
        //gamma.ipx/share /mnt/b cifs defaults 0 0
        off.ipx:/export /mnt/c nfs noauto 0 0
        # old.ipx:/export /mnt/d nfs defaults 0 0
        example.org:/a.ipx/b /mnt/e nfs defaults 0 0\n";
    let write = "printf %s \"$0\" >/etc/fstab";
    lan.host.shell(write).arg(fstab).succeeds();
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tools/packaging/wait-for-names"
    );
    // The script's argument is the number of seconds that it may wait.
    let missing = lan.host.command(script).arg("0").start().fails(1);
    let names = missing.lines().filter_map(|line| line.split(',').next());
    assert_eq!(Vec::from_iter(names), ["beta.ipx", "gamma.ipx"]);

    let waiting = lan.host.command(script).arg("100").start();
    let _nodes = (alpha(&lan, &[]), lan.node_with(3, "", &["--name", "gamma"]));
    waiting.succeeds();
}
