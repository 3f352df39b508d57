//! Each section that has commands is a test, which pastes them into a shell.

use libtest_mimic::Trial;

use crate::page::{self, Page, Section};
use crate::terminal::{self, Step};
use crate::trial;

/// Their commands change the machine or take long, and have tests of their own.
const TESTED_ELSEWHERE: [&str; 5] = [
    "install.md",
    "operation.md",
    "performance.md",
    "testing.md",
    "fuzz/README.md",
];

/// The title of a link to a section that another builds on.
const FIRST: &str = "Run this first";

const AS_A_USER: &str = "without root";

pub fn trials(pages: &'static [Page]) -> Vec<Trial> {
    let mut trials = vec![trial(
        "dots_stand_for_anything_and_nothing_else_does".into(),
        dots,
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
            let is_root = (section.blocks.iter()).all(|it| it.remark.as_deref() != Some(AS_A_USER));
            trials.push(trial(name, move || {
                terminal::paste(&steps_up_to(pages, page, section), is_root);
            }));
        }
    }
    assert!(trials.len() > 1, "no commands were found");
    trials
}

fn steps_up_to(pages: &[Page], page: &Page, section: &Section) -> Vec<Step> {
    let mut all = Vec::new();
    for link in section.links.iter().filter(|link| link.title == FIRST) {
        let (file, anchor) = page.follow(&link.target);
        let earlier = file.and_then(|file| page::find(pages, &file, anchor?));
        let (page, section) = earlier.expect("it builds on a section that is not there");
        all.extend(steps_up_to(pages, page, section));
    }
    all.extend(steps(section).unwrap());
    all
}

fn steps(section: &Section) -> Result<Vec<Step>, String> {
    let mut steps = Vec::new();
    let mut blocks = section.blocks.iter().peekable();
    while let Some(block) = blocks.next() {
        match (block.language.as_str(), block.remark.as_deref()) {
            (_, Some(remark)) if remark.starts_with("not run: ") => {}
            _ if block.source().is_some() => {}
            ("sh", None | Some(AS_A_USER)) => steps.push(Step {
                commands: block.text.clone(),
                output: (blocks.next_if(|next| next.language == "text" && next.remark.is_none()))
                    .map(|next| next.text.clone()),
                is_transcript: false,
            }),
            ("console", None | Some(AS_A_USER)) if block.text.starts_with("$ ") => {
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

/// A step for each command behind a prompt.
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

/// The daemon must start with it.
fn configuration(text: &str) -> Step {
    let start = "ipxtap --config example.toml --link tap:spare & settle; ipx status; kill $!; wait";
    Step {
        commands: format!("cat >example.toml <<'EOF'\n{text}EOF\n{start}"),
        ..Step::default()
    }
}

fn dots() {
    for (shown, printed, expected) in [
        ("a ... ms", "a 0.3 ms", true),
        ("a\n...\nd", "a\nb\nc\nd", true),
        ("a...b...b", "abbb", true),
        ("a", "a\nb", false),
        ("b", "a\nb", false),
        ("a...c", "abcd", false),
        ("a...a", "a", false),
    ] {
        assert_eq!(terminal::fits(shown, printed), expected, "{shown:?}");
    }
}
