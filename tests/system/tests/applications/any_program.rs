//! Plain `ipx run` lets every kind of program reach IPX, the host's IP network, its name server and
//! its loopback.
//!
//! A program that the preload library cannot serve, such as a static one, gets a network namespace
//! with a gateway: a TUN device that leads to IPX. The processes `ipx-relay` and pasta connect that
//! namespace to the host's IP network.

mod children;
mod fuse;
mod resolvers;

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use ipxtests::{Lan, Namespace, Node, Process, Run, built, eventually, ipx_as, test_data};
use nix::sys::signal::Signal;

/// The user `nobody`.
const USER: u32 = 65_534;

/// A web server on the node `beta`, one on the IP router, and one on the host's loopback. Each
/// serves its own host name as `/page`.
const SERVERS: [(&str, &str); 3] = [
    ("beta.ipx", "8000"),
    ("router", "8001"),
    ("localhost", "8002"),
];

/// A host with the node `alpha` and an IP network. The host is 192.0.2.1, and its IP router is
/// 192.0.2.2. Alpha's daemon runs in a different network namespace from the host's programs, unless
/// it has `--gateway`.
struct Host {
    lan: Lan,
    alpha: Node,
    beta: Node,
    router: Namespace,
    name_server: Process,
    _servers: [Process; 3],
}

impl Host {
    fn new(alphas_flags: &[&str]) -> Self {
        let lan = Lan::default();
        let mut alpha = lan.node_with(1, "", &[&["--group", "nogroup"], alphas_flags].concat());
        if alphas_flags.contains(&"--gateway") {
            alpha.host = lan.host.clone();
        }
        let (beta, router) = (
            lan.node_with(2, "", &["--name", "beta"]),
            Namespace::default(),
        );
        let mut script = alpha.host.shell(include_str!("programs/ip_host.sh"));
        let name_server = script
            .args(["sh", &router.path()])
            .start()
            .wait_for("started");
        router
            .shell("ip link set eth0 up; ip address add 192.0.2.2/24 dev eth0")
            .succeeds();

        let mut commands = [
            beta.run(&["python3"]),
            router.command("python3"),
            alpha.host.command("python3"),
        ];
        let servers: [_; 3] = std::array::from_fn(|n| {
            let (name, port) = SERVERS[n];
            let root = lan.file(&format!("{name}/page"), name).with_file_name("");
            let address = if name == "localhost" {
                "127.0.0.1"
            } else {
                "0.0.0.0"
            };
            commands[n]
                .args(["-u", "-m", "http.server", "-b", address, port, "-d"])
                .arg(root)
                .start()
        });
        Self {
            _servers: servers.map(|server| server.wait_for("Serving HTTP")),
            lan,
            alpha,
            beta,
            router,
            name_server,
        }
    }

    /// Builds `data/get.c` with a compiler and its flags.
    fn build(&self, compiler: &str) -> PathBuf {
        let (compiler, flags) = compiler.split_once(' ').unwrap_or((compiler, ""));
        let program = self
            .lan
            .path(&format!("get-{compiler}{flags}").replace([' ', ':'], ""));
        let mut command = self.lan.host.command(compiler);
        command.args([
            "-O2",
            concat!(env!("CARGO_MANIFEST_DIR"), "/data/get.c"),
            "-o",
        ]);
        command
            .arg(&program)
            .args(flags.split_whitespace())
            .succeeds();
        program
    }

    /// `ipx run` with these arguments, as root or as [`USER`].
    fn run(&self, is_root: bool, arguments: &[&str]) -> Command {
        let arguments = [&["run"], arguments].concat();
        match is_root {
            true => self.alpha.ipx(&arguments),
            false => ipx_as(&self.lan, &self.alpha, USER, true, &arguments),
        }
    }

    /// The number of `ipx-relay` and pasta processes on the host. pasta may be named `passt`.
    fn relays(&self) -> usize {
        let processes = self.alpha.host.processes().into_iter();
        processes
            .filter(|stat| stat[1] == "(ipx-relay)" || stat[1].starts_with("(pas"))
            .count()
    }
}

/// Runs the client `get` against one of `SERVERS`. It must print that server's page, and nothing
/// on stderr.
#[track_caller]
fn assert_gets(get: &mut Command, (name, port): (&str, &str)) {
    let got = get.args([name, port]).start().finish();
    let page = String::from_utf8_lossy(&got.stdout);
    assert!(
        page.ends_with(&format!("\n{name}")),
        "{get:?}: {page}{}",
        got.stderr
    );
    assert_eq!(got.stderr, "", "{get:?}");
}

