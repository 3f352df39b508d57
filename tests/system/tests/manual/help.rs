//! Checks each command's `--help`: its examples must work, and the reference must list its flags.

use std::process::Command;

use ipxtests::{Run, built};
use libtest_mimic::Trial;

use crate::page::Page;
use crate::support::trial;
use crate::terminal::{self, Step};

/// An example that contains one of these strings must keep running. Any other must exit
/// successfully.
const LONG_RUNNING: [&str; 10] = [
    "ipxtap ",
    "--keep",
    " -l ",
    " listen ",
    " forward ",
    "ipx serve",
    "http.server",
    "httpd",
    "ping beta",
    "capture",
];

/// Sets up what the examples in `ipx --help` assume.
const NODES: &str = include_str!("nodes.bash");

/// Sets up what the examples in `ipxtap --help` assume.
const MACHINE: &str = "ip link add br0 up type bridge; cp docs/ipxtap.toml /etc";

pub fn trials(pages: &'static [Page]) -> Vec<Trial> {
    let mut trials = Vec::new();
    for command in [with_subcommands("ipxtap"), with_subcommands("ipx")].concat() {
        trials.push(trial(format!("help::{command}"), move || {
            let help = help(&command);
            assert_in_reference(&help, pages);
            let examples = section(&help, "Examples:");
            let is_of_command = |example: &&str| example.contains(&command);
            assert!(examples.iter().any(is_of_command), "no example:\n{help}");
            let (start, after_each) = match command.as_str() {
                "ipxtap" => (MACHINE, "kill $!; wait $!"),
                _ => (NODES, ""),
            };
            let scripts = examples.iter().map(|it| script(it) + after_each);
            let steps = [start.into()]
                .into_iter()
                .chain(scripts)
                .map(|commands| Step {
                    commands,
                    ..Step::default()
                });
            terminal::paste(&Vec::from_iter(steps), true);
        }));
    }
    trials
}

/// Shell commands that run `example`. `kill -0` checks that a long-running one has not exited.
fn script(example: &str) -> String {
    match LONG_RUNNING.iter().any(|words| example.contains(words)) {
        true if example.starts_with("ipxtap") => {
            format!("{example} &\nwait_until_idle; kill -0 $!\n")
        }
        // Keep the example's stdin open, as a terminal would.
        true => format!("{{ {example}\n}} < <(command sleep inf) &\nwait_until_idle; kill -0 $!\n"),
        false => format!("{example}\n"),
    }
}

fn assert_in_reference(help: &str, pages: &[Page]) {
    let reference = pages.iter().filter(|it| it.name().contains("reference/"));
    let reference: String = reference.map(|page| page.text.as_str()).collect();
    let known = flags(&reference);
    for flag in flags(help) {
        assert!(known.contains(&flag), "the reference lacks {flag}");
    }
}

fn flags(text: &str) -> Vec<&str> {
    let words = text.split(|c: char| !c.is_alphanumeric() && c != '-');
    words.filter(|word| word.starts_with("--")).collect()
}

/// Returns `command` and all its subcommands, recursively.
fn with_subcommands(command: &str) -> Vec<String> {
    let help = help(command);
    let names = section(&help, "Commands:").into_iter();
    let names = names.filter_map(|line| line.split(' ').next().filter(|name| *name != "help"));
    let below = names.flat_map(|name| with_subcommands(&format!("{command} {name}")));
    [command.into()].into_iter().chain(below).collect()
}

fn help(command: &str) -> String {
    let mut words = command.split(' ');
    let mut program = Command::new(built(words.next().unwrap()));
    program.args(words).arg("--help").succeeds()
}

/// The indented lines under `heading` in a help text.
fn section<'a>(help: &'a str, heading: &str) -> Vec<&'a str> {
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    lines.map_while(|line| line.strip_prefix("  ")).collect()
}
