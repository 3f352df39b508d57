//! The `ipx` command: runs programs on an ipxtap node, and inspects the node.
//!
//! Each subcommand is a clap struct with a `run` method, in a module of the same name. Those that
//! inspect a node are grouped in [`diagnostics`]. A *node* is one running `ipxtap` daemon, with its
//! IPX stack. Start with [`run`] to see how a program is put on a node, or with [`demo`] to see a
//! whole exchange.
#![forbid(unsafe_code)]

mod args;
mod cat;
mod check;
mod demo;
mod diagnostics;
mod forward;
mod itot;
mod manuals;
mod raw_socket;
mod register_dns;
mod reload;
mod run;
mod serve;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::diagnostics::{
    capture, doctor, ping, resolve, routes, services, sockets, stations, status,
};

const EXAMPLES: &str = "\
Examples:
  ipx demo
  ipx run -- curl http://beta.ipx:8000/
  ipx ping beta
  ipx status --json

The daemon's control socket is $IPX_CONTROL if that is set. Otherwise it is ipxtap/control under
$XDG_RUNTIME_DIR or, if there is no such socket, under /run.";

/// Runs programs on an ipxtap node, and inspects the node.
#[derive(Parser)]
#[command(name = "ipx", version, propagate_version = true, after_help = EXAMPLES)]
enum Command {
    Demo(demo::Demo),
    Run(run::Run),
    Cat(cat::Cat),
    Forward(forward::Forward),
    Ping(ping::Ping),
    Resolve(resolve::Resolve),
    Doctor(doctor::Doctor),
    Status(status::Status),
    Sockets(sockets::Sockets),
    Routes(routes::Routes),
    Services(services::Services),
    Stations(stations::Stations),
    Capture(capture::Capture),
    RegisterDns(register_dns::RegisterDns),
    Check(check::Check),
    Serve(serve::Serve),
    Reload(reload::Reload),
    Itot(itot::Itot),
    Manuals(manuals::Manuals),
}

fn main() -> ExitCode {
    // In a program's private mount namespace, `ipx run` replaces `fusermount` with this executable.
    // See `run/relay/fusermount.rs`.
    if let Some(status) = run::run_if_invoked_as_fusermount() {
        return status;
    }
    let result = match Command::parse() {
        Command::Demo(demo) => demo.run(),
        Command::Run(run) => run.run(),
        Command::Cat(cat) => cat.run(),
        Command::Forward(forward) => forward.run(),
        Command::Ping(ping) => ping.run(),
        Command::Resolve(resolve) => resolve.run(),
        Command::Doctor(doctor) => doctor.run(),
        Command::Status(status) => status.run(),
        Command::Sockets(sockets) => sockets.run(),
        Command::Routes(routes) => routes.run(),
        Command::Services(services) => services.run(),
        Command::Stations(stations) => stations.run(),
        Command::Capture(capture) => capture.run(),
        Command::RegisterDns(register) => register.run(),
        Command::Check(check) => check.run(),
        Command::Serve(serve) => serve.run(),
        Command::Reload(reload) => reload.run(),
        Command::Itot(itot) => itot.run(),
        Command::Manuals(manuals) => manuals.run(Command::command()),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // A broken pipe on stdout only means that a reader such as `head` has finished, so it needs no
    // message. A broken pipe on a socket is printed. The socket's error has an `anyhow` context and
    // stdout's has none, which tells the two apart.
    let has_no_context = error.chain().count() == 1;
    if !(has_no_context
        && error
            .downcast_ref()
            .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe))
    {
        eprintln!("ipx: {error:#}");
    }
    ExitCode::FAILURE
}
