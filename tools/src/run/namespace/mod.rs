//! The namespaces of a program that uses a gateway, the TUN device through which the kernel's TCP
//! and UDP reach IPX.
//!
//! The program gets a mount namespace, in which its [`resolver`] is configured to know `.ipx`
//! names. Unless it uses the host's gateway, it also gets a network namespace with its own
//! [`gateway`]. A [`Relay`] process stays outside. It connects that network namespace to the
//! host's IP network and DNS, and makes the program's FUSE mounts on the host. Start reading at
//! [`enter`].

mod create;
mod gateway;
mod private_file;
mod resolver;

use std::fs::OpenOptions;
use std::path::Path;

use anyhow::{Context, anyhow};
use ipxcontrol::{ControlConnection, Failure, Gateway};
use ipxtap::{GatewayAddresses, bring_up_loopback};
use nix::sched::CloneFlags;

use self::resolver::NameServer;
use super::program::Program;
use super::relay::{self, Relay};

const NO_IPX: &str = "it has no IPX";
const NO_NAMES: &str = "its name look-ups may fail";

/// What a new network namespace is connected to.
pub(super) struct Settings<'a> {
    /// The path of the daemon's control socket.
    pub control: &'a Path,
    /// The ports of `ipx run --publish`.
    pub published: &'a [u16],
    /// Whether the program was started by another one under `ipx run`. That parent may already be
    /// using the published ports, in which case the child publishes none. The parent may also be a
    /// script, which must be able to run statically linked tools even if they get no IPX. So if the
    /// child is to get IP, a failure to set up IPX is only a warning.
    pub is_child: bool,
    /// Whether the namespace is to get the host's IP network.
    pub has_ip: bool,
}

/// Checks that [`enter`] will be allowed to create the namespaces and the TUN device. This must be
/// known beforehand, since `enter` may need a user namespace, which a process cannot leave again.
pub(super) fn check_with_gateway() -> anyhow::Result<()> {
    create::check()?;
    let device = OpenOptions::new()
        .read(true)
        .write(true)
        .open("/dev/net/tun");
    device.map(drop).map_err(|error| {
        anyhow!(
            "cannot open /dev/net/tun ({error}): have root run `modprobe tun; chmod 666 \
             /dev/net/tun`, or give the container that device"
        )
    })
}

/// Moves this process into new network and mount namespaces, in preparation for `exec`. Returns
/// *drawbacks*: warnings about what the program will lack there.
pub(super) fn enter(
    connection: ControlConnection,
    settings: Settings,
    program: &Program,
) -> anyhow::Result<Vec<String>> {
    let pool = *connection.ranges.first().ok_or_else(Failure::unexpected)?;
    let addresses = GatewayAddresses::new(pool);
    let relay = Relay::start(settings.has_ip.then_some((settings.control, pool)))?;
    let has_user_namespace = create::enter(CloneFlags::CLONE_NEWNET)?;
    bring_up_loopback().context("cannot bring the namespace's loopback up: run as root")?;
    let gateway = gateway::open(
        &connection,
        addresses,
        settings.published,
        settings.is_child,
        has_user_namespace,
    );
    let is_ipx_optional = settings.is_child && settings.has_ip;
    let mut drawbacks = Vec::from_iter(drawback_if_optional(gateway, is_ipx_optional, NO_IPX)?);

    let relay = relay.connect()?;
    let server = match settings.has_ip && relay.ip_error.is_none() {
        true => NameServer::Relay(relay::dns::ADDRESS),
        false => NameServer::GatewayOnly(addresses.name_server),
    };
    drawbacks.extend(fuse_drawback(program, has_user_namespace, relay.fuse_error));
    drawbacks.extend(
        relay
            .ip_error
            .map(|why| format!("it has no ordinary IP: {why}")),
    );
    let resolver = resolver::configure(server, relay.exit);
    drawbacks.extend(drawback_if_optional(resolver, is_ipx_optional, NO_NAMES)?);
    Ok(drawbacks)
}

/// Moves this process into a new mount namespace, in which its resolver asks the host's `gateway`.
/// Returns what the program will lack.
pub(super) fn use_host_gateway(
    gateway: &Gateway,
    program: &Program,
) -> anyhow::Result<Vec<String>> {
    // There is nothing to do if the resolver already asks a server that knows `.ipx` names, as
    // under an enclosing `ipx run`.
    if resolver::asks_first([gateway.name_server(), relay::dns::ADDRESS]) {
        return Ok(Vec::new());
    }
    // A failure here is only a drawback (hence `true`, here and below): the program can use the
    // gateway without a mount namespace, and the host's own resolver may know `.ipx` names.
    if let Some(drawback) = drawback_if_optional(create::check(), true, NO_NAMES)? {
        return Ok(vec![drawback]);
    }
    // With `None`, the relay provides no IP or DNS, since the program stays on the host's network.
    let relay = Relay::start(None)?;
    // `create::enter` always creates a mount namespace. Its argument names any further ones.
    let has_user_namespace = create::enter(CloneFlags::empty())?;
    let relay = relay.connect()?;
    let resolver = resolver::configure(NameServer::GatewayFirst(gateway.name_server()), relay.exit);
    let drawbacks = [
        fuse_drawback(program, has_user_namespace, relay.fuse_error),
        drawback_if_optional(resolver, true, NO_NAMES)?,
    ];
    Ok(drawbacks.into_iter().flatten().collect())
}

/// If `step` failed and `is_optional` is set, returns a warning that starts with `effect`. Any
/// other failure stays an error.
fn drawback_if_optional(
    step: anyhow::Result<()>,
    is_optional: bool,
    effect: &str,
) -> anyhow::Result<Option<String>> {
    match step {
        Err(error) if is_optional => Ok(Some(format!("{effect}: {error:#}"))),
        step => step.map(|()| None),
    }
}

/// The warning for a program whose FUSE mounts will not be made on the host.
fn fuse_drawback(
    program: &Program,
    has_user_namespace: bool,
    fuse_error: Option<anyhow::Error>,
) -> Option<String> {
    let why = match fuse_error {
        Some(error) => format!("{error:#}"),
        // A program that needed no user namespace is privileged. libfuse then calls `mount` itself
        // instead of running `fusermount`, so the mount stays in the private namespace.
        None if !has_user_namespace && program.uses_libfuse() => {
            "run it as an ordinary user, or without `ipx run` through `ipxtap --gateway`".into()
        }
        None => return None,
    };
    Some(format!("no other program will see its FUSE mounts: {why}"))
}
