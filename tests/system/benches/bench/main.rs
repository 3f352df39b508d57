//! Benchmarks against peers. `tests/bench` builds and runs them; `docs/performance.md` has the method.

mod clean;
mod impaired;
mod itot;
mod row;

use clap::Parser;

use self::row::Row;

type Benchmark = fn(runs: u64) -> Vec<Row>;

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("clean", clean::run),
    ("impaired", impaired::run),
    ("itot", itot::run),
];

/// Measures our code and a peer in turn, and prints the medians.
#[derive(Parser)]
#[command(bin_name = "tests/bench")]
struct Arguments {
    /// The benchmarks to run [default: all]
    #[arg(value_parser = BENCHMARKS.iter().map(|(name, _)| *name).collect::<Vec<_>>())]
    names: Vec<String>,
    /// How often to measure each side
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=100))]
    runs: u64,
    /// Print JSON, with every sample
    #[arg(long)]
    json: bool,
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
    match arguments.json {
        true => println!("{:#}", serde_json::json!(rows)),
        false => row::print_table(&rows),
    }
}
