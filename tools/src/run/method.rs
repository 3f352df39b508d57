//! Chooses how a program under `ipx run` reaches IPX: through the preload library, or through a
//! gateway.
//!
//! A gateway is a TUN device through which the kernel's TCP and UDP reach the daemon. A program
//! that needs a gateway of its own runs in a new network namespace. Unless `--netns` or
//! `--only-ipx` was given, the relay, a process outside that namespace, then gives the program DNS,
//! and runs `pasta` to connect the namespace to the host's IP network.

use std::ffi::OsStr;
use std::path::PathBuf;

use anyhow::Context;
use ipxcontrol::{ControlConnection, Gateway, Policy, location};
use ipxexecutable::UnservableReason;

use super::program::Program;
use super::relay::pasta;
use super::{host_gateway, library, namespace};

/// The method that the flags ask for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Preference {
    /// The library, if it can serve the program.
    Library,
    /// A gateway (`--no-preload`), with the host's IP network too unless `--only-ipx` was given.
    Gateway,
    /// A gateway in a network namespace that has no other network (`--netns`).
    Isolated,
}

pub(super) enum Method {
    /// Preload the library at `path`. `drawback` is a warning about what the program will lack.
    Library {
        path: PathBuf,
        drawback: Option<String>,
    },
    /// Use the gateway that the daemon's `--gateway` has created in this network namespace.
    HostGateway(Gateway),
    /// Create a network namespace with its own gateway and, if `has_ip`, the host's IP network.
    Namespace { has_ip: bool },
}

impl Method {
    /// Chooses a method that is available to this process. It does not enter any namespace yet.
    /// `policy` holds `--only-ipx`, `--publish` and `--trace`, and `connection` is `None` if no
    /// daemon is reachable.
    pub fn choose(
        program: &Program,
        preference: Preference,
        policy: &Policy,
        connection: Option<&ControlConnection>,
    ) -> anyhow::Result<Self> {
        program.check_privileges()?;
        // The usual library cannot serve a 32-bit x86 program, but a 32-bit build of the library
        // may be installed.
        let library = match program.unservable_reason {
            _ if preference != Preference::Library => None,
            None => Some(library::path()?),
            Some(UnservableReason::I386) => library::path_for_i386()?,
            Some(_) => None,
        };
        if let Some(path) = library {
            let drawback = None;
            return Ok(Self::Library { path, drawback });
        }

        let has_ip = preference != Preference::Isolated && !policy.only_ipx;
        // musl asks all name servers at once, and would accept an ordinary server's NXDOMAIN for a
        // `.ipx` name. So a musl program needs one server that answers both kinds of name. That is
        // the relay's name server, which exists only in a new network namespace. If such a
        // namespace is possible, it is preferred to the host's gateway.
        let can_use_relay_for_musl = || {
            program.has_musl_resolver()
                && pasta::find().is_ok()
                && namespace::check_with_gateway().is_ok()
        };
        // `ipx run --publish` needs the program's own gateway: the daemon's settings decide which
        // ports the host's gateway publishes.
        if has_ip
            && policy.published.is_empty()
            && let Some(gateway) = connection.and_then(host_gateway::find)
            && !can_use_relay_for_musl()
        {
            return Ok(Self::HostGateway(gateway));
        }
        match namespace::check_with_gateway() {
            Ok(()) => Ok(Self::Namespace { has_ip }),
            // Many programs that use io_uring use it only for files, and work with the library.
            Err(error)
                if program.unservable_reason == Some(UnservableReason::IoUring)
                    && preference == Preference::Library =>
            {
                let drawback = format!(
                    "its io_uring requests cannot reach IPX without a namespace: {error:#}"
                );
                Ok(Self::Library {
                    path: library::path()?,
                    drawback: Some(drawback),
                })
            }
            Err(error) if preference != Preference::Library => Err(error),
            Err(error) => Err(error).context(match program.af_ipx_advice() {
                Some(advice) => {
                    format!("{program}, and {advice}; TCP and UDP alone need a namespace")
                }
                None => format!("{program}, so it needs a namespace"),
            }),
        }
    }
}

/// Says in one sentence how `ipx run`, without flags, would run `program`. Fails as `ipx run`
/// would, except that it needs no daemon.
pub fn explain(program: &OsStr) -> anyhow::Result<String> {
    which::which(program).ok().with_context(|| {
        format!("there is no program {program:?}: check its name, its permissions and PATH")
    })?;
    let connection = ControlConnection::open(&location::find(location::path_variable)).ok();
    let (program, policy) = (Program::find(program), Policy::default());
    let how = match Method::choose(&program, Preference::Library, &policy, connection.as_ref())? {
        Method::Library { drawback: None, .. } => "so it gets the preload library".into(),
        Method::Library {
            drawback: Some(drawback),
            ..
        } => format!("and gets the preload library, but {drawback}"),
        Method::HostGateway(Gateway { device, .. }) => format!(
            "so it uses the node's gateway {device}, where peers reach only the ports that the \
             daemon publishes, unless `ipx run` has --publish"
        ),
        Method::Namespace { .. } => match pasta::find() {
            Ok(_) => {
                "so it gets a network namespace, with a gateway for IPX and pasta for IP".into()
            }
            Err(error) => format!(
                "so it gets a network namespace with a gateway, but no ordinary IP: {error}"
            ),
        },
    };
    Ok(format!("{program}, {how}"))
}
