//! Compares ipxtap with Linux under further loads: many streams, UDP, NFS, and CPU time per
//! gigabyte.

use std::fs;
use std::time::Instant;

use ipxtests::{Run, test_data};

use crate::hosts::Hosts;
use crate::iperf::Report;
use crate::row::Row;

const NFS_FILE_LEN: usize = 200_000_000;

pub fn run(runs: u64) -> Vec<Row> {
    let compare = |name, unit, measure: &dyn Fn(Hosts) -> f64| {
        Row::against_linux(
            name,
            unit,
            runs,
            |_| measure(Hosts::ipx()),
            |_| measure(Hosts::linux()),
        )
    };
    let udp = |len: &'static str| {
        move |hosts| Report::between(&hosts, &["--udp", "--bitrate=0", "--length", len]).rate()
    };
    let sixteen = |hosts: Hosts| Report::between(&hosts, &["--parallel=16"]);
    vec![
        compare("16 streams, in all", "Mbit/s", &|hosts| {
            sixteen(hosts).rate()
        }),
        compare("16 streams, the slowest's share of a 16th", "%", &|hosts| {
            let report = sixteen(hosts);
            // A percentage of the fair share, which is a 16th of the total.
            1600.0 * report.slowest() / report.rate()
        }),
        compare("UDP, 64 bytes", "Mbit/s", &udp("64")),
        compare("UDP, 8 KB", "Mbit/s", &udp("8192")),
        compare("NFS version 4, reading", "Mbit/s", &nfs),
        compare("CPU for a gigabyte, both ends", "ms", &cpu_per_gigabyte),
    ]
}

fn nfs(hosts: Hosts) -> f64 {
    let configuration =
        include_str!("../../data/ganesha.conf").replace("EXPORT_DIRECTORY", "/run/export");
    let configuration = hosts.lan.file(
        "ganesha.conf",
        configuration.replace("Protocols = 3, 4", "Protocols = 4"),
    );
    let script = r#"mkdir /run/export; mv "$0" /run/export; exec ganesha.nfsd -F -L STDERR -p /run/ganesha.pid -f "$1""#;
    let mut server = hosts.server("sh");
    let _server = server
        .args(["-ec", script])
        .args([
            hosts.lan.file("file", test_data(NFS_FILE_LEN)),
            configuration,
        ])
        .start()
        .wait_for("NFS SERVER INITIALIZED");
    let (url, start) = (
        format!("nfs://{}/export/file?version=4", hosts.server_name()),
        Instant::now(),
    );
    let counted = hosts
        .client("sh")
        .args(["-c", r#"nfs-cat "$0" | wc -c"#, &url])
        .succeeds();
    assert_eq!(counted.trim(), NFS_FILE_LEN.to_string());
    NFS_FILE_LEN as f64 * 8e-6 / start.elapsed().as_secs_f64()
}

/// The whole machine's CPU time per gigabyte, in milliseconds. That includes kernel work which is
/// not charged to any process.
fn cpu_per_gigabyte(hosts: Hosts) -> f64 {
    const MILLISECONDS_PER_TICK: f64 = 10.0;
    let busy_ticks = || -> f64 {
        let stat = fs::read_to_string("/proc/stat").unwrap();
        let ticks: Vec<f64> = stat
            .split_whitespace()
            .skip(1)
            .take(7)
            .map(|ticks| ticks.parse().unwrap())
            .collect();
        // The fields are user, nice, system, idle, iowait, irq and softirq. Leave out idle and
        // iowait.
        ticks.iter().sum::<f64>() - ticks[3] - ticks[4]
    };
    let before = busy_ticks();
    let bytes = Report::between(&hosts, &[]).bytes();
    (busy_ticks() - before) * MILLISECONDS_PER_TICK / (bytes / 1e9)
}
