//! The median of a few samples, and how far it can be trusted.

use serde::Serialize;

/// The chance that the true median lies below the interval, and equally that it lies above.
const TAIL: f64 = 0.025;

#[derive(Clone, Serialize)]
pub struct Samples {
    pub median: f64,
    /// A 95% confidence interval for the median. Fewer than six samples cannot give one.
    pub interval: Option<(f64, f64)>,
    /// The samples, in the order in which they were taken.
    samples: Vec<f64>,
}

impl Samples {
    pub fn new(samples: Vec<f64>) -> Self {
        let mut sorted = samples.clone();
        sorted.sort_by(f64::total_cmp);
        let count = sorted.len();
        Self {
            median: sorted[(count - 1) / 2].midpoint(sorted[count / 2]),
            interval: samples_outside_interval(count)
                .map(|outside| (sorted[outside], sorted[count - 1 - outside])),
            samples,
        }
    }
}

/// How many of `count` sorted samples lie beyond each end of the interval. Each sample is below the
/// true median with a chance of one half, so the number below it is binomial, however the samples
/// themselves are distributed.
fn samples_outside_interval(count: usize) -> Option<usize> {
    let (mut chance_of_exactly, mut chance_of_at_most) = (0.5f64.powi(count as i32), 0.0);
    let is_unlikely = |&below: &usize| {
        chance_of_at_most += chance_of_exactly;
        chance_of_exactly *= (count - below) as f64 / (below + 1) as f64;
        chance_of_at_most <= TAIL
    };
    (0..count).take_while(is_unlikely).last()
}
