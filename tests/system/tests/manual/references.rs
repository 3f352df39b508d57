//! Checks that the links, paths, excerpts and test names in the manual refer to things that exist.

use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;

use libtest_mimic::Trial;

use crate::page::{self, Link, Page, Section};
use crate::support::{checkout, has_extension, trial};

/// A check returns one message for each problem.
type Check = fn(&[Page], &[PathBuf]) -> Vec<String>;

pub fn trials(pages: &'static [Page], files: &'static [PathBuf]) -> Vec<Trial> {
    let checks: [(&str, Check); 6] = [
        ("every_link_resolves", broken_links),
        ("every_page_is_linked_to", orphans),
        ("every_path_on_a_page_exists", missing_paths),
        ("every_page_that_a_source_names_exists", missing_pages),
        ("every_excerpt_is_in_its_source", stale_excerpts),
        ("every_requirement_names_a_test", missing_tests),
    ];
    let trials = checks.map(|(name, check)| {
        trial(name.into(), move || {
            let problems = check(pages, files);
            assert!(problems.is_empty(), "{}", problems.join("\n"));
        })
    });
    trials.into()
}

fn sections(pages: &[Page]) -> impl Iterator<Item = (&Page, &Section)> {
    (pages.iter()).flat_map(|page| page.sections.iter().map(move |section| (page, section)))
}

fn links(pages: &[Page]) -> impl Iterator<Item = (&Page, &Link)> {
    let all = sections(pages).flat_map(|(page, it)| it.links.iter().map(move |link| (page, link)));
    all.filter(|(_, link)| !link.target.starts_with("https://"))
}

fn broken_links(pages: &[Page], _: &[PathBuf]) -> Vec<String> {
    let resolves = |page: &Page, link: &Link| match page.follow(&link.target) {
        (None, _) => false,
        (Some(file), Some(anchor)) => page::find(pages, &file, anchor).is_some(),
        // A link such as [`Type::method`](file.rs) must lead to the file that defines the method.
        (Some(file), None) => match link.label.text.rsplit_once("::") {
            Some((_, name)) => {
                let source = fs::read_to_string(file).unwrap();
                ["(", "<"]
                    .iter()
                    .any(|next| source.contains(&format!("fn {name}{next}")))
            }
            None => true,
        },
    };
    let broken = links(pages).filter(|(page, link)| !resolves(page, link));
    (broken.map(|(page, link)| format!("{}: [{}]({})", page.name(), link.label.text, link.target)))
        .collect()
}

/// The pages under `docs/` that no link leads to.
fn orphans(pages: &[Page], _: &[PathBuf]) -> Vec<String> {
    let outward = links(pages).filter(|(_, link)| !link.target.starts_with('#'));
    let linked: HashSet<_> = outward
        .map(|(page, it)| page.follow(&it.target).0)
        .collect();
    let manual = pages.iter().filter(|page| page.name().starts_with("docs/"));
    let orphans = manual.filter(|page| !linked.contains(&page.path.canonicalize().ok()));
    orphans.map(Page::name).collect()
}

fn missing_paths(pages: &[Page], _: &[PathBuf]) -> Vec<String> {
    let starts = [
        "docs/",
        "ipxtap/src",
        "libipxsock/",
        "stack/",
        "tests/",
        "tools/",
    ];
    let mut problems = Vec::new();
    for (page, section) in sections(pages) {
        for path in section.spans.iter().flat_map(|span| span.split(' ')) {
            if starts.iter().any(|it| path.starts_with(it)) && !checkout().join(path).exists() {
                problems.push(format!("{}: {path}", page.name()));
            }
        }
    }
    problems
}

fn missing_pages(_: &[Page], files: &[PathBuf]) -> Vec<String> {
    let mut problems = Vec::new();
    for file in files.iter().filter(|file| !has_extension(file, "md")) {
        let text = fs::read_to_string(file).unwrap_or_default();
        let words = text.split(|c: char| !c.is_alphanumeric() && !"/._-".contains(c));
        for path in words.map(|word| word.trim_end_matches('.')) {
            if path.starts_with("docs/") && !checkout().join(path).exists() {
                problems.push(format!("{}: {path}", file.display()));
            }
        }
    }
    problems
}

fn stale_excerpts(pages: &[Page], _: &[PathBuf]) -> Vec<String> {
    let unindented = |text: &str| Vec::from_iter(text.lines().map(str::trim)).join("\n");
    let mut problems = Vec::new();
    for (page, section) in sections(pages) {
        for block in &section.blocks {
            let source = block.source().map(|file| fs::read_to_string(file).unwrap());
            if source.is_some_and(|it| !unindented(&it).contains(&unindented(&block.text))) {
                problems.push(format!("{}: {}", page.name(), block.text));
            }
        }
    }
    problems
}

/// Checks each table with a column "Tests". Every row must name tests that exist, or say "Not met".
fn missing_tests(pages: &[Page], files: &[PathBuf]) -> Vec<String> {
    let (tests, mut problems, mut rows) = (test_names(files), Vec::new(), 0);
    for (page, section) in sections(pages) {
        for table in &section.tables {
            let Some(column) = table[0].iter().position(|cell| cell.text == "Tests") else {
                continue;
            };
            for row in &table[1..] {
                let cell = &row[column];
                if cell.spans.is_empty() && !cell.text.starts_with("Not met") {
                    problems.push(format!("{}: {} has no test", page.name(), row[1].text));
                }
                let missing = cell.spans.iter().filter(|name| !tests.contains(*name));
                problems.extend(missing.map(|name| format!("{}: {name}", page.name())));
                rows += 1;
            }
        }
    }
    assert!(rows > 0, "no table of requirements was found");
    problems
}

fn test_names(files: &[PathBuf]) -> HashSet<String> {
    let mut names = HashSet::new();
    for file in files.iter().filter(|file| has_extension(file, "rs")) {
        let text = fs::read_to_string(file).unwrap();
        let functions = text.split("#[test]").skip(1);
        let name = |rest: &str| Some(rest.split_once("fn ")?.1.split_once('(')?.0.to_owned());
        names.extend(functions.filter_map(name));
    }
    names
}
