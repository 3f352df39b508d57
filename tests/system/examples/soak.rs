//! The program behind `tests/soak`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::Parser;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Runs HTTP, NFS, UDP and short connections across a lossy, routed network, under faults.
///
/// Ctrl-C stops it at the end of the current round of faults, and prints the report.
#[derive(Parser)]
#[command(bin_name = "tests/soak")]
struct Arguments {
    /// How long, such as 90s, 10m or 1h
    #[arg(default_value = "1m")]
    duration: humantime::Duration,
    /// Chooses the faults, the transfers and the lost frames, though not their timing [default: random]
    #[arg(long)]
    seed: Option<u64>,
}

fn main() {
    let Arguments { duration, seed } = Arguments::parse();
    // Exiting immediately on a signal would leave the daemons and servers running.
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone()).unwrap();
    }
    let seed = seed.unwrap_or_else(|| fastrand::u32(..).into());
    eprintln!("soaking for {duration} with --seed {seed}");
    println!("{}", ipxtests::soak::run(*duration, seed, &interrupted));
}
