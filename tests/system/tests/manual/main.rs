//! The README, the manual and `--help`: their commands work, and what they point to exists.
//!
//! The tests are made from those texts. `docs/testing.md` says how to write for them.

mod examples;
mod help;
mod page;
mod references;
mod support;
mod terminal;

use std::path::{Path, PathBuf};

use libtest_mimic::Arguments;

use crate::page::Page;
use crate::support::{checkout, has_extension};

/// They spend their time in pauses, so more of them run at once than there are cores.
const TEST_THREADS: usize = 8;

fn main() {
    let mut arguments = Arguments::from_args();
    arguments.test_threads.get_or_insert(TEST_THREADS);
    let files = files_under(checkout()).leak();
    let markdown = files.iter().filter(|file| has_extension(file, "md"));
    let pages = Vec::from_iter(markdown.map(|file| Page::read(file))).leak();
    let trials = [
        examples::trials(pages),
        help::trials(pages),
        references::trials(pages, files),
    ];
    libtest_mimic::run(&arguments, trials.into_iter().flatten().collect()).exit();
}

/// Leaves out what is hidden, and what a build or a fuzzer makes.
fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in directory.read_dir().unwrap().map(Result::unwrap) {
        match entry.file_name().to_string_lossy().as_ref() {
            "target" | "corpus" | "artifacts" => {}
            name if name.starts_with('.') => {}
            _ if entry.file_type().unwrap().is_dir() => files.extend(files_under(&entry.path())),
            _ => files.push(entry.path()),
        }
    }
    files.sort();
    files
}
