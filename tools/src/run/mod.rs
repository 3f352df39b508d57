//! `ipx run`: executes an unmodified program with its sockets on the node.
//!
//! There are two methods. Normally, `LD_PRELOAD` loads the [`library`] into the program, which
//! inherits a control connection to the daemon. A [`program`] that would bypass the library gets a
//! network namespace with a gateway instead ([`netns`]). Either way, this process starts a keeper,
//! which restores the program's servers if the daemon restarts. It then calls `exec`, so no wrapper
//! process remains.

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

ipx replaces itself with the program, so signals and the exit status are the program's own.";

const SANITIZER_OPTIONS: &str = "ASAN_OPTIONS";

/// Runs an unmodified program on the node
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Run {
    /// Restricts the program to IPX and loopback. This is a convenience, not a sandbox
    #[arg(long)]
    only_ipx: bool,

    /// Runs the program in a private network namespace, with its own loopback and a gateway to IPX.
    /// This is automatic for statically linked and Go programs
    #[arg(long, conflicts_with = "trace")]
    netns: bool,

    /// Lets IPX peers reach only this port; repeat the flag for more
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    publish: Vec<u16>,

    /// Logs .ipx look-ups, bind, listen, accept, connect and sendto to stderr, with the network
    /// that each used
    #[arg(long)]
    trace: bool,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self) -> anyhow::Result<()> {
        // Make the path absolute, because the program may change its working directory.
        let control = std::path::absolute(location::find(location::path_variable))?;
        let connection = ControlConnection::open(&control)?;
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
        // Without `--only-ipx`, `--trace` or `--publish`, inherit the policy of an enclosing
        // `ipx run`.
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
        call(connection.socket.as_fd(), &hello)?;
        command.env(KeeperId::VARIABLE, keeper.id().0.to_string());
        match &library {
            Some(_) => {
                let inherited = InheritedConnection::new(connection, &control)?;
                command.env(InheritedConnection::VARIABLE, inherited.to_string());
                command.env(SANITIZER_OPTIONS, sanitizer_options());
            }
            None => {
                netns::enter(connection, policy.published)?;
                command.env_remove(InheritedConnection::VARIABLE);
            }
        }
        if let Err(error) = keeper.detach(library.is_some()) {
            eprintln!(
                "ipx: the program's servers will not survive a restart of the daemon, since their keeper cannot start: {error}"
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

/// The path of the library to preload, or `None` if the program would bypass it and needs a
/// namespace.
fn library_for(program: &OsStr, policy: &Policy) -> anyhow::Result<Option<PathBuf>> {
    let library = library::path()?;
    let Some(cause) = program::bypass_reason(program, &library)? else {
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

/// AddressSanitizer refuses to start if another library is loaded first, because that library might
/// replace `malloc`. Ours does not, so turn the check off.
fn sanitizer_options() -> OsString {
    let mut options = OsString::from("verify_asan_link_order=0:");
    options.push(env::var_os(SANITIZER_OPTIONS).unwrap_or_default());
    options
}

/// The new value of `LD_PRELOAD`: `library`, followed by the entries of the old value, `others`.
fn preloads(library: Option<PathBuf>, others: &OsStr) -> OsString {
    // The dynamic loader accepts both spaces and colons as separators.
    let others = others.as_bytes().split(|byte| b" :".contains(byte));
    // Drop other copies of our library. With two loaded, one would forward its calls to the other
    // instead of to libc.
    let others = (others.map(OsStr::from_bytes))
        .filter(|other| !other.is_empty() && !other.to_string_lossy().contains("libipxsock"));
    let library = library.iter().map(|library| library.as_os_str());
    Vec::from_iter(library.chain(others)).join(":".as_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_preloads_are_kept_and_an_outer_copy_of_the_library_is_dropped() {
        let others = "/old/libipxsock.so a.so::b.so".as_ref();
        assert_eq!(preloads(Some("new.so".into()), others), "new.so:a.so:b.so");
    }
}
