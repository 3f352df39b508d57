//! Reloading the configuration file on SIGHUP.

use super::*;

/// The TOML for a link on the TAP device `name`, with extra lines in `keys`.
pub fn tap_config(name: &str, keys: &str) -> String {
    format!("[[link]]\nkind = 'tap'\ntarget = '{name}'\n{keys}\n")
}

/// Replaces the configuration file with `text`, sends SIGHUP, and returns what the daemon logs.
pub fn reload(lan: &Lan, node: &Node, text: &str) -> String {
    let before = node.daemon.stderr().len();
    lan.file("alpha.toml", text);
    node.daemon.signal(Signal::SIGHUP);
    eventually("the reload is over", || {
        let said = node.daemon.stderr().split_off(before);
        said.contains("reload") && said.ends_with('\n')
    });
    node.daemon.stderr().split_off(before)
}

fn link_targets(node: &Node) -> Value {
    node.status()["links"]
        .as_array()
        .unwrap()
        .iter()
        .map(|link| link["target"].clone())
        .collect()
}

/// Checks that invalid configurations are rejected whole. `alpha` must have the links "one" and
/// "two", and `first` is the configuration of "one".
fn mistakes_change_nothing(lan: &Lan, alpha: &Node, first: &str) {
    for (mistake, why) in [
        (
            tap_config("three", "mut = 576"),
            "line 9: unknown key \"mut\": did you mean \"mtu\"?",
        ),
        (
            tap_config("three", "") + "[[link]]\nkind = 'ether'\ntarget = 'eth9'",
            "line 12: unknown interface \"eth9\"",
        ),
        (
            tap_config("two", "bridge = 'br9'"),
            "there is no bridge br9",
        ),
        (tap_config("two", "bridge = 'lo'"), "lo is not a bridge"),
    ] {
        let text = format!("{first}{mistake}\n[hosts]\nnew = '7.000000000001'");
        let said = reload(lan, alpha, &text);
        assert!(
            said.contains("changes nothing") && said.contains(why),
            "{said}"
        );
        assert_eq!(link_targets(alpha), json!(["one", "two"]));
    }
    let said = reload(lan, alpha, &format!("path-mtu = 600\n{first}"));
    assert!(said.contains("path-mtu cannot change"), "{said}");
    lan.host.shell("ip link show three").start().fails(1);
}

#[test]
fn links_come_and_go_while_a_connection_runs_and_a_mistake_changes_nothing() {
    let lan = Lan::default();
    lan.host.shell("ip link add br1 up type bridge").succeeds();
    let (first, second) = (
        tap_config("one", "bridge = 'br0'\nnetwork = '2a'"),
        tap_config("two", "bridge = 'br1'"),
    );
    let config = lan.file("alpha.toml", &first);
    let alpha = start(
        &lan,
        1,
        &format!("--name alpha --config {}", config.display()),
    );
    let beta = lan.node_with(2, "", &["--name", "beta"]);
    let gamma = start(&lan, 3, "--name gamma --link tap:tap3,bridge=br1");
    let mut ends = connection(&alpha, &beta, "beta");
    // The interface's index, which would change if the daemon created the device again.
    let device = || {
        lan.host
            .shell("ip -o link show one | cut -d: -f1")
            .succeeds()
    };
    let index = device();

    assert!(
        // Another spelling of the same network number is no change to the first link.
        reload(&lan, &alpha, &(first.replace("'2a'", "'0x2A'") + &second)).contains("reloaded")
    );
    assert_carries_data(&mut connection(&gamma, &alpha, "alpha"));

    mistakes_change_nothing(&lan, &alpha, &first);
    assert_carries_data(&mut connection(&gamma, &alpha, "alpha"));

    reload(&lan, &alpha, &(first + "[hosts]\nnew = '7.000000000001'"));
    assert_eq!(link_targets(&alpha), json!(["one"]));
    assert_eq!(
        alpha.client().resolve("new").unwrap().to_string(),
        "00000007.000000000001"
    );
    eventually("gamma has received the withdrawal", || {
        list(&gamma, "services").len() == 1
    });
    assert_eq!(device(), index);
    assert_carries_data(&mut ends);

    // A changed link is reopened, and its connections continue with the new MTU.
    reload(
        &lan,
        &alpha,
        &tap_config("one", "bridge = 'br0'\nnetwork = '2a'\nmtu = 600"),
    );
    assert_eq!(alpha.status()["links"][0]["mtu"], 600);
    assert_carries_data(&mut ends);
}

#[test]
fn sighup_without_a_configuration_file_changes_nothing() {
    let lan = Lan::default();
    let alpha = lan.node(1);
    assert!(reload(&lan, &alpha, "").contains("nothing to reload"));
    assert_eq!(link_state(&alpha, 0), "up");
}

#[test]
fn a_server_moves_to_another_address_on_its_own_port() {
    let lan = Lan::default();
    let text = |address| {
        format!(
            "internal-network = 'a1'\nwan-pool = 'f1-f9'\nlink = ['dosbox-server:{address}:2130', 'xot-listen:{address}:1998']"
        )
    };
    let config = lan.file("alpha.toml", text("127.0.0.1"));
    let alpha = start(
        &lan,
        1,
        &format!("--name alpha --config {}", config.display()),
    );
    let said = reload(&lan, &alpha, &text("0.0.0.0"));
    assert!(said.contains("reloaded"), "{said}");
    assert_eq!(
        link_targets(&alpha),
        json!(["0.0.0.0:2130", "0.0.0.0:1998"])
    );
}
