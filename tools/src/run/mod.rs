//! `ipx run`: executes an unmodified program with its sockets on the node, which is the ipxtap
//! daemon's IPX stack.
//!
//! [`method`] chooses how. For a dynamically linked glibc program, `LD_PRELOAD` loads the
//! [`library`] into the program, which inherits a control connection to the daemon. A [`program`]
//! that the library cannot serve uses a gateway instead, which is a TUN device between the kernel's
//! TCP/IP and the daemon. That is either the [`host_gateway`], or the program's own gateway in a
//! new network [`namespace`]. A [`relay`] process stays outside that namespace, and gives the
//! program the host's IP network and DNS. It also makes the program's FUSE mounts on the host.
//!
//! Unless the program uses the host's gateway, `ipx run` starts a *keeper*, a small process that
//! reopens the program's listeners and UDP sockets, or its gateway, if the daemon restarts.
//! `ipx run` then calls `exec`, so no wrapper process remains. If the program later executes
//! another program that the library cannot serve, the library runs `ipx run --exec` for it, which
//! chooses a method again.

mod host_gateway;
mod library;
mod method;
mod namespace;
mod old_copies;
mod program;
mod relay;

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, anyhow};
use ipxcontrol::{
    ControlConnection, InheritedConnection, InheritedFd, KeeperId, Policy, Request, call, location,
};
use ipxexecutable::RUN_VARIABLE;
use ipxtap::Keeper;

pub use self::method::explain;
use self::method::{Method, Preference};
use self::program::Program;
pub use self::relay::fusermount::run_if_invoked as run_if_invoked_as_fusermount;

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

    /// Runs the program in a private network namespace, with its own loopback and a gateway (a TUN
    /// device) to IPX, but without the host's IP network
    #[arg(long, conflicts_with = "trace")]
    netns: bool,

    /// Uses a gateway instead of the preload library, and keeps the host's IP network. This is
    /// automatic for static, Go, musl and io_uring programs, and 32-bit ones if there is no library
    /// for them
    #[arg(long, conflicts_with_all = ["trace", "netns"])]
    no_preload: bool,

    /// Lets IPX peers reach only this port of the program; repeat the flag for more
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    publish: Vec<u16>,

    /// Logs .ipx look-ups, bind, listen, accept, connect and sendto to stderr, with the network
    /// that each used
    #[arg(long)]
    trace: bool,

    /// Executes this file, with COMMAND as its whole `argv`. The library passes this flag when a
    /// program starts a child that the library cannot serve
    #[arg(long, hide = true, allow_hyphen_values = true)]
    exec: Option<PathBuf>,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self) -> anyhow::Result<()> {
        let (name, arguments) = self.command.split_first().context("no command")?;
        // `--exec` gives a path. If that has no slash, prefix `./`, or `Command` would search
        // `PATH` for it.
        let file = match &self.exec {
            Some(path) if !path.as_os_str().as_bytes().contains(&b'/') => Path::new(".").join(path),
            path => path.clone().unwrap_or_else(|| name.into()),
        };
        let mut command = Command::new(&file);
        command.arg0(name).args(arguments);
        let (program, policy) = (Program::find(file.as_os_str()), self.policy(&mut command)?);

        // Make the path absolute, because the program may change its working directory.
        let control = std::path::absolute(location::find(location::path_variable))?;
        let choose = || {
            let connection = ControlConnection::open(&control)?;
            let method = Method::choose(&program, self.preference(), &policy, Some(&connection))?;
            anyhow::Ok((connection, method))
        };
        let mut library = None;
        match choose() {
            Ok((connection, method)) => {
                command.env(location::VARIABLE, &control);
                let session = Session {
                    control: &control,
                    connection,
                    command: &mut command,
                };
                library = session.prepare(method, &program, &policy, self.exec.is_some())?;
            }
            // With `--exec`, run the program anyway: a shell script under `ipx run` must be able to
            // run statically linked tools, even when they cannot be given IPX.
            Err(error) if self.exec.is_some() && !policy.only_ipx => {
                eprintln!("ipx: {} runs without IPX: {error:#}", file.display());
            }
            Err(error) => return Err(error),
        }
        set_library(&mut command, library);
        let error = command.exec();
        Err(match error.kind() {
            ErrorKind::NotFound => {
                anyhow!("there is no program {file:?}: check its name and PATH")
            }
            _ => anyhow!("cannot run {file:?}: {error}; check that it is an executable file"),
        })
    }

    fn preference(&self) -> Preference {
        match (self.netns, self.no_preload) {
            (true, _) => Preference::Isolated,
            (_, true) => Preference::Gateway,
            _ => Preference::Library,
        }
    }

    /// Returns the *policy*, which is the values of `--only-ipx`, `--trace` and `--publish`, and
    /// puts it in the environment of `command`. If none of those flags is given, the policy of an
    /// enclosing `ipx run` is inherited.
    fn policy(&self, command: &mut Command) -> anyhow::Result<Policy> {
        let policy = Policy {
            only_ipx: self.only_ipx,
            trace: (self
                .trace
                .then(|| InheritedFd::copy_of(std::io::stderr().as_fd()))
                .transpose())
            .context("cannot trace to the standard error")?,
            published: self.publish.clone(),
        };
        if policy == Policy::default() {
            return Ok(Policy::parse(
                &env::var(Policy::VARIABLE).unwrap_or_default(),
            ));
        }
        command.env(Policy::VARIABLE, policy.to_string());
        Ok(policy)
    }
}

