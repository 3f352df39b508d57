//! Programs with their own resolvers, and a host whose resolv.conf changes.

use super::*;

#[test]
fn names_still_resolve_after_the_host_replaces_its_resolv_conf() {
    let host = Host::new(&[]);
    let overlay = "mkdir /run/etc /run/etc.work
        mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc.work none /etc";
    let replace = |domain| {
        let mut script =
            (host.alpha.host).shell(include_str!("../programs/replace_resolv_conf.sh"));
        script.args(["sh", domain]).succeeds();
    };
    host.alpha.host.shell(overlay).succeeds();
    for is_root in [true, false] {
        replace("old.test");
        let script = "echo up; read -r line; wget -qO- beta.ipx:8000/page router:8001/page";
        let mut command = host.run(is_root, &["busybox", "sh", "-c", script]);
        let mut program = command.start_with(Stdio::piped()).wait_for("up");
        replace("lan.test");
        let inside = format!("/proc/{}/root/etc/resolv.conf", program.id());
        // The program has its own resolv.conf. 169.254.53.53 is the name server of `ipx-relay`.
        eventually("the program has a new copy", || {
            let text = fs::read_to_string(&inside).unwrap();
            text.starts_with("nameserver 169.254.53.53") && text.contains("lan.test")
        });
        drop(program.stdin());
        assert_eq!(program.succeeds(), b"up\nbeta.ipxrouter");
    }
}

#[test]
fn an_answer_that_needs_tcp_arrives_from_a_name_server_on_the_hosts_loopback() {
    let host = Host::new(&[]);
    let run = |script| host.run(false, &["--no-preload", "sh", "-ec", script]);
    let truncated = run("dig +ignore many.lan.test AAAA").succeeds();
    // The flag `tc` marks a truncated answer.
    assert!(truncated.contains(" tc "), "{truncated}");
    // glibc asks again over TCP.
    let found = run("getent hosts many.lan.test").succeeds();
    assert_eq!(found.matches("2001:db8::").count(), 500, "{found}");

    let on_one_connection = "dig +tcp +keepopen +short router.lan.test beta.ipx router.lan.test";
    let found = run(on_one_connection).succeeds();
    assert_eq!(found, "192.0.2.2\n198.19.145.140\n192.0.2.2\n");
    assert!(!host.name_server.stderr().contains(".ipx"));

    host.name_server.signal(Signal::SIGKILL);
    eventually("it has ended", || !host.name_server.is_running());
    let failed = run("dig +tcp router.lan.test").succeeds();
    assert!(failed.contains("status: SERVFAIL"), "{failed}");
}

#[test]
fn a_udp_answer_of_more_than_4096_bytes_arrives_whole() {
    let host = Host::new(&[]);
    // With `+ignore`, dig does not ask again over TCP.
    let dig = "dig +ignore +bufsize=16384 +short many.lan.test AAAA";
    let mut dig = host.run(false, &["--no-preload", "sh", "-ec", dig]);
    let found = dig.succeeds();
    // Each of these records takes 28 bytes.
    assert_eq!(found.matches("2001:db8::").count(), 500, "{found}");
}

#[test]
fn programs_with_their_own_resolvers_find_ipx_names() {
    let host = Host::new(&[]);
    let aria2c = |node: &Node, (name, port): (&str, &str)| {
        let mut aria2c = node.run(&[
            "aria2c",
            "--no-conf",
            "--async-dns=true",
            "--allow-overwrite",
            "-d/run",
        ]);
        aria2c.arg(format!("http://{name}:{port}/page")).succeeds();
        assert_eq!(node.host.shell("cat /run/page").succeeds(), name);
    };
    aria2c(&host.alpha, SERVERS[0]);
    aria2c(&host.alpha, ("router", "8001"));
    let dig = |query: &str| {
        host.run(false, &["dig", "+short"])
            .args(query.split(' '))
            .succeeds()
    };
    // These two addresses are beta's stand-ins.
    assert_eq!(dig("beta.ipx AAAA"), "fd49:5058:1791:0:2a:200:0:2\n");
    assert_eq!(dig("-x 198.19.145.140"), "0000002a.020000000002.ipx.\n");

    let resolvers = host.lan.compile("resolvers", &["-lresolv"]);
    for names in [
        &[("beta.ipx", "198.19.145.140")][..],
        &[
            ("router.lan.test", "192.0.2.2"),
            ("beta.ipx", "198.19.145.140"),
            ("no.such.ipx", "Unknown host"),
        ],
    ] {
        let line = |call, (_, found): &(_, _)| format!("{call} {found}\n");
        let queries = names
            .iter()
            .flat_map(|name| ["res_query", "res_nsearch", "res_send"].map(|call| line(call, name)));
        let expected: String = queries
            .chain(names.iter().map(|name| line("getaddrinfo_a", name)))
            .collect();
        let mut command = host.run(true, &[]);
        assert_eq!(
            command
                .arg(&resolvers)
                .args(names.iter().map(|(name, _)| name))
                .succeeds(),
            expected
        );
    }
    assert!(!host.name_server.stderr().contains(".ipx"));

    // An IPX name resolves even on a host that has no route to its name server.
    let script = "echo nameserver 192.0.2.53 >/run/resolv.conf; mount --bind /run/resolv.conf /etc/resolv.conf";
    host.beta.host.shell(script).succeeds();
    aria2c(&host.beta, SERVERS[0]);
}
