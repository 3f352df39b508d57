//! The namespaces of a program that uses a gateway.
//!
//! The program gets a mount namespace, in which its [`resolver`] is configured to know `.ipx` names.
//! Unless it uses the host's gateway, it also gets a network namespace with its own [`gateway`].
//! Start reading at [`enter`].

mod create;
mod gateway;
mod resolver;

use std::fs::OpenOptions;
use std::path::Path;

use anyhow::Context;
use ipxcontrol::{ControlConnection, Failure, Gateway};
use ipxtap::{GatewayAddresses, bring_up_loopback};
use nix::sched::CloneFlags;

use super::program::Program;
use super::relay::{self, Relay};

/// What a new network namespace is connected to.
pub(super) struct Settings<'a> {
    /// The path of the daemon's control socket.
    pub control: &'a Path,
    /// The ports of `--publish`.
    pub published: &'a [u16],
    /// Another program under the same `ipx run` may already hold those ports.
    pub shares_ports: bool,
    /// The namespace is to get the host's IP network.
    pub has_ip: bool,
}

/// Checks that [`enter`] will be allowed, since a process cannot leave a user namespace again.
pub(super) fn check_with_gateway() -> anyhow::Result<()> {
    create::check()?;
    let device = OpenOptions::new()
        .read(true)
        .write(true)
        .open("/dev/net/tun");
    device.map(drop).context(
        "cannot open /dev/net/tun (have root run `modprobe tun; chmod 666 /dev/net/tun`, or give \
         the container that device)",
    )
}

/// Moves this process into new network and mount namespaces, in preparation for `exec`. Returns what
/// the program will lack there.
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
    gateway::open(
        &connection,
        addresses,
        settings.published,
        settings.shares_ports,
        has_user_namespace,
    )?;

    let mut drawbacks = Vec::from_iter(hidden_mounts(program, has_user_namespace));
    match relay.connect()? {
        Ok(()) if settings.has_ip => resolver::use_relay(relay::dns::ADDRESS)?,
        result => {
            drawbacks.extend(
                result
                    .err()
                    .map(|why| format!("it has no ordinary IP: {why}")),
            );
            resolver::use_only(addresses.name_server)?;
        }
    }
    Ok(drawbacks)
}

/// Moves this process into a new mount namespace, in which its resolver asks the host's `gateway`.
/// Returns what the program will lack.
pub(super) fn use_host_gateway(
    gateway: &Gateway,
    program: &Program,
) -> anyhow::Result<Vec<String>> {
    if resolver::asks_first([gateway.name_server(), relay::dns::ADDRESS]) {
        return Ok(Vec::new());
    }
    if let Err(error) = create::check() {
        return Ok(vec![format!(
            "it may not resolve .ipx names without a namespace: {error:#}"
        )]);
    }
    let relay = Relay::start(None)?;
    let has_user_namespace = create::enter(CloneFlags::empty())?;
    relay.connect()?.map_err(anyhow::Error::msg)?;
    resolver::use_first(gateway.name_server())?;
    Ok(Vec::from_iter(hidden_mounts(program, has_user_namespace)))
}

/// The warning for a program that will make its FUSE mounts itself, inside its mount namespace. In a
/// user namespace it lacks the privilege, and runs `fusermount`.
fn hidden_mounts(program: &Program, has_user_namespace: bool) -> Option<String> {
    (!has_user_namespace && program.uses_libfuse()).then(|| {
        "no other program will see its FUSE mounts: run it as an ordinary user, or without \
         `ipx run` through `ipxtap --gateway`"
            .into()
    })
}
