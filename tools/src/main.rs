//! The `ipx` command. Each subcommand has a file of its own.
#![forbid(unsafe_code)]

mod cat;
mod demo;
mod forward;
mod itot;
mod run;
mod sockets;
mod status;

use std::io;
use std::process::ExitCode;

use clap::Parser;

const EXAMPLES: &str = "\
Examples:
  ipx demo
  ipx run -- curl http://0000002a.020000000002.ipx:8000/
  ipx status --json

It finds the daemon at $IPX_CONTROL, else under $XDG_RUNTIME_DIR, else under /run.";

/// Runs programs on an ipxtap node, and looks into it.
#[derive(Parser)]
#[command(name = "ipx", version, propagate_version = true, after_help = EXAMPLES)]
enum Command {
    Demo(demo::Demo),
    Run(run::Run),
    Cat(cat::Cat),
    Forward(forward::Forward),
    Status(status::Status),
    Sockets(sockets::Sockets),
    Itot(itot::Itot),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Demo(demo) => demo.run(),
        Command::Run(run) => run.run(),
        Command::Cat(cat) => cat.run(),
        Command::Forward(forward) => forward.run(),
        Command::Status(status) => status.run(),
        Command::Sockets(sockets) => sockets.run(),
        Command::Itot(itot) => itot.run(),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` has had enough. An error with a context is about something else.
    let is_bare = error.chain().count() == 1;
    if !(is_bare
        && error
            .downcast_ref()
            .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe))
    {
        eprintln!("ipx: {error:#}");
    }
    ExitCode::FAILURE
}
