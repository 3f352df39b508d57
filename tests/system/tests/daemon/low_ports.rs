//! Which members of the daemon's `--group` may bind a node's ports under 1024.

use std::process::{Command, Stdio};

use ipxtests::{Lan, Node, Process, Run, eventually, ipx_as};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::users::shared_node;

/// The flags with which `setpriv` grants `CAP_NET_BIND_SERVICE`.
const CAPABILITY: [&str; 2] = [
    "--inh-caps=+net_bind_service",
    "--ambient-caps=+net_bind_service",
];

/// Runs `low_ports.py` under `ipx run` as a member of the group, with `wrapper` in front of Python.
fn try_ports(lan: &Lan, node: &Node, wrapper: &[&str]) -> Command {
    let script = include_str!("programs/low_ports.py");
    let mut command = ipx_as(lan, node, 2001, true, &["run", "--"]);
    command.args(wrapper).args(["python3", "-c", script]);
    command.arg(node.name());
    command
}

/// A copy of the `setpriv` command, with `words` inserted before the path of `ipx`.
fn before_ipx(lan: &Lan, node: &Node, setpriv: &Command, words: &[&str]) -> Command {
    let arguments = Vec::from_iter(setpriv.get_args());
    let ipx = arguments.iter().position(|word| *word == lan.path("ipx"));
    let (flags, rest) = arguments.split_at(ipx.unwrap());
    let mut command = node.host.command(setpriv.get_program());
    command.args(flags).args(words).args(rest);
    command.envs((setpriv.get_envs()).filter_map(|(name, value)| Some((name, value?))));
    command
}

/// Starts the program, waits until the node has the last port that the program tries (5000), and
/// returns all the node's ports.
fn ports_taken(node: &Node, command: &mut Command) -> (Process, Vec<u64>) {
    let program = command.start_with(Stdio::piped()).wait_for("tried all");
    let mut ports = Vec::new();
    eventually("the node has the high port", || {
        let listed = node.ipx(&["sockets", "--json"]).succeeds();
        let rows: Vec<Value> = serde_json::from_str(&listed).unwrap();
        ports = Vec::from_iter(rows.iter().map(|row| row["local_port"].as_u64().unwrap()));
        ports.contains(&5000)
    });
    ports.sort();
    (program, ports)
}

#[test]
fn a_member_is_refused_at_bind() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let (program, ports) = ports_taken(&node, &mut try_ports(&lan, &node, &[]));
    let refusals = [80, 81, 82, 83].map(|port| format!("{port} is refused at bind\n"));
    let said = String::from_utf8(program.stdout()).unwrap();
    assert_eq!(said, refusals.concat() + "tried all\n");
    assert_eq!(ports, [5000]);
}

#[test]
fn a_member_with_cap_net_bind_service_gets_low_ports() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let mut command = before_ipx(&lan, &node, &try_ports(&lan, &node, &[]), &CAPABILITY);
    let (program, ports) = ports_taken(&node, &mut command);
    assert_eq!(String::from_utf8(program.stdout()).unwrap(), "tried all\n");
    assert_eq!(ports, [80, 81, 82, 83, 5000]);
}

/// In a new user and network namespace, the kernel grants every capability and lets a program bind
/// any port.
const UNSHARE: [&str; 4] = ["unshare", "--user", "--map-root-user", "--net"];

#[test]
fn a_member_gets_no_low_port_by_making_a_user_namespace_under_ipx_run() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let (_program, ports) = ports_taken(&node, &mut try_ports(&lan, &node, &UNSHARE));
    assert_eq!(ports, [5000]);
}

#[test]
fn a_member_gets_no_low_port_by_starting_ipx_run_in_a_user_namespace() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let mut command = before_ipx(&lan, &node, &try_ports(&lan, &node, &[]), &UNSHARE);
    let (_program, ports) = ports_taken(&node, &mut command);
    assert_eq!(ports, [5000]);
}

#[test]
fn a_member_with_the_capability_has_its_port_again_after_a_restart() {
    let lan = Lan::default();
    let node = shared_node(&lan);
    let script = include_str!("programs/listen_on_port_80.py");
    let command = ipx_as(&lan, &node, 2001, true, &["run", "python3", "-c", script]);
    let _server = before_ipx(&lan, &node, &command, &CAPABILITY)
        .start()
        .wait_for("listening");
    node.daemon.signal(Signal::SIGKILL);
    node.daemon.finish();
    let node = lan.node_with(1, "", &["--group", "nogroup"]);
    eventually("the node has the port", || {
        node.ipx(&["sockets"]).succeeds().contains("LISTEN")
    });
}