/// A program that is about to be executed, and its connection to the daemon.
struct Session<'a> {
    control: &'a Path,
    connection: ControlConnection,
    command: &'a mut Command,
}

impl Session<'_> {
    /// Prepares this process for `method`, and warns of anything that the program will lack.
    /// Returns the library to preload, if there is one. `is_child` means that another program under
    /// `ipx run` is starting this one.
    fn prepare(
        mut self,
        method: Method,
        program: &Program,
        policy: &Policy,
        is_child: bool,
    ) -> anyhow::Result<Option<PathBuf>> {
        let mut drawbacks = Vec::new();
        let library = match method {
            Method::Library { path, drawback } => {
                drawbacks.extend(drawback);
                let keeper = self.register_keeper()?;
                let inherited = InheritedConnection::new(self.connection, self.control)?;
                (self.command).env(InheritedConnection::VARIABLE, inherited.to_string());
                start_keeper(keeper, true);
                Some(path)
            }
            Method::HostGateway(gateway) => {
                drawbacks.extend(namespace::use_host_gateway(&gateway, program)?);
                None
            }
            Method::Namespace { has_ip } => {
                let keeper = self.register_keeper()?;
                let settings = namespace::Settings {
                    control: self.control,
                    published: &policy.published,
                    is_child,
                    has_ip,
                };
                drawbacks.extend(namespace::enter(self.connection, settings, program)?);
                start_keeper(keeper, false);
                None
            }
        };
        if library.is_none() {
            drawbacks.extend(program.af_ipx_advice().map(Into::into));
        }
        if library.is_none() && policy.trace.is_some() {
            drawbacks.push("it has no trace, because that needs the library".into());
        }
        if !drawbacks.is_empty() {
            eprintln!("ipx: {program}, and {}", drawbacks.join("; "));
        }
        Ok(library)
    }

    /// Registers a keeper with the daemon, and names it in a `Hello` on the program's connection,
    /// so that the daemon gives the keeper duplicates of the sockets that are opened through that
    /// connection. The keeper's id also goes in the program's environment, for any further
    /// connections. `start_keeper` starts the keeper's process later.
    fn register_keeper(&mut self) -> anyhow::Result<Keeper> {
        let keeper = Keeper::register(self.control)?;
        let hello = Request::Hello {
            keeper: Some(keeper.id()),
        };
        call(self.connection.socket.as_fd(), &hello)?;
        (self.command).env(KeeperId::VARIABLE, keeper.id().0.to_string());
        Ok(keeper)
    }
}

/// Starts the keeper's process, or warns that it cannot start. `expects_connections` says that the
/// program may open further control connections, as one with the library does. An idle keeper then
/// waits briefly for such a connection before it exits.
fn start_keeper(keeper: Keeper, expects_connections: bool) {
    if let Err(error) = keeper.detach(expects_connections) {
        eprintln!(
            "ipx: the program's servers will not survive a restart of the daemon, since their keeper cannot start: {error}"
        );
    }
}

/// Sets the variables that load `library`. With `None`, makes sure that no copy of it is loaded.
fn set_library(command: &mut Command, library: Option<PathBuf>) {
    if library.is_some() {
        // `RUN_VARIABLE` tells the library where `ipx` is, for `ipx run --exec`. Without /proc our
        // own path is unknown, so the variable is empty, and the library does not alter `exec`
        // calls.
        command.env(RUN_VARIABLE, env::current_exe().unwrap_or_default());
        command.env(SANITIZER_OPTIONS, sanitizer_options());
    } else {
        command.env(RUN_VARIABLE, "");
        command.env_remove(InheritedConnection::VARIABLE);
    }
    let others = env::var_os("LD_PRELOAD").unwrap_or_default();
    command.env("LD_PRELOAD", preloads(library, &others));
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
