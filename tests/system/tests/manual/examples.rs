//! Makes a test from each section of the manual that has commands. The test runs them in a shell.

use libtest_mimic::Trial;

use crate::page::{self, Page, Section};
use crate::support::trial;
use crate::terminal::{self, Step};

/// Pages whose commands change the machine or take too long. Other tests cover them.
const TESTED_ELSEWHERE: [&str; 5] = [
    "install.md",
    "operation.md",
    "performance.md",
    "testing.md",
    "fuzz/README.md",
];

/// A link with this title points to a section whose commands must run first.
const PREREQUISITE_TITLE: &str = "Run this first";

/// A section runs as `nobody` if one of its blocks has this text in an HTML comment above it.
const WITHOUT_ROOT: &str = "without root";

pub fn trials(pages: &'static [Page]) -> Vec<Trial> {
    let mut trials = vec![trial(
        "dots_stand_for_anything_and_nothing_else_does".into(),
        test_wildcards,
    )];
    for page in pages {
        if TESTED_ELSEWHERE.iter().any(|end| page.path.ends_with(end)) {
            continue;
        }
        for section in &page.sections {
            let name = format!("{}#{}", page.name(), section.anchor);
            if steps(section).is_ok_and(|steps| steps.is_empty()) {
                continue;
            }
            let is_root =
                (section.blocks.iter()).all(|it| it.directive.as_deref() != Some(WITHOUT_ROOT));
            trials.push(trial(name, move || {
                terminal::paste(&steps_up_to(pages, page, section), is_root);
            }));
        }
    }
    assert!(trials.len() > 1, "no commands were found");
    trials
}

/// The steps of a section, preceded by those of its prerequisites.
fn steps_up_to(pages: &[Page], page: &Page, section: &Section) -> Vec<Step> {
    let mut all = Vec::new();
    for link in section
        .links
        .iter()
        .filter(|link| link.title == PREREQUISITE_TITLE)
    {
        let (file, anchor) = page.follow(&link.target);
        let earlier = file.and_then(|file| page::find(pages, &file, anchor?));
        let (page, section) = earlier.expect("the prerequisite section does not exist");
        all.extend(steps_up_to(pages, page, section));
    }
    all.extend(steps(section).unwrap());
    all
}

/// The steps of a section. Fails for a code block that is neither runnable nor marked otherwise.
fn steps(section: &Section) -> Result<Vec<Step>, String> {
    let mut steps = Vec::new();
    let mut blocks = section.blocks.iter().peekable();
    while let Some(block) = blocks.next() {
        match (block.language.as_str(), block.directive.as_deref()) {
            (_, Some(directive)) if directive.starts_with("not run: ") => {}
            // An excerpt of a source file, which `references` checks.
            _ if block.source().is_some() => {}
            ("sh", None | Some(WITHOUT_ROOT)) => steps.push(Step {
                commands: block.text.clone(),
                output: (blocks
                    .next_if(|next| next.language == "text" && next.directive.is_none()))
                .map(|next| next.text.clone()),
                is_transcript: false,
            }),
            ("console", None | Some(WITHOUT_ROOT)) if block.text.starts_with("$ ") => {
                steps.extend(transcript(&block.text));
            }
            ("toml", None) => steps.push(configuration(&block.text)),
            _ => {
                let text = &block.text;
                return Err(format!("put <!-- not run: REASON --> above {text:?}"));
            }
        }
    }
    Ok(steps)
}

/// Splits a `console` block into one step for each `$ ` prompt.
fn transcript(text: &str) -> impl Iterator<Item = Step> {
    text["$ ".len()..].split("\n$ ").map(|exchange| {
        let (command, output) = exchange.split_once('\n').unwrap_or((exchange, ""));
        Step {
            commands: command.into(),
            output: Some(output.into()),
            is_transcript: true,
        }
    })
}

/// A step that checks that the daemon starts with this configuration file.
fn configuration(text: &str) -> Step {
    let start = "ipxtap --config example.toml --link tap:spare & wait_until_idle; ipx status; kill $!; wait";
    Step {
        commands: format!("cat >example.toml <<'EOF'\n{text}EOF\n{start}"),
        ..Step::default()
    }
}

fn test_wildcards() {
    for (shown, printed, expected) in [
        ("a ... ms", "a 0.3 ms", true),
        ("a\n...\nd", "a\nb\nc\nd", true),
        ("a...b...b", "abbb", true),
        ("a", "a\nb", false),
        ("b", "a\nb", false),
        ("a...c", "abcd", false),
        ("a...a", "a", false),
    ] {
        assert_eq!(
            terminal::matches_pattern(shown, printed),
            expected,
            "{shown:?}"
        );
    }
}
