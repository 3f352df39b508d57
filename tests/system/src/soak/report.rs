//! What a soak prints.

use std::fmt;
use std::time::Duration;

use super::flow::{Flow, Record};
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
                ["whole", "MB", "broken", "unanswered", "longest gap"],
            ),
        ];
        for flows in flows.chunk_by(|one, next| one.load == next.load) {
            let records: Vec<_> = flows.iter().map(Flow::record).collect();
            let sum = |field: fn(&Record) -> u64| records.iter().map(field).sum::<u64>();
            let gap = records.iter().map(|record| record.longest_gap).max();
            let cells = [
                sum(|record| record.whole).to_string(),
                format!("{:.1}", sum(|record| record.bytes) as f64 / 1e6),
                sum(|record| record.broken).to_string(),
                sum(|record| record.unanswered).to_string(),
                format!("{} s", gap.unwrap_or_default().as_secs()),
            ];
            lines.push(row(flows[0].load.name(), cells));
        }
        lines.extend([
            String::new(),
            row("floors, early > late", COLUMNS.map(|it| it.1)),
        ]);
        for subject in &gauges.subjects {
            let [early, late] = subject.floors();
            let cells = COLUMNS.map(|(gauge, _)| match early.get(&gauge) {
                Some(early) => format!("{early} > {}", late[&gauge]),
                None => String::new(),
            });
            lines.push(row(&subject.name, cells));
        }
        Self(lines)
    }

    pub fn with_frames(mut self, tallies: &[LinkStats]) -> Self {
        let sum = |field: fn(&LinkStats) -> u64| tallies.iter().map(field).sum::<u64>();
        self.0.push(format!(
            "\n{} frames on the cables: {} lost, {} reordered, {} duplicated",
            sum(|tally| tally.packets),
            sum(|tally| tally.lost),
            sum(|tally| tally.reordered),
            sum(|tally| tally.duplicated),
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
