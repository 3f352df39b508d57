//! `ipx reload`. The `network` target tests what a reload does to links.

use std::net::UdpSocket;

use ipxtests::{Lan, Run, TIMEOUT, built, ipx_as};

const LINK: &str = "link = 'tap:tap1,network=2a'\n";

#[test]
fn the_new_settings_hold_when_it_returns_and_a_refusal_has_the_daemons_reason() {
    let lan = Lan::default();
    let config = lan.file("node.toml", LINK);
    let mut daemon = lan.daemon(1);
    let node = lan.start(
        1,
        daemon.args(["--group", "nogroup", "--config"]).arg(config),
    );
    let files = || node.client().resolve("files").unwrap().to_string();

    lan.file(
        "node.toml",
        format!("{LINK}[hosts]\nfiles = '7.000000000001'"),
    );
    assert_eq!(node.ipx(&["reload"]).succeeds(), "");
    assert_eq!(files(), "00000007.000000000001");

    let long_key = format!("{} = 1", "k".repeat(100_000));
    for (mistake, why) in [
        ("nmae = 'alpha'", "line 2: unknown setting \"nmae\""),
        ("name = 'alpha'", "name cannot change while the daemon runs"),
        (&long_key, "line 2: unknown setting"),
    ] {
        lan.file("node.toml", format!("{LINK}{mistake}"));
        let said = node.ipx(&["reload"]).start().fails(1);
        assert!(
            said.starts_with("ipx: the reload changes nothing: "),
            "{said}"
        );
        assert!(said.contains(why), "{said}");
    }

    lan.file("node.toml", LINK);
    let said = ipx_as(&lan, &node, 2001, true, &["reload"])
        .start()
        .fails(1);
    assert!(said.contains("run it as root"), "{said}");
    assert_eq!(files(), "00000007.000000000001");
}

#[test]
fn the_node_keeps_running_while_a_listening_links_name_is_looked_up() {
    let lan = Lan::default();
    let script = "printf 'nameserver 127.0.0.1\\noptions timeout:30\\n' >/run/resolv.conf
        mount --bind /run/resolv.conf /etc/resolv.conf";
    lan.host.shell(script).succeeds();
    let name_server = lan.host.enter(|| UdpSocket::bind("127.0.0.1:53").unwrap());
    name_server.set_read_timeout(Some(TIMEOUT)).unwrap();
    let write = |link: &str| {
        let router = "internal-network = 'a1'\nwan-pool = 'f1-f9'";
        lan.file("node.toml", format!("{router}\nlink = '{link}'"))
    };
    let config = write("tap:tap1");
    let node = lan.start(1, lan.daemon(1).arg("--config").arg(config));
    let kind = || node.status()["links"][0]["kind"].clone();

    for (old, new) in [("tap", "dosbox-server"), ("dosbox-server", "xot-listen")] {
        write(&format!("{new}:{new}.test:2130"));
        let reload = node.ipx(&["reload"]).start();
        // glibc asks for the IPv4 and IPv6 addresses together.
        let queries = [(); 2].map(|()| {
            let mut query = [0; 512];
            let (len, client) = name_server.recv_from(&mut query).unwrap();
            (query[..len].to_vec(), client)
        });
        assert_eq!(kind(), old);
        // A second reload needs no look-up, because it finds the link unchanged.
        let second_reload = node.ipx(&["reload"]).start();
        for (query, client) in queries {
            name_server.send_to(&localhost(query), client).unwrap();
        }
        reload.succeeds();
        second_reload.succeeds();
        assert_eq!(kind(), new);
    }
}

/// Turns a DNS query into the response for a host whose only address is 127.0.0.1.
fn localhost(mut message: Vec<u8>) -> Vec<u8> {
    const TYPE_A_CLASS_IN: [u8; 4] = [0, 1, 0, 1];
    // The flags of a response from a recursive server.
    message[2..4].copy_from_slice(&[0x81, 0x80]);
    if message.ends_with(&TYPE_A_CLASS_IN) {
        // One answer: a pointer to the question's name, the type and class, a TTL of 0, and 4 bytes.
        message[7] = 1;
        message.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, 1]);
    }
    message
}

#[test]
fn it_fails_for_a_daemon_without_a_file() {
    let lan = Lan::default();
    let said = lan.node(1).ipx(&["reload"]).start().fails(1);
    assert!(said.contains("start the daemon with --config"), "{said}");
}

#[test]
fn it_finds_a_control_socket_that_the_file_has_moved() {
    let lan = Lan::default();
    let config = lan.file(
        "node.toml",
        format!("{LINK}control = 'moved'\nstate = 'state'"),
    );
    let command = |program: &str, arguments: &[&str]| {
        let mut command = lan.host.command(built(program));
        command.args(arguments).arg("--config").arg(&config).start()
    };
    let daemon = command("ipxtap", &[]).wait_for("ready");
    command("ipx", &["reload"]).succeeds();
    daemon.wait_for("reloaded");
}