#[test]
fn programs_that_the_library_cannot_serve_get_ipx_ip_dns_and_loopback() {
    let host = Host::new(&[]);
    for (compiler, is_root) in [
        ("gcc -static", true),
        ("musl-gcc -static", false),
        ("musl-gcc", true),
        ("gcc -m32", false),
        ("gcc -DURING -luring", true),
        ("gcc -DURING -l:liburing.a", false),
    ] {
        let program = host.build(compiler);
        for server in SERVERS {
            assert_gets(host.run(is_root, &[]).arg(&program), server);
        }
    }
    let queries = host.name_server.stderr();
    assert!(
        queries.contains("router.lan.test") && !queries.contains(".ipx"),
        "{queries}"
    );
    eventually("the relays and pasta have ended", || host.relays() == 0);
}

#[test]
fn servers_that_the_library_cannot_serve_have_ipx_ip_and_loopback_clients() {
    let host = Host::new(&[]);
    let _servers = [
        host.run(true, &[])
            .arg(host.build("gcc -DURING -luring"))
            .arg("80")
            .start(),
        host.run(false, &[])
            .arg(host.build("musl-gcc"))
            .arg("8080")
            .start(),
    ];
    for port in [80, 8080] {
        for (mut curl, server) in [
            (host.beta.run(&["curl"]), &host.alpha.name()[..]),
            (host.router.command("curl"), "192.0.2.1"),
            (host.alpha.host.command("curl"), "127.0.0.1"),
        ] {
            curl.arg(format!("{server}:{port}"));
            eventually("the server answers", || {
                curl.start().finish().stdout == b"served"
            });
        }
    }
}

#[test]
fn servers_on_either_loopback_stay_closed_to_other_hosts() {
    let host = Host::new(&[]);
    let httpd = ["busybox", "httpd", "-f", "-p", "127.0.0.1:80", "-h", "/run"];
    let _httpd = host.run(true, &httpd).start();
    let connects = |curl: &mut Command, server: &str| {
        curl.args(["-s", server]).start().finish().status.success()
    };
    eventually("the host reaches the server", || {
        connects(&mut host.alpha.host.command("curl"), "127.0.0.1")
    });
    // Port 80 is on the loopback of the program's namespace, and 8002 is on the host's.
    for port in [80, 8002] {
        assert!(!connects(
            &mut host.router.command("curl"),
            &format!("192.0.2.1:{port}")
        ));
        assert!(!connects(
            &mut host.beta.run(&["curl"]),
            &format!("{}:{port}", host.alpha.name())
        ));
    }
}

#[test]
fn ordinary_ip_and_dns_outlast_the_daemon() {
    let host = Host::new(&[]);
    let script = "echo up; read -r line; exec wget -qO- router:8001/page";
    let mut command = host.run(true, &["busybox", "sh", "-c", script]);
    let mut program = command.start_with(Stdio::piped()).wait_for("up");
    host.alpha.daemon.signal(Signal::SIGKILL);
    eventually("the daemon has gone", || !host.alpha.daemon.is_running());
    drop(program.stdin());
    assert_eq!(program.succeeds(), b"up\nrouter");
}

#[test]
fn a_go_program_gets_ipx_ip_dns_and_loopback() {
    let host = Host::new(&[]);
    for (name, port) in SERVERS {
        let mut rclone = host.run(false, &["rclone", "--config=", "cat", ":http:page"]);
        rclone.arg(format!("--http-url=http://{name}:{port}"));
        assert_eq!(rclone.env("GODEBUG", "netdns=go").succeeds(), name);
    }
}

#[test]
fn udp_servers_have_ip_clients_whenever_they_start() {
    let host = Host::new(&[]);
    let echo = [
        "--no-preload",
        "python3",
        "-u",
        "-c",
        include_str!("programs/staggered_udp_echo.py"),
    ];
    let _echo = host.run(false, &echo).start().wait_for("bound");
    for port in 7007..=7010 {
        let script = format!("echo hello | socat -t0.3 - UDP:192.0.2.1:{port}");
        let mut client = host.router.shell(&script);
        eventually("the server echoes", || {
            client.start().finish().stdout == b"hello\n"
        });
    }
}

/// A new UDP server makes the relay restart pasta, but only when that breaks no connection.
#[test]
fn a_new_udp_server_does_not_end_a_half_closed_ip_connection() {
    let host = Host::new(&[]);
    let mut peer = (host.router).shell("socat -d -d -t20 TCP-LISTEN:9 SYSTEM:'sleep 4; echo late'");
    let _peer = peer.start().wait_for("listening");
    let script = include_str!("programs/half_closed_reader.py");
    let mut reader = host.run(false, &["--no-preload", "python3", "-c", script]);
    assert_eq!(reader.succeeds(), "late\n");
}

#[test]
fn what_a_program_wrote_before_it_exited_reaches_its_ip_peer() {
    let host = Host::new(&[]);
    let data = test_data(2 << 20);
    for (peer, address) in [(&host.router, "192.0.2.2"), (&host.alpha.host, "127.0.0.1")] {
        let mut reader =
            peer.shell("socat -d -d -u TCP-LISTEN:9,rcvbuf=4096 - | { sleep 1; cat; }");
        let reader = reader.start().wait_for("listening");
        let mut writer = host.run(true, &["--no-preload", "socat", "-u", "-"]);
        writer
            .arg(format!("TCP:{address}:9"))
            .start_with_input(&data)
            .succeeds();
        assert!(reader.succeeds() == data, "{address}");
    }
}

