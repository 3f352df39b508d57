//! Runs iperf3, and reads its report.

use std::process::Command;

use ipxtests::Run;
use serde_json::Value;

use crate::hosts::Hosts;
use crate::settings::SECONDS;

pub struct Report(Value);

impl Report {
    pub fn between(hosts: &Hosts, flags: &[&str]) -> Self {
        let report = Self::of(
            [hosts.client("iperf3"), hosts.server("iperf3")],
            &hosts.server_name(),
            flags,
        );
        for node in hosts.nodes() {
            assert!(
                node.counter("ipxInReceives") > 10,
                "iperf3 bypassed the stack"
            );
        }
        report
    }

    /// Runs two `iperf3` commands against each other. `host` is the server's name or address, and
    /// `flags` are for the client.
    pub fn of([mut client, mut server]: [Command; 2], host: &str, flags: &[&str]) -> Self {
        let _server = server
            .args(["--server", "--one-off", "--forceflush"])
            .start()
            .wait_for("listening");
        client
            .args(["--client", host, "--json", &format!("--time={SECONDS}")])
            .args(flags);
        let is_tcp = !flags.contains(&"--udp");
        let report: Value = serde_json::from_str(
            &client
                .args(is_tcp.then_some("--congestion=cubic"))
                .succeeds(),
        )
        .unwrap();
        assert!(
            !is_tcp || report["end"]["sender_tcp_congestion"] == "cubic",
            "{report}"
        );
        Self(report)
    }

    /// The rate at the receiver, in Mbit/s.
    pub fn rate(&self) -> f64 {
        self.0["end"]["sum_received"]["bits_per_second"]
            .as_f64()
            .unwrap()
            / 1e6
    }

    pub fn bytes(&self) -> f64 {
        self.0["end"]["sum_received"]["bytes"].as_f64().unwrap()
    }

    /// The slowest stream's rate, in Mbit/s.
    pub fn slowest(&self) -> f64 {
        let streams = self.0["end"]["streams"].as_array().unwrap().iter();
        streams
            .map(|stream| stream["receiver"]["bits_per_second"].as_f64().unwrap() / 1e6)
            .fold(f64::INFINITY, f64::min)
    }
}
