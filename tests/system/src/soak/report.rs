//! Formats the report that a soak prints.

use std::fmt;
use std::time::Duration;

use super::flow::{Flow, FlowStats};
use super::gauges::{Gauge, Gauges};
use crate::relay::LinkStats;

const COLUMNS: [(Gauge, &str); 5] = [
    (Gauge::Memory, "memory, KiB"),
    (Gauge::Descriptors, "descriptors"),
    (Gauge::Connections, "connections"),
    (Gauge::TimeWait, "TIME-WAIT"),
    (Gauge::Entries, "entries"),
];

pub struct Report(Vec<String>);

impl Report {
    pub fn new(seed: u64, time: Duration, rounds: u64, flows: &[Flow], gauges: &Gauges) -> Self {
        let seconds = time.as_secs();
        let mut lines = vec![
            format!("seed {seed}: {rounds} rounds of faults in {seconds} s\n"),
            row(
                "transfers",
                ["complete", "MB", "broken", "unanswered", "longest gap"],
            ),
        ];
        for flows in flows.chunk_by(|one, next| one.load == next.load) {
            let all_stats: Vec<_> = flows.iter().map(Flow::stats).collect();
            let sum = |field: fn(&FlowStats) -> u64| all_stats.iter().map(field).sum::<u64>();
            let gap = all_stats.iter().map(|stats| stats.longest_gap).max();
            let cells = [
                sum(|stats| stats.complete).to_string(),
                format!("{:.1}", sum(|stats| stats.bytes) as f64 / 1e6),
                sum(|stats| stats.broken).to_string(),
                sum(|stats| stats.unanswered).to_string(),
                format!("{} s", gap.unwrap_or_default().as_secs()),
            ];
            lines.push(row(flows[0].load.name(), cells));
        }
        lines.extend([
            String::new(),
            row("minimums, early > late", COLUMNS.map(|it| it.1)),
        ]);
        for process in &gauges.processes {
            let [early, late] = process.minimums();
            let cells = COLUMNS.map(|(gauge, _)| match early.get(&gauge) {
                Some(early) => format!("{early} > {}", late[&gauge]),
                None => String::new(),
            });
            lines.push(row(&process.name, cells));
        }
        Self(lines)
    }

    pub fn with_frames(mut self, links: &[LinkStats]) -> Self {
        let sum = |field: fn(&LinkStats) -> u64| links.iter().map(field).sum::<u64>();
        self.0.push(format!(
            "\n{} frames on the cables: {} lost, {} reordered, {} duplicated",
            sum(|link| link.packets),
            sum(|link| link.lost),
            sum(|link| link.reordered),
            sum(|link| link.duplicated),
        ));
        self
    }
}

fn row(name: &str, cells: [impl fmt::Display; 5]) -> String {
    let cells = cells.map(|cell| format!("{cell:>13}")).concat();
    format!("{name:<28}{cells}").trim_end().into()
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.join("\n"))
    }
}
