//! Tests of the README, the manual and `--help`: their commands must work, and their references
//! must exist.
//!
//! The tests are generated from those texts. `page` parses the Markdown, `examples` and `help` run
//! commands through `terminal`, and `references` checks links and names. `docs/testing.md` explains
//! the markup that they understand.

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

/// The tests mostly sleep, so run more of them at once than there are cores.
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

/// Lists files recursively, skipping hidden files and the output of builds and fuzzers.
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
