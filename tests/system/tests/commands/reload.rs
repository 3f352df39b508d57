//! `ipx reload`. The `network` target tests what a reload does to links.

use ipxtests::{Lan, Run, built, ipx_as};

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
