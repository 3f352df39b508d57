//! `ipx doctor`. Each test builds one fault, and most then apply the remedy that it prints.

use std::process::Command;

use ipxtests::{Lan, Node, Run, built, eventually, ipx_as};
use nix::sys::signal::Signal;
use serde_json::Value;

/// Runs `ipx doctor`, and returns each finding that is not ok as `LEVEL CHECK: DETAIL; REMEDY`.
fn faults(doctor: &mut Command) -> Vec<String> {
    let finished = doctor.arg("--json").start().finish();
    let findings: Vec<Value> = serde_json::from_slice(&finished.stdout).expect(&finished.stderr);
    let has_error = findings.iter().any(|it| it["level"] == "error");
    assert_eq!(finished.status.code(), Some(has_error.into()));
    let line = |finding: &Value| {
        let [level, check, detail, remedy] =
            ["level", "check", "detail", "remedy"].map(|field| finding[field].as_str().unwrap());
        format!("{level} {check}: {detail}; {remedy}")
    };
    let faults = findings.iter().filter(|it| it["level"] != "ok");
    faults.map(line).collect()
}

/// Asserts that there is exactly one fault, and that it has all these words.
#[track_caller]
fn assert_fault(doctor: &mut Command, words: &[&str]) {
    let faults = faults(doctor);
    let has_words = faults.len() == 1 && words.iter().all(|it| faults[0].contains(it));
    assert!(has_words, "{faults:#?}");
}

#[track_caller]
fn assert_healthy(doctor: &mut Command) {
    assert_eq!(faults(doctor), [""; 0]);
}

/// `ipx doctor` in the daemon's own network namespace.
fn doctor(lan: &Lan, node: &Node) -> Command {
    let mut command = lan.host.command(built("ipx"));
    command.env("IPX_CONTROL", &node.control).arg("doctor");
    command
}

fn start(lan: &Lan, number: u8, keys: &str, flags: &[&str]) -> Node {
    let link = format!("--link=tap:tap{number},bridge=br0,node=02000000000{number},{keys}");
    let name = format!("--name=node{number}");
    lan.start(number, lan.daemon(number).args([link, name]).args(flags))
}

/// Starts nodes 1 and 2, each with its own link `keys`, and waits until node 1 has heard node 2.
/// Only node 1 gets `flags`.
fn two_nodes(lan: &Lan, keys: [&str; 2], flags: &[&str]) -> [Node; 2] {
    let nodes = [start(lan, 1, keys[0], flags), start(lan, 2, keys[1], &[])];
    eventually("the neighbour is heard", || {
        nodes[0]
            .ipx(&["stations"])
            .succeeds()
            .contains("020000000002")
    });
    nodes
}

#[test]
fn a_missing_daemon_another_daemon_and_a_missing_permission_are_told_apart() {
    let lan = Lan::default();
    let on_host = || {
        let mut command = lan.host.command(built("ipx"));
        command.arg("doctor");
        command
    };
    assert_fault(
        &mut on_host(),
        &["error daemon: no daemon", "; start ipxtap"],
    );

    let [alpha, beta] = two_nodes(&lan, [""; 2], &["--group=nogroup"]);
    // User 1 is named `daemon` on Debian.
    let as_user = |node, user, is_member| ipx_as(&lan, node, user, is_member, &["doctor"]);
    assert_fault(
        &mut as_user(&alpha, 1, false),
        &["error permission", "usermod -aG nogroup daemon"],
    );
    assert_healthy(&mut as_user(&alpha, 1, true));
    assert_fault(
        &mut as_user(&beta, 1, true),
        &["error permission", "run as root"],
    );

    let mut daemon = lan.host.command(built("ipxtap"));
    daemon.args([
        "--link=tap:tap3",
        "--control=/run/ipxtap/gamma",
        "--state=/run/state",
    ]);
    let _gamma = daemon.start().wait_for("ready");
    assert_fault(&mut on_host(), &["export IPX_CONTROL=/run/ipxtap/gamma"]);
}

#[test]
fn a_link_that_is_silent_or_down_is_reported_and_a_quiet_station_is_found() {
    let lan = Lan::default();
    let alpha = start(&lan, 1, "", &[]);
    assert_fault(
        &mut doctor(&lan, &alpha),
        &["error link: tap:tap1 is up, but no station"],
    );

    // Make a neighbour that sends nothing unless it is asked. It has no name to advertise, and a
    // router answers its RIP request while alpha is off the bridge. Then that router is suspended.
    lan.host.shell("ip link set tap1 nomaster").succeeds();
    let router = start(&lan, 3, "network=2a", &["--internal-network=a1"]);
    let quiet = lan.node(2);
    eventually("the search has ended", || {
        quiet.ipx(&["routes"]).succeeds().contains("a1")
    });
    router.daemon.signal(Signal::SIGSTOP);
    lan.host.shell("ip link set tap1 master br0").succeeds();
    // `ipx doctor` broadcasts a diagnostic request. It waits only 0.7 s for an answer, and the
    // machine may be busy.
    eventually("the probe finds it", || {
        !faults(&mut doctor(&lan, &alpha))
            .concat()
            .contains("no station")
    });
    assert!(quiet.counter("ipxInDiagnosticRequests") > 0);

    lan.host.shell("ip link set tap1 down").succeeds();
    eventually("the link is down", || {
        alpha.status()["links"][0]["state"] == "down"
    });
    assert_fault(
        &mut doctor(&lan, &alpha),
        &["error link: tap:tap1 is down", "`ip link set tap1 up`"],
    );
}

