//! One comparison, and how it is shown.

use serde::Serialize;

#[derive(Serialize)]
pub struct Row {
    name: String,
    unit: &'static str,
    ours: Samples,
    peer: Samples,
    /// Our median over the peer's.
    ratio: f64,
}

#[derive(Serialize)]
struct Samples {
    median: f64,
    /// In the order they were taken.
    samples: Vec<f64>,
}

impl Row {
    /// Measures the two sides in turn, so that a busy spell on the machine falls on both. Each is
    /// told the number of the run.
    pub fn compare(
        name: &str,
        unit: &'static str,
        runs: u64,
        ours: impl Fn(u64) -> f64,
        peer: impl Fn(u64) -> f64,
    ) -> Self {
        eprintln!("measuring {name}");
        let (ours, peer) = (1..=runs).map(|run| (ours(run), peer(run))).unzip();
        let [ours, peer] = [ours, peer].map(Samples::new);
        Self {
            name: name.into(),
            unit,
            ratio: ours.median / peer.median,
            ours,
            peer,
        }
    }
}

impl Samples {
    fn new(samples: Vec<f64>) -> Self {
        let mut sorted = samples.clone();
        sorted.sort_by(f64::total_cmp);
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        Self { median, samples }
    }

    fn cell(&self) -> String {
        let least = self.samples.iter().copied().fold(f64::INFINITY, f64::min);
        let most = self.samples.iter().copied().fold(0.0, f64::max);
        format!("{:.1} ({least:.1} to {most:.1})", self.median)
    }
}

/// In Markdown, as the docs have it.
pub fn print_table(rows: &[Row]) {
    let line = |[name, unit, ours, peer, ratio]: [&str; 5]| {
        println!("| {name:<38} | {unit:<6} | {ours:<27} | {peer:<27} | {ratio:<5} |");
    };
    line(["Benchmark", "Unit", "ipxtap", "Peer", "Ratio"]);
    line(["---"; 5]);
    for row in rows {
        let ratio = format!("{:.2}", row.ratio);
        line([
            &row.name,
            row.unit,
            &row.ours.cell(),
            &row.peer.cell(),
            &ratio,
        ]);
    }
}