#[test]
fn a_program_has_nothing_but_ipx_with_netns_with_only_ipx_or_without_pasta() {
    let host = Host::new(&[]);
    let program = host.build("gcc -static");
    let assert_ipx_alone = |flags: &[&str], notice: &str| {
        let get = |server: [&str; 2]| host.run(true, flags).arg(&program).args(server).start();
        let got = get(["beta.ipx", "8000"]).finish();
        assert!(got.stdout.ends_with(b"beta.ipx"), "{}", got.stderr);
        assert_eq!(got.stderr, notice);
        for server in [["192.0.2.2", "8001"], ["127.0.0.1", "8002"]] {
            assert!(get(server).fails(1).contains("cannot connect"));
        }
    };
    assert_ipx_alone(&["--netns"], "");
    assert_ipx_alone(&["--only-ipx"], "");
    assert_ipx_alone(&["--only-ipx", "env", "-i"], "");

    host.alpha
        .host
        .shell("mount --bind /dev/null /usr/bin/pasta")
        .succeeds();
    let notice = format!(
        "ipx: {} is statically linked, and it has no ordinary IP: pasta is missing (install the package passt)\n",
        program.display()
    );
    assert_ipx_alone(&[], &notice);
}

#[test]
fn a_host_without_a_default_route_keeps_its_lan_and_loopback() {
    let host = Host::new(&[]);
    host.alpha.host.shell("ip route del default").succeeds();
    let program = host.build("gcc -static");
    for server in SERVERS {
        assert_gets(host.run(false, &[]).arg(&program), server);
    }
}

#[test]
fn the_nodes_own_gateway_is_used_and_another_nodes_is_not() {
    let mut host = Host::new(&["--gateway", "ipx0"]);
    let program = host.build("gcc -static");
    let namespace_of =
        |command: &mut Command| command.args(["readlink", "/proc/self/ns/net"]).succeeds();
    let hosts = namespace_of(&mut host.alpha.host.command("busybox"));
    for is_root in [true, false] {
        assert_eq!(namespace_of(&mut host.run(is_root, &["busybox"])), hosts);
        for server in SERVERS {
            assert_gets(host.run(is_root, &[]).arg(&program), server);
        }
    }
    // musl sends each query to all its name servers at once, so an IPX name could reach the host's.
    for compiler in ["musl-gcc", "musl-gcc -static"] {
        assert_gets(host.run(false, &[]).arg(host.build(compiler)), SERVERS[0]);
    }
    assert!(!host.name_server.stderr().contains(".ipx"));
    for flags in [&["--netns"][..], &["--only-ipx"], &["--publish", "80"]] {
        assert_ne!(namespace_of(host.run(true, flags).arg("busybox")), hosts);
    }
    // A program of beta on alpha's host must not use alpha's gateway.
    host.beta.host = host.alpha.host.clone();
    assert_ne!(namespace_of(&mut host.beta.run(&["busybox"])), hosts);
}

#[test]
fn forbidden_user_namespaces_are_reported_with_their_cause_and_remedy() {
    let host = Host::new(&[]);
    // Starts `ipx run` where it cannot create a user namespace, and the sysctl has this value.
    let forbidden = |setting: [&str; 2], arguments: &[&str]| {
        let ipx = host.run(false, arguments);
        let mut command = host.alpha.host.command("unshare");
        command.args([
            "-m",
            "sh",
            "-c",
            include_str!("programs/forbid_user_namespaces.sh"),
            "sh",
        ]);
        command.envs(
            ipx.get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        );
        command
            .args(setting)
            .arg(ipx.get_program())
            .args(ipx.get_args())
            .start()
    };
    let apparmor = ["apparmor_restrict_unprivileged_userns", "1"];
    for (setting, cause) in [
        (apparmor, "AppArmor forbids user namespaces"),
        (
            apparmor,
            "ln -s /usr/share/ipxtap/apparmor/ipx /etc/apparmor.d/",
        ),
        (
            ["unprivileged_userns_clone", "0"],
            "sysctl kernel.unprivileged_userns_clone=1",
        ),
        (
            ["unprivileged_userns_clone", "1"],
            "a container, a chroot or a seccomp filter",
        ),
    ] {
        let said = forbidden(setting, &["busybox", "true"]).fails(1);
        assert!(
            said.contains("statically linked") && said.contains(cause),
            "{said}"
        );
    }
    // A script's static child, and a program that may use io_uring only for files, still run.
    let uring = host.build("gcc -DURING -luring");
    for command in [
        &["env", "busybox", "true"][..],
        &[uring.to_str().unwrap(), "router", "8001"],
    ] {
        let ran = forbidden(apparmor, command).finish();
        assert!(
            ran.status.success() && ran.stderr.contains("AppArmor"),
            "{}",
            ran.stderr
        );
    }
}
