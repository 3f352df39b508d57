//! Benchmarks that compare ipxtap with Linux and with other stacks.
//!
//! `tests/bench` builds and runs them, and `docs/performance.md` describes the method. Start at
//! `BENCHMARKS`: each entry is a function that returns [`Row`]s for the table of results.

mod chart;
mod hosts;
mod http;
mod impaired;
mod in_memory;
mod iperf;
mod itot;
mod loads;
mod paths;
mod row;
mod settings;
mod smoltcp_peer;
mod stalled;
mod statistics;
mod stream;
mod system_calls;

use std::path::PathBuf;

use clap::Parser;

use self::row::Row;

type Benchmark = fn(runs: u64) -> Vec<Row>;

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("stream", stream::run),
    ("paths", paths::run),
    ("http", http::run),
    ("calls", system_calls::run),
    ("idle", http::beside_idle),
    ("stalled", stalled::run),
    ("loads", loads::run),
    ("alone", in_memory::run),
    ("impaired", impaired::run),
    ("itot", itot::run),
];

/// Measures ipxtap and a baseline, such as Linux, in pairs of short runs, and prints the median of
/// the pairs' ratios.
///
/// With IPXTESTS_PROGRAMS=DIRECTORY in the environment, it measures the `ipxtap` and `ipx` of
/// another build. `idle`, `stalled`, `impaired` and `itot` are clients of the daemon themselves, so
/// they need a build with the same control protocol. `alone` measures the stack that it was
/// compiled with.
#[derive(Parser)]
#[command(bin_name = "tests/bench")]
struct Arguments {
    /// The benchmarks to run [default: all]
    #[arg(value_parser = BENCHMARKS.iter().map(|(name, _)| *name).collect::<Vec<_>>())]
    names: Vec<String>,
    /// The number of pairs of runs. A confidence interval needs at least 6
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u64).range(1..=100))]
    runs: u64,
    /// Print JSON, with every sample. It is always written to target/speed.json
    #[arg(long)]
    json: bool,
    /// Where to draw the results of `stream`, as SVG. A relative path starts at the root of the repository
    #[arg(long, value_name = "FILE", default_value = "target/speed.svg")]
    chart: PathBuf,
    /// `cargo bench` passes this, and `cargo test --all-targets` does not.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let arguments = Arguments::parse();
    if !arguments.bench {
        return;
    }
    let is_wanted =
        |name| arguments.names.is_empty() || arguments.names.iter().any(|it| it == name);
    let wanted = BENCHMARKS.iter().filter(|(name, _)| is_wanted(name));
    let rows: Vec<_> = wanted.flat_map(|(_, run)| run(arguments.runs)).collect();
    let checkout = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..");
    let streams: Vec<_> = rows.iter().filter(|row| row.name == stream::NAME).collect();
    let json = format!("{:#}", serde_json::json!(rows));
    match arguments.json {
        true => println!("{json}"),
        false => row::print_table(&rows),
    }
    std::fs::write(checkout.join("target/speed.json"), json).unwrap();
    if let Some(svg) = chart::draw(&streams) {
        std::fs::write(checkout.join(arguments.chart), svg).unwrap();
    }
}
