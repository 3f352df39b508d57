//! A row of the results table: collecting its samples, and printing it. The *peer* is the baseline
//! that ipxtap is compared with, such as Linux.

use serde::Serialize;

use crate::statistics::Samples;

#[derive(Serialize)]
pub struct Row {
    pub name: String,
    unit: &'static str,
    pub ours: Samples,
    pub peer_name: Option<&'static str>,
    pub peer: Option<Samples>,
    /// Our figure divided by the peer's, within each pair of runs.
    pub ratio: Option<Samples>,
}

impl Row {
    /// Measures ipxtap and a peer in `runs` pairs. Both closures get the number of the pair, from 1.
    ///
    /// A machine's speed drifts from minute to minute, so only the two runs of one pair are
    /// compared. The peer goes first in every second pair.
    pub fn against(
        name: &str,
        unit: &'static str,
        runs: u64,
        ours: impl Fn(u64) -> f64,
        (peer_name, peer): (&'static str, impl Fn(u64) -> f64),
    ) -> Self {
        eprintln!("measuring {name}, against {peer_name}");
        let measure_pair = |run| match run % 2 {
            1 => (ours(run), peer(run)),
            _ => {
                let theirs = peer(run);
                (ours(run), theirs)
            }
        };
        let pairs: Vec<_> = (1..=runs).map(measure_pair).collect();
        let samples = |of: fn(&(f64, f64)) -> f64| Samples::new(pairs.iter().map(of).collect());
        Self {
            name: name.into(),
            unit,
            ours: samples(|pair| pair.0),
            peer_name: Some(peer_name),
            peer: Some(samples(|pair| pair.1)),
            ratio: Some(samples(|(ours, theirs)| ours / theirs)),
        }
    }

    /// A row whose peer is Linux.
    pub fn against_linux(
        name: &str,
        unit: &'static str,
        runs: u64,
        ours: impl Fn(u64) -> f64,
        linux: impl Fn(u64) -> f64,
    ) -> Self {
        Self::against(name, unit, runs, ours, ("Linux", linux))
    }

    /// A row with no peer.
    pub fn without_peer(name: &str, unit: &'static str, samples: Vec<f64>) -> Self {
        Self {
            name: name.into(),
            unit,
            ours: Samples::new(samples),
            peer_name: None,
            peer: None,
            ratio: None,
        }
    }
}

fn figure_cell(&Samples { median, .. }: &Samples) -> String {
    let digits = usize::from(median < 100.0);
    format!("{median:.digits$}")
}

fn ratio_cell(ratio: &Samples) -> String {
    match ratio.interval {
        Some((low, high)) => format!("{:.2} ({low:.2} to {high:.2})", ratio.median),
        None => format!("{:.2}", ratio.median),
    }
}

/// Prints the rows as a Markdown table, in the format of `docs/performance.md`.
pub fn print_table(rows: &[Row]) {
    let line = |[name, unit, ours, peer_name, peer, ratio]: [&str; 6]| {
        println!(
            "| {name:<48} | {unit:<6} | {ours:<6} | {peer_name:<19} | {peer:<10} | {ratio:<22} |"
        );
    };
    line([
        "Benchmark",
        "Unit",
        "ipxtap",
        "Baseline",
        "Its figure",
        "Ratio (95% interval)",
    ]);
    line(["---"; 6]);
    for row in rows {
        line([
            &row.name,
            row.unit,
            &figure_cell(&row.ours),
            row.peer_name.unwrap_or_default(),
            &row.peer.as_ref().map(figure_cell).unwrap_or_default(),
            &row.ratio.as_ref().map(ratio_cell).unwrap_or_default(),
        ]);
    }
}
