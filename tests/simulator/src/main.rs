//! The simulator's command line: runs a range of seeds, or replays one.

use std::process::ExitCode;

use clap::Parser;
use ipxsim::{Report, Scenario};

/// Runs whole stacks on a faulty network, and prints each seed that fails.
#[derive(Parser)]
struct Arguments {
    /// The first seed. Each seed generates one scenario: its nodes, faults and programs.
    first: u64,
    /// How many seeds to run.
    #[arg(default_value_t = 1)]
    count: u64,
    /// Print the scenario, and every frame.
    #[arg(long)]
    trace: bool,
}

fn main() -> ExitCode {
    let Arguments {
        first,
        count,
        trace,
    } = Arguments::parse();
    let (mut total, mut failures) = (Report::default(), 0);
    for seed in (first..=u64::MAX).take(count as usize) {
        let scenario = Scenario {
            trace,
            ..Scenario::random(seed)
        };
        if trace {
            println!("{scenario:#?}");
        }
        match scenario.run() {
            Ok(report) => total.add(&report),
            Err(failure) => {
                failures += 1;
                println!("{failure}");
            }
        }
    }
    for (name, value) in total.counters.iter().filter(|&(_, &value)| value > 0) {
        println!("{name:24} {value:>12}");
    }
    println!("{count} seeds, {} frames, {failures} failed", total.frames);
    ExitCode::from(u8::from(failures > 0))
}
