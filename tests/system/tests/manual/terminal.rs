//! Runs commands as a reader of the manual would: in one shell, in a built checkout. The namespaces
//! have no route out.

use std::fs;

use ipxtests::{Lan, Namespace, Run, built};

use crate::support::checkout;

/// Commands that a reader pastes together, and their expected output.
#[derive(Clone, Default)]
pub struct Step {
    pub commands: String,
    /// The expected output, in which `...` matches any text.
    pub output: Option<String>,
    /// The step comes from a `console` block, so it may fail, and its stderr counts as output.
    pub is_transcript: bool,
}

/// Pastes the steps into one shell, and panics if one fails or prints something else.
pub fn paste(steps: &[Step], is_root: bool) {
    let lan = Lan::default();
    let mut script = String::from(include_str!("reader.bash"));
    for (index, step) in steps.iter().enumerate() {
        let mode = match step.is_transcript {
            true => "exec 2>&1; set +e",
            false => "exec 2>&3; set -e",
        };
        let commands = &step.commands;
        script += &format!("exec >>$OUTPUTS/{index}; {mode}\n{commands}\nwait_until_idle\n");
        lan.file(&index.to_string(), "");
    }
    // Use a PID namespace, so that all background jobs end with the shell, whatever their process
    // group.
    let mut shell = Namespace::default().command("unshare");
    shell
        .args(["--pid", "--fork", "--kill-child", "--mount-proc", "bash"])
        .arg(lan.file("machine", include_str!("machine.bash")))
        .arg(checkout())
        .arg(built("ipx").with_file_name(""))
        .arg(if is_root { "root" } else { "nobody" })
        .arg(lan.file("script", script))
        .env("OUTPUTS", lan.path(""));
    let finished = shell.start().finish();

    let output = |index: usize| fs::read_to_string(lan.path(&index.to_string())).unwrap();
    let (printed, log) = (
        Vec::from_iter((0..steps.len()).map(output)),
        finished.stderr,
    );
    assert!(finished.status.success(), "{}{log}", printed.concat());
    for (step, printed) in steps.iter().zip(printed) {
        let (commands, shown) = (&step.commands, step.output.as_deref().unwrap_or("..."));
        assert!(
            matches_pattern(&normalise_spaces(shown), &normalise_spaces(&printed)),
            "{commands}\n--- is shown to print\n{shown}--- but prints\n{printed}--- and logs\n{log}"
        );
    }
}

/// Collapses runs of spaces, because the width of a table's columns depends on their contents.
fn normalise_spaces(text: &str) -> String {
    let line = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
    Vec::from_iter(text.trim().lines().map(line)).join("\n")
}

/// Whether `printed` matches `shown`, in which `...` is a wildcard.
pub fn matches_pattern(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once("...") else {
        return shown == printed;
    };
    printed.strip_prefix(start).is_some_and(|printed| {
        (0..=printed.len()).any(|skip| {
            printed
                .get(skip..)
                .is_some_and(|end| matches_pattern(rest, end))
        })
    })
}
