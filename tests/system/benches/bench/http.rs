//! HTTP request rates, with wrk, nginx and a page of 1 KB. Also measures the cost of idle
//! connections.

use std::fs;

use ipxtests::{Node, Process, Run, eventually};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::hosts::Hosts;
use crate::row::Row;
use crate::settings::SECONDS;

const IDLE_CONNECTIONS: usize = 8000;

/// The flags that make wrk open a new connection for each request.
pub const NEW_CONNECTIONS: &[&str] = &["-c64", "-HConnection: close"];

/// The directives with which Debian configures nginx. They make it cork every response.
const CORKED: &str = "sendfile on; tcp_nopush on;";

pub fn run(runs: u64) -> Vec<Row> {
    let cases: [(&str, &str, &[&str]); 4] = [
        ("HTTP, one connection", "", &["-c1"]),
        ("HTTP, 64 connections kept alive", "", &["-c64"]),
        ("HTTP, 64 kept alive, with `tcp_nopush`", CORKED, &["-c64"]),
        ("HTTP, a connection for each request", "", NEW_CONNECTIONS),
    ];
    let rate = |hosts: Hosts, directives, flags| {
        let _nginx = nginx_with(&hosts, directives);
        wrk(&hosts, flags)
    };
    cases
        .map(|(name, directives, flags)| {
            Row::against_linux(
                name,
                "req/s",
                runs,
                |_| rate(Hosts::ipx(), directives, flags),
                |_| rate(Hosts::linux(), directives, flags),
            )
        })
        .into()
}

/// Measures how much idle connections slow an active one, and the daemon's memory for each.
pub fn beside_idle(runs: u64) -> Vec<Row> {
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit).unwrap();
    // Returns the bytes for each idle connection in the daemon that grew more, and the requests per
    // second of one active connection.
    let measure = |count: usize| {
        let hosts = Hosts::ipx();
        let (_nginx, client) = (nginx(&hosts), hosts.nodes()[0].client());
        let before: Vec<_> = hosts.nodes().iter().map(resident_bytes).collect();
        let server = client.resolve(&hosts.server_name()).unwrap().port(80);
        let _idle: Vec<_> = (0..count)
            .map(|_| used_once(client.connect(server).unwrap()))
            .collect();
        let growth = hosts
            .nodes()
            .iter()
            .zip(before)
            .map(|(node, before)| resident_bytes(node) - before);
        (
            growth.fold(0.0, f64::max) / count as f64,
            wrk(&hosts, &["-c1"]),
        )
    };
    vec![
        Row::against(
            "HTTP beside 8,000 idle connections",
            "req/s",
            runs,
            |_| measure(IDLE_CONNECTIONS).1,
            ("none idle", |_| measure(0).1),
        ),
        Row::without_peer(
            "An idle connection, in the larger daemon",
            "bytes",
            vec![measure(IDLE_CONNECTIONS).0],
        ),
    ]
}

/// Makes one request on the connection. An idle connection that once had buffers is the harder case
/// for memory use.
fn used_once(mut stream: ipxsock::TcpStream) -> ipxsock::TcpStream {
    use std::io::{Read, Write};
    stream
        .write_all(b"GET /page HTTP/1.1\r\nHost: idle\r\n\r\n")
        .unwrap();
    stream.read_exact(&mut [0; 1024]).unwrap();
    stream
}

fn resident_bytes(node: &Node) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", node.daemon.id())).unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmRSS:"))
        .unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<f64>()
        .unwrap()
        * 1024.0
}

pub fn nginx(hosts: &Hosts) -> Process {
    nginx_with(hosts, "")
}

fn nginx_with(hosts: &Hosts, directives: &str) -> Process {
    let configuration = format!(
        "daemon off; worker_processes 1; worker_rlimit_nofile 10000; pid /run/nginx.pid; error_log stderr notice;
         events {{ worker_connections 10000; }}
         http {{ {directives} access_log off; keepalive_requests 1000000000; server {{ listen 80 backlog=4096; root {}; }} }}",
        hosts.lan.file("www/page", [b'x'; 1024]).with_file_name("").display()
    );
    let mut nginx = hosts.server("nginx");
    let nginx = nginx
        .args(["-e", "stderr", "-c"])
        .arg(hosts.lan.file("nginx.conf", configuration))
        .start();
    eventually("nginx is up", || {
        nginx.stderr().contains("start worker process ")
    });
    nginx
}

pub fn wrk_arguments(hosts: &Hosts) -> [String; 3] {
    let url = format!("http://{}/page", hosts.server_name());
    ["-t1".into(), format!("-d{SECONDS}"), url]
}

pub fn assert_no_errors(report: &str) {
    assert!(
        !report.contains("errors") && !report.contains("Non-2xx"),
        "{report}"
    );
}

/// Runs wrk, and returns the requests per second.
fn wrk(hosts: &Hosts, flags: &[&str]) -> f64 {
    let mut wrk = hosts.client("wrk");
    let report = wrk.args(wrk_arguments(hosts)).args(flags).succeeds();
    assert_no_errors(&report);
    let rate = report
        .lines()
        .find_map(|line| line.strip_prefix("Requests/sec:"));
    rate.unwrap().trim().parse().unwrap()
}
