//! The `ipx` command. Each subcommand has a file of its own.
#![forbid(unsafe_code)]

mod args;
mod cat;
mod demo;
mod diagnostics;
mod forward;
mod itot;
mod manuals;
mod run;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::diagnostics::{capture, ping, routes, services, sockets, status};

const EXAMPLES: &str = "\
Examples:
  ipx demo
  ipx run -- curl http://beta.ipx:8000/
  ipx ping beta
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
    Ping(ping::Ping),
    Status(status::Status),
    Sockets(sockets::Sockets),
    Routes(routes::Routes),
    Services(services::Services),
    Capture(capture::Capture),
    Itot(itot::Itot),
    Manuals(manuals::Manuals),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Demo(demo) => demo.run(),
        Command::Run(run) => run.run(),
        Command::Cat(cat) => cat.run(),
        Command::Forward(forward) => forward.run(),
        Command::Ping(ping) => ping.run(),
        Command::Status(status) => status.run(),
        Command::Sockets(sockets) => sockets.run(),
        Command::Routes(routes) => routes.run(),
        Command::Services(services) => services.run(),
        Command::Capture(capture) => capture.run(),
        Command::Itot(itot) => itot.run(),
        Command::Manuals(manuals) => manuals.run(Command::command()),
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
