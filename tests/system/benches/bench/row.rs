//! A row of the results table: collecting its samples, and printing it.

use serde::Serialize;

/// Takes one sample. The argument is the number of the run, from 1.
type Measure<'a> = &'a dyn Fn(u64) -> f64;

#[derive(Serialize)]
pub struct Row {
    pub name: String,
    unit: &'static str,
    pub ours: Samples,
    pub peer_name: Option<&'static str>,
    pub peer: Option<Samples>,
    /// Our median over the peer's.
    ratio: Option<f64>,
}

#[derive(Clone, Serialize)]
pub struct Samples {
    pub median: f64,
    /// The samples, in the order in which they were taken.
    samples: Vec<f64>,
}

impl Row {
    /// Returns a row for each peer. Each run measures every contender, so that a busy period on the
    /// machine affects them all alike.
    pub fn against(
        name: &str,
        unit: &'static str,
        runs: u64,
        ours: Measure,
        peers: &[(&'static str, Measure)],
    ) -> Vec<Self> {
        eprintln!("measuring {name}");
        let (mut our_samples, mut their_samples) = (Vec::new(), vec![Vec::new(); peers.len()]);
        for run in 1..=runs {
            our_samples.push(ours(run));
            for (samples, (_, peer)) in their_samples.iter_mut().zip(peers) {
                samples.push(peer(run));
            }
        }
        let ours = Samples::new(our_samples);
        let row = |(&(peer_name, _), peer): (&(&'static str, Measure), Samples)| Self {
            name: name.into(),
            unit,
            ratio: Some(ours.median / peer.median),
            ours: ours.clone(),
            peer_name: Some(peer_name),
            peer: Some(peer),
        };
        peers
            .iter()
            .zip(their_samples.into_iter().map(Samples::new))
            .map(row)
            .collect()
    }

    /// A row whose peer is Linux.
    pub fn against_linux(
        name: &str,
        unit: &'static str,
        runs: u64,
        ours: impl Fn(u64) -> f64,
        linux: impl Fn(u64) -> f64,
    ) -> Self {
        Self::against(name, unit, runs, &ours, &[("Linux", &linux)]).remove(0)
    }

    /// A row with one sample and no peer.
    pub fn alone(name: &str, unit: &'static str, figure: f64) -> Self {
        Self::without_peer(name, unit, vec![figure])
    }

    /// A row with several samples and no peer.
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
        let digits = usize::from(self.median < 100.0);
        match self.samples.len() {
            1 => format!("{least:.digits$}"),
            _ => format!(
                "{:.digits$} ({least:.digits$} to {most:.digits$})",
                self.median
            ),
        }
    }
}

/// Prints the rows as a Markdown table, in the format of `docs/performance.md`.
pub fn print_table(rows: &[Row]) {
    let line = |[name, unit, ours, peer_name, peer, ratio]: [&str; 6]| {
        println!(
            "| {name:<41} | {unit:<6} | {ours:<24} | {peer_name:<19} | {peer:<27} | {ratio:<5} |"
        );
    };
    line([
        "Benchmark",
        "Unit",
        "ipxtap",
        "Baseline",
        "Its figure",
        "Ratio",
    ]);
    line(["---"; 6]);
    for row in rows {
        let peer = row.peer.as_ref().map(Samples::cell).unwrap_or_default();
        let ratio = row
            .ratio
            .map(|ratio| format!("{ratio:.2}"))
            .unwrap_or_default();
        line([
            &row.name,
            row.unit,
            &row.ours.cell(),
            row.peer_name.unwrap_or_default(),
            &peer,
            &ratio,
        ]);
    }
}
