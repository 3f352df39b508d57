//! `ipx manuals`: generates manual pages and shell completions from the commands' `--help`.
//!
//! Every command's `after_help` must start with the line `Examples:` and then its examples, each
//! indented by two spaces. Any notes follow after a blank line. The examples become the page's
//! EXAMPLES section, and the notes continue its DESCRIPTION.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::{Generator, Shell};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

const EXAMPLES: &str = "\
Examples:
  ipx manuals ~/.local/share";

/// The pages that SEE ALSO lists.
const RELATED: [&str; 4] = ["ipx(1)", "ipxtap(8)", "ipxtap.toml(5)", "libipxsock(3)"];

/// roff requests that turn off justification and hyphenation. Hyphenation would split paths and
/// flags.
const NO_HYPHENATION: &str = ".nr HY 0\n.nh\n.ds AD l\n.ad l\n";

/// Writes the manual pages and shell completions of ipx and ipxtap
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Manuals {
    /// Where to put man/, bash-completion/, fish/ and zsh/
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    share: PathBuf,
}

impl Manuals {
    pub fn run(self, ipx: Command) -> anyhow::Result<()> {
        for (command, section) in [(ipx, 1), (ipxtap::Settings::command(), 8)] {
            let mut command = command.disable_help_subcommand(true);
            command.build();
            write_pages(&self.share, &command, section)?;
            write_completions(&self.share, &mut command)?;
        }
        Ok(())
    }
}

fn write_completions(share: &Path, command: &mut Command) -> anyhow::Result<()> {
    let name = command.get_name().to_owned();
    for (shell, directory) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
        (Shell::Zsh, "zsh/site-functions"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, command, &name, &mut script);
        write(&share.join(directory), &shell.file_name(&name), &script)?;
    }
    Ok(())
}

/// Writes a page for `command`, and one for each of its subcommands.
fn write_pages(share: &Path, command: &Command, section: u8) -> anyhow::Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    write(
        &share.join(format!("man/man{section}")),
        &format!("{name}.{section}"),
        &page(command, name, section)?,
    )?;
    (command.get_subcommands()).try_for_each(|inner| write_pages(share, inner, section))
}

/// Renders one manual page as roff source.
fn page(command: &Command, name: &str, section: u8) -> io::Result<Vec<u8>> {
    // clap_mangen's own synopsis leaves out the flags' values.
    let usage = command.clone().render_usage().to_string();
    let usage = usage.trim_start_matches("Usage: ").to_owned();
    let man = Man::new(command.clone().override_usage(usage))
        .title(name.to_uppercase())
        .section(section.to_string())
        // clap_mangen omits an empty date, and `man` would then read the next field as the date.
        .date("\"\"")
        .source(concat!("ipxtap ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    page.extend(NO_HYPHENATION.as_bytes());
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    let after_help = command.get_after_help().unwrap_or_default().to_string();
    let (examples, notes) = after_help.split_once("\n\n").unwrap_or((&after_help, ""));
    paragraphs(notes).to_writer(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    let mut rest = examples_section(examples);
    let own = format!("{name}({section})");
    let others: Vec<_> = RELATED.into_iter().filter(|page| *page != own).collect();
    rest.control("SH", ["SEE ALSO"])
        .text([roman(others.join(", "))])
        .to_writer(&mut page)?;
    Ok(page)
}

fn paragraphs(text: &str) -> Roff {
    let mut roff = Roff::new();
    for paragraph in text.split_terminator("\n\n") {
        roff.control("PP", []).text([roman(paragraph)]);
    }
    roff
}

/// Renders the examples line by line. clap_mangen would join them into a paragraph.
fn examples_section(text: &str) -> Roff {
    let mut roff = Roff::new();
    roff.control("SH", ["EXAMPLES"]).control("EX", []);
    for example in text.lines().filter_map(|line| line.strip_prefix("  ")) {
        roff.text([roman(example)]);
    }
    roff.control("EE", []);
    roff
}

fn write(directory: &Path, name: &str, contents: &[u8]) -> anyhow::Result<()> {
    let path = directory.join(name);
    (fs::create_dir_all(directory).and_then(|()| fs::write(&path, contents))).with_context(|| {
        format!(
            "cannot write {} (give a directory of your own, such as ~/.local/share)",
            path.display()
        )
    })
}