#[test]
fn an_idle_link_that_calls_on_demand_is_healthy() {
    let lan = Lan::default();
    let link = "--link=xot:127.0.0.1,ipv4=192.0.2.1/24";
    let node = lan.start(1, lan.daemon(1).args([link, "--name=node1"]));
    assert_eq!(node.status()["links"][0]["state"], "ready");
    assert_healthy(&mut doctor(&lan, &node));
}

#[test]
fn a_framing_or_a_network_number_that_differs_from_the_neighbours_is_named() {
    for (keys, words) in [
        (
            ["frame=snap,network=2a", "frame=802.2,network=2b"],
            ["error framing", "020000000002 uses 802.2", "frame=802.2"],
        ),
        (
            ["network=2a", "network=2b"],
            [
                "error network",
                "020000000002 uses 0000002b",
                "network=0000002b",
            ],
        ),
    ] {
        let lan = Lan::default();
        let [alpha, _beta] = two_nodes(&lan, keys, &[]);
        assert_fault(&mut doctor(&lan, &alpha), &words);
    }
    for keys in [["frame=snap", ""], ["", "frame=snap"], ["network=2a", ""]] {
        let lan = Lan::default();
        let [alpha, _beta] = two_nodes(&lan, keys, &[]);
        eventually("they agree", || {
            faults(&mut doctor(&lan, &alpha)).is_empty()
        });
    }
}

#[test]
fn a_missing_nss_module_and_a_route_into_the_stand_in_pool_are_errors() {
    let lan = Lan::default();
    let [alpha, _beta] = two_nodes(&lan, [""; 2], &["--gateway=ipx0"]);
    let nsswitch = lan.file("nsswitch.conf", "hosts: files\n");
    let mut mount = lan.host.shell("mount --bind $0 /etc/nsswitch.conf");
    mount.arg(nsswitch).succeeds();
    assert_fault(
        &mut doctor(&lan, &alpha),
        &["error resolver", "add ipx after files"],
    );
    lan.file("nsswitch.conf", "hosts: files ipx\n");
    std::fs::copy(built("libnss_ipx.so"), lan.path("libnss_ipx.so.2")).unwrap();
    let with_module = || {
        let mut command = doctor(&lan, &alpha);
        command.env("LD_LIBRARY_PATH", lan.path(""));
        command
    };
    eventually("names work", || faults(&mut with_module()).is_empty());

    lan.host
        .shell("ip route add 198.18.7.0/24 dev br0")
        .succeeds();
    assert_fault(
        &mut with_module(),
        &["error pool", "198.18.7.0/24 to br0", "--stand-in-pool"],
    );
}

#[test]
fn a_proxy_is_reported_exactly_when_curl_would_use_it() {
    let lan = Lan::default();
    let [alpha, beta] = two_nodes(&lan, [""; 2], &[]);
    let server = ["python3", "-u", "-m", "http.server", "-d", "/run"];
    let _server = beta.run(&server).start().wait_for("Serving HTTP");
    let proxy = "http://user:secret@127.0.0.1:9";
    for variables in [
        &[("http_proxy", proxy)][..],
        &[("ALL_PROXY", proxy), ("no_proxy", "localhost,.notipx")],
        &[("http_proxy", proxy), ("no_proxy", "*.ipx")],
        &[("http_proxy", proxy), ("no_proxy", "localhost, .ipx")],
        &[("http_proxy", proxy), ("NO_PROXY", "ipx")],
        &[("http_proxy", proxy), ("no_proxy", "*")],
        &[("http_proxy", "")],
    ] {
        let mut curl = alpha.run(&["curl", "-s", &format!("http://{}:8000/", beta.name())]);
        let is_direct = curl
            .envs(variables.iter().copied())
            .start()
            .finish()
            .status
            .success();
        let faults = faults(doctor(&lan, &alpha).envs(variables.iter().copied())).concat();
        assert_eq!(
            faults.starts_with("error proxy"),
            !is_direct,
            "{variables:?}"
        );
        assert!(!faults.contains("secret"), "{faults}");
    }
}

#[test]
fn it_says_how_a_program_would_run_and_warns_of_a_missing_name() {
    let lan = Lan::default();
    let [alpha, _beta] = two_nodes(&lan, [""; 2], &[]);
    let said = doctor(&lan, &alpha).arg("busybox").succeeds();
    let method = "statically linked, so it gets a network namespace";
    assert!(said.contains(method), "{said}");
    assert_fault(
        doctor(&lan, &alpha).arg("no-such-program"),
        &["error program"],
    );

    assert_fault(
        (doctor(&lan, &alpha).arg("curl")).env("IPX_LIBRARY", "/run/none"),
        &["error program: cannot preload", "; unset IPX_LIBRARY"],
    );

    let unnamed = lan.node(3);
    eventually("only the name is missing", || {
        let faults = faults(&mut doctor(&lan, &unnamed));
        faults.len() == 1 && faults[0].starts_with("warning names: this node has no name")
    });
}
