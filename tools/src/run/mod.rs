//! `ipx run`: becomes a program, with the library preloaded and a session open.

mod library;
mod netns;
mod old_copies;
mod program;

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, bail};
use ipxcontrol::{
    ControlConnection, InheritedConnection, InheritedFd, KeeperId, Policy, Request, call, location,
};
use ipxtap::Keeper;

const EXAMPLES: &str = "\
Examples:
  ipx run -- python3 -m http.server
  ipx run --only-ipx --publish 80 -- nginx
  ipx run --netns --publish 8080 -- busybox httpd -f -p 8080
  ipx run -- curl http://0000002a.020000000002.ipx:8000/

The exit status and signals are the program's.";

const SANITIZER_OPTIONS: &str = "ASAN_OPTIONS";

/// Runs an unmodified program on the node
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Run {
    /// Gives the program IPX and loopback, and nothing else. It is a convenience, not a sandbox
    #[arg(long)]
    only_ipx: bool,

    /// Gives the program a private network namespace, with its own loopback and a gateway onto IPX.
    /// Static and Go programs get it unasked
    #[arg(long, conflicts_with = "trace")]
    netns: bool,

    /// Lets the node's peers reach only this port; repeat the flag for more
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    publish: Vec<u16>,

    /// Logs each socket call, and where it went, to stderr
    #[arg(long)]
    trace: bool,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self) -> anyhow::Result<()> {
        // The program may change its directory.
        let control = std::path::absolute(location::find(location::path_variable))?;
        let session = ControlConnection::open(&control)?;
        let (program, arguments) = self.command.split_first().context("no command")?;
        let mut command = Command::new(program);
        command.args(arguments).env(location::VARIABLE, &control);

        let mut policy = Policy {
            only_ipx: self.only_ipx,
            trace: (self
                .trace
                .then(|| InheritedFd::copy_of(std::io::stderr().as_fd()))
                .transpose())
            .context("cannot trace to the standard error")?,
            published: self.publish,
        };
        // With no flags of its own, it keeps those of an outer `ipx run`.
        if policy == Policy::default() {
            policy = Policy::parse(&env::var(Policy::VARIABLE).unwrap_or_default());
        } else {
            command.env(Policy::VARIABLE, policy.to_string());
        }

        let library = match self.netns {
            true => program::check_for_namespace(program).map(|()| None)?,
            false => library_for(program, &policy)?,
        };
        let keeper = Keeper::register(&control)?;
        let hello = Request::Hello {
            keeper: Some(keeper.id()),
        };
        call(session.socket.as_fd(), &hello)?;
        command.env(KeeperId::VARIABLE, keeper.id().0.to_string());
        match &library {
            Some(_) => {
                let handover = InheritedConnection::new(session, &control)?;
                command.env(InheritedConnection::VARIABLE, handover.to_string());
                command.env(SANITIZER_OPTIONS, sanitizer_options());
            }
            None => {
                netns::enter(session, policy.published)?;
                command.env_remove(InheritedConnection::VARIABLE);
            }
        }
        if let Err(error) = keeper.detach(library.is_some()) {
            eprintln!(
                "ipx: the program's servers will not outlast the daemon, since their keeper cannot start: {error}"
            );
        }
        let others = env::var_os("LD_PRELOAD").unwrap_or_default();
        let error = command.env("LD_PRELOAD", preloads(library, &others)).exec();
        match error.kind() {
            ErrorKind::NotFound => {
                bail!("there is no program {program:?}: check its name and PATH")
            }
            _ => bail!("cannot run {program:?}: {error}; check that it is an executable file"),
        }
    }
}

/// The library, or `None` for a program that would bypass it and so gets a namespace.
fn library_for(program: &OsStr, policy: &Policy) -> anyhow::Result<Option<PathBuf>> {
    let library = library::path()?;
    let Some(cause) = program::check(program, &library)? else {
        return Ok(Some(library));
    };
    let trace = if policy.trace.is_some() {
        " and no trace"
    } else {
        ""
    };
    eprintln!(
        "ipx: {cause}, so it runs with --netns: it has IPX and its own loopback, but no ordinary IP{trace}"
    );
    Ok(None)
}

/// AddressSanitizer refuses to start behind a preloaded library, lest that hide its `malloc`. Ours has none.
fn sanitizer_options() -> OsString {
    let mut options = OsString::from("verify_asan_link_order=0:");
    options.push(env::var_os(SANITIZER_OPTIONS).unwrap_or_default());
    options
}

/// `library`, and then whatever else the caller preloads.
fn preloads(library: Option<PathBuf>, others: &OsStr) -> OsString {
    // The loader takes either sign between two names.
    let others = others.as_bytes().split(|byte| b" :".contains(byte));
    // A second copy of the library would take the first for the C library.
    let others = (others.map(OsStr::from_bytes))
        .filter(|other| !other.is_empty() && !other.to_string_lossy().contains("libipxsock"));
    let library = library.iter().map(|library| library.as_os_str());
    Vec::from_iter(library.chain(others)).join(":".as_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_preloads_stay_however_they_are_parted_from_an_outer_copy() {
        let others = "/old/libipxsock.so a.so::b.so".as_ref();
        assert_eq!(preloads(Some("new.so".into()), others), "new.so:a.so:b.so");
    }
}
