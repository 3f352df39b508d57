//! Tests of the network layer with real daemons and devices: framings, routers, names, DOSBox and
//! reloading, and the commands that inspect them.
//!
//! This file holds the helpers that the modules share.

mod advertising;
mod capture;
mod devices;
mod dosbox;
mod impairment;
mod join;
mod names;
mod reload;
mod routing;
mod tools;

use std::io::{Read, Write};
use std::path::Path;

use ipxsock::TcpStream;
use ipxtests::{Lan, Node, Process, Run, accept, eventually, set_timeouts, test_data};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

/// Starts node `number` with these flags, which are split at spaces.
fn start(lan: &Lan, number: u8, flags: &str) -> Node {
    lan.start(number, lan.daemon(number).args(flags.split_whitespace()))
}

/// The rows that `ipx COMMAND --json` prints.
fn list(node: &Node, command: &str) -> Vec<Value> {
    serde_json::from_str(&node.ipx(&[command, "--json"]).succeeds()).unwrap()
}

fn link_state(node: &Node, link: usize) -> Value {
    node.status()["links"][link]["state"].clone()
}

#[track_caller]
fn wait_for_log(node: &Node, text: &str) {
    eventually(&format!("the daemon says {text:?}"), || {
        node.daemon.stderr().contains(text)
    });
}

/// Waits until the node can resolve `name`. On a busy machine, a single look-up may time out first.
#[track_caller]
fn wait_for_name(node: &Node, name: &str) {
    eventually(&format!("{name} is found"), || {
        node.client().resolve(name).is_ok()
    });
}

/// Connects `from` to `to`, which it looks up by `name`. Returns the client's and the server's
/// streams.
fn connection(from: &Node, to: &Node, name: &str) -> [TcpStream; 2] {
    wait_for_name(from, name);
    let listener = to.listen(0);
    let remote = from
        .client()
        .resolve(name)
        .unwrap()
        .port(listener.binding().port);
    let stream = from.client().connect(remote).unwrap();
    set_timeouts(&stream);
    [stream, accept(&listener)]
}

fn assert_carries_data([near, far]: &mut [TcpStream; 2]) {
    let (data, mut received) = (test_data(20_000), vec![0; 20_000]);
    near.write_all(&data).unwrap();
    far.read_exact(&mut received).unwrap();
    assert!(received == data);
}

fn web_server(lan: &Lan, node: &Node) -> Process {
    lan.file("www/page", test_data(200_000));
    let mut server = node.run(&["python3", "-u", "-m", "http.server", "--directory"]);
    server.arg(lan.path("www")).start().wait_for("Serving HTTP")
}

fn assert_fetches_page(node: &Node, host: &str) {
    let url = format!("http://{host}.ipx:8000/page");
    assert!(node.run(&["curl", "-sSf", &url]).start().succeeds() == test_data(200_000));
}

fn stop(node: Node) {
    node.daemon.signal(Signal::SIGTERM);
    node.daemon.succeeds();
}

/// The fields of each packet that matches `filter`, joined by spaces.
fn tshark(lan: &Lan, file: &Path, filter: &str, fields: &str) -> Vec<String> {
    let mut tshark = lan.host.command("tshark");
    tshark
        .args(["-Tfields", "-Eseparator=/s", "-Y", filter, "-r"])
        .arg(file);
    tshark.args(fields.split_whitespace().flat_map(|field| ["-e", field]));
    tshark
        .succeeds()
        .lines()
        .map(|line| Vec::from_iter(line.split_whitespace()).join(" "))
        .collect()
}
