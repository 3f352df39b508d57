//! The flags of `ipx run`, and the programs that it refuses.

use ipxtests::{Lan, Node, Run};

/// Adds an Ethernet interface to the namespace of the node's programs, and returns the IP host at
/// its other end.
fn ip_neighbour(node: &Node) -> ipxtests::Namespace {
    let neighbour = ipxtests::Namespace::default();
    let holder = neighbour
        .shell("echo here; exec sleep 600")
        .start()
        .wait_for("here");
    let script = format!(
        "ip link add eth0 up type veth peer eth0 netns {}; ip address add 192.0.2.1/24 dev eth0",
        holder.id()
    );
    node.host.shell(&script).succeeds();
    neighbour
        .shell("ip link set eth0 up; ip address add 192.0.2.2/24 dev eth0")
        .succeeds();
    neighbour
}

#[test]
fn only_ipx_blocks_ip_but_keeps_ipx_and_loopback() {
    let lan = Lan::default();
    let (alpha, beta) = (lan.node(1), lan.node(2));
    let neighbour = ip_neighbour(&beta);
    let root = lan.file("www/page", "hello").with_file_name("");
    for (flags, is_on_ip) in [
        (&["run", "--"][..], true),
        (&["run", "--only-ipx", "--"], false),
    ] {
        let mut server = beta.ipx(flags);
        let _server = server
            .args(["python3", "-u", "-m", "http.server", "-d"])
            .arg(&root)
            .start()
            .wait_for("Serving HTTP");
        assert_eq!(
            alpha
                .run(&["curl", "-sS", "2a.020000000002.ipx:8000/page"])
                .succeeds(),
            "hello"
        );
        assert_eq!(
            beta.ipx(flags)
                .args(["curl", "-sS", "127.0.0.1:8000/page"])
                .succeeds(),
            "hello"
        );
        let from_ip = neighbour
            .shell("curl -s 192.0.2.1:8000/page")
            .start()
            .finish();
        assert_eq!(from_ip.status.success(), is_on_ip);

        for address in ["TCP:192.0.2.2:9", "UDP-SENDTO:192.0.2.2:9"] {
            let said = beta
                .ipx(flags)
                .args(["socat", "-u", "-", address])
                .start_with_input(b"x")
                .finish()
                .stderr;
            assert_eq!(said.contains("Network is unreachable"), !is_on_ip, "{said}");
        }
    }
}

#[test]
fn publish_limits_the_ports_that_peers_reach_but_lets_answers_in() {
    let lan = Lan::default();
    let (alpha, beta, gamma) = (lan.node(1), lan.node(2), lan.node(3));
    let script = include_str!("programs/two_ports.py");
    let asked = alpha
        .ipx(&["cat", "-luv", "7"])
        .start()
        .wait_for("listening");
    let program = beta
        .ipx(&["run", "--publish", "1", "--", "python3", "-c", script])
        .start();
    asked.wait_for("asking");

    gamma
        .client()
        .connect(gamma.client().resolve(&beta.address).unwrap().port(1))
        .unwrap();
    assert!(
        gamma
            .ipx(&["cat", &beta.address, "2"])
            .start()
            .fails(1)
            .contains("refused")
    );
    // Port 2 is not published. It gets alpha's datagram only because it sent to alpha first.
    for (node, port, data) in [
        (&gamma, "2", "stranger"),
        (&gamma, "1", "public"),
        (&alpha, "2", "answer"),
    ] {
        node.ipx(&["cat", "-uw0", &beta.address, port])
            .start_with_input(data.as_bytes())
            .succeeds();
    }
    assert_eq!(program.succeeds(), b"b'public' b'answer'\n");
}

#[test]
fn trace_tells_where_each_call_went() {
    let lan = Lan::default();
    let node = lan.node(1);
    let script = include_str!("programs/traced_calls.py");
    let said = node
        .ipx(&["run", "--trace", "--", "python3", "-c", script])
        .start()
        .finish()
        .stderr;
    // 198.19.219.96 is the node's own stand-in, and 198.18.0.9 is leased to no node.
    for line in [
        "listen(3) -> node and kernel",
        "look up \"2a.020000000001.ipx\" -> 198.19.219.96",
        ", 198.19.219.96:9) -> IPX",
        ", 127.0.0.1:9) -> kernel",
        "accept(3) -> 1",
        ", 198.18.0.9:9) -> No route to host",
        "sendto(",
    ] {
        assert!(said.contains(line), "{line}\n{said}");
    }
}

#[test]
fn a_program_that_would_bypass_the_library_gets_a_namespace_or_is_not_run() {
    let lan = Lan::default();
    let node = lan.node(1);
    let source = lan.file("empty.c", include_str!("programs/empty.c"));
    let mut build = node
        .host
        .shell(include_str!("programs/build_executables.sh"));
    build.arg("sh").arg(source).succeeds();

    node.run(&["/run/plain"]).succeeds();
    let traced = |program| {
        node.ipx(&["run", "--trace", program])
            .start()
            .finish()
            .stderr
    };
    for (program, cause) in [
        ("/run/static", "/run/static is statically linked"),
        ("/run/script", "/run/static is statically linked"),
        ("/run/script5", "/run/static is statically linked"),
        ("/run/go", "is a Go program"),
        ("/run/foreign", "is for another architecture"),
    ] {
        let said = traced(program);
        assert!(
            said.contains(cause) && said.contains("has no trace"),
            "{said}"
        );
    }
    for flags in [&["run"][..], &["run", "--netns"]] {
        let said = node.ipx(flags).arg("/run/setuid").start().fails(1);
        assert!(said.contains("is set-user-ID"), "{said}");
    }
}
