//! What monitoring systems read: `ipx status --prometheus`, and the log under systemd.

use std::collections::HashSet;
use std::process::Command;

use ipxtests::{Lan, Run};
use serde_json::{Value, json};

#[test]
fn prometheuss_parser_reads_every_counter_once_with_its_type_and_value() {
    let lan = Lan::default();
    // Two links share this name, whose quote and backslash need escaping in a label.
    let device = r#"a"b\c"#;
    let mut ip = lan
        .host
        .shell("ip link add \"$0\" up type veth; ip link set veth0 up");
    ip.arg(device).succeeds();
    let links = ["802.2", "snap"].map(|frame| format!("--link=ether:{device},frame={frame}"));
    let node = lan.node_with(1, "", &["--name=alpha", &links[0], &links[1]]);
    node.ipx(&["ping", "-c3", "-i.01", "-W100", "alpha"])
        .succeeds();

    let text = node.ipx(&["status", "--prometheus"]).succeeds();
    let mut parser = lan.host.command("python3");
    parser.args(["-c", include_str!("programs/parse_metrics.py")]);
    let samples: Vec<Value> =
        serde_json::from_slice(&parser.start_with_input(text.as_bytes()).succeeds()).unwrap();

    let series = samples
        .iter()
        .map(|it| format!("{}{}", it["name"], it["labels"]));
    assert_eq!(HashSet::<_>::from_iter(series).len(), samples.len());
    let all = |name: &str, field: &str| -> Value {
        let named = samples.iter().filter(|it| it["name"] == name);
        named.map(|it| it[field].clone()).collect()
    };
    assert_eq!(all("ipxtap_ipx_in_echos_total", "value"), json!([3]));
    assert_eq!(all("ipxtap_ipx_in_echos_total", "type"), json!(["counter"]));
    assert_eq!(all("ipxtap_tcp_curr_connections", "type"), json!(["gauge"]));
    assert_eq!(all("ipxtap_link_up", "value"), json!([1, 1, 1]));
    assert_eq!(
        all("ipxtap_link_if_in_pkts_total", "labels")[2],
        json!({"link": format!("ether:{device}"), "index": "1"})
    );
    for counter in node.status()["counters"].as_object().unwrap().keys() {
        let help = format!("{counter} in ipx status.");
        assert!(samples.iter().any(|it| it["help"] == help), "{counter}");
    }
}

fn under_journal(lan: &Lan, daemon: &Command) -> Command {
    let mut command = lan.host.shell(include_str!("programs/journal.sh"));
    (command.arg("sh").arg(daemon.get_program())).args(daemon.get_args());
    command
}

#[test]
fn the_journal_gets_priorities_and_no_timestamp() {
    let lan = Lan::default();
    // A route into the pool of stand-ins makes the daemon log a warning.
    let route = "ip route add 198.18.0.0/16 dev br0";
    lan.host.shell(route).succeeds();
    let mut daemon = lan.daemon(1);
    daemon.args(["--link", "tap:tap1"]);
    let node = lan.start(1, &mut under_journal(&lan, &daemon));
    // A reload without a configuration file makes it log an error.
    node.ipx(&["reload"]).start().fails(1);
    let log = node.daemon.stderr();
    // The prefixes are syslog's priorities: 6 is information, 4 a warning and 3 an error.
    for start in ["<6>ready, ", "<4>this host routes", "<3>there is nothing"] {
        assert!(log.lines().any(|line| line.starts_with(start)), "{log}");
    }
    let fatal = under_journal(&lan, &daemon).start().fails(1);
    assert!(fatal.starts_with("<3>another daemon"), "{fatal}");
}

/// `JOURNAL_STREAM` holds the device and inode of the journal's stream. Here they are not stderr's.
#[test]
fn a_daemon_that_only_inherits_the_journals_variable_logs_as_usual() {
    let lan = Lan::default();
    let mut daemon = lan.daemon(1);
    daemon
        .args(["--link", "tap:tap1"])
        .env("JOURNAL_STREAM", "8:1");
    let log = lan.start(1, &mut daemon).daemon.stderr();
    assert!(log.contains("Z INFO ] ready"), "{log}");
}
