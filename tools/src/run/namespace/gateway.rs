//! Connects a new network namespace to the daemon, through a gateway: a TUN device through which
//! the namespace's TCP and UDP reach IPX.

use std::fs;
use std::os::fd::AsFd;

use anyhow::bail;
use ipxcontrol::{
    Attachments, ControlConnection, Failure, FdKind, InheritedFd, Reply, Request, call_with,
};
use ipxtap::{GatewayAddresses, open_gateway_device};
use nix::errno::Errno;
use rustix::process::{PidfdFlags, getpid, pidfd_open};
use socket2::{Domain, Socket, Type};

const DEVICE: &str = "ipx0";

/// A list of ports that publishes none, since no server can have port 0. An empty list would
/// publish all.
const NO_PORTS: &[u16] = &[0];

/// Opens the gateway of this process's network namespace. IPX peers can reach the `published`
/// ports or, if that list is empty, any port that nothing else on the node holds. `is_child` means
/// that the program's parent also runs under `ipx run`. In that case, if the listed ports are in
/// use, the parent has presumably published them, so this gateway publishes none.
pub(super) fn open(
    connection: &ControlConnection,
    addresses: GatewayAddresses,
    published: &[u16],
    is_child: bool,
    has_user_namespace: bool,
) -> anyhow::Result<()> {
    let device = open_gateway_device(DEVICE, addresses)?;
    // The daemon keeps the gateway open while this process runs, or while any process has the
    // socket `liveness` open. That socket carries no data.
    let (liveness, daemons_end) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
    let process = pidfd_open(getpid(), PidfdFlags::empty()).ok();
    let attachments = Attachments::of(FdKind::LivenessSocket, daemons_end.as_fd())
        .with(FdKind::Device, Some(device.as_fd()))
        .with(FdKind::Process, process.as_ref().map(AsFd::as_fd));
    let request = |published: &[u16]| {
        let published = published.to_vec();
        call_with(
            connection.socket.as_fd(),
            &Request::Gateway { published },
            attachments,
        )
    };
    let answer = match request(published) {
        Err(failure) if is_child && failure.errno == Errno::EADDRINUSE as i32 => request(NO_PORTS),
        answer => answer,
    };
    let (Reply::Gateway { has_low_ports }, _) = answer? else {
        bail!(Failure::unexpected());
    };
    // `has_low_ports` means that the daemon lets this user bind ports under 1024. The program binds
    // a kernel socket, so the kernel must allow those ports in this namespace too. If
    // `has_user_namespace` is false, the program was privileged enough to create the network
    // namespace without a user namespace, so it can already bind those ports.
    if has_user_namespace && has_low_ports {
        let _ = fs::write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0");
    }
    // Leave a duplicate open across `exec`, so that the program and its children hold it.
    InheritedFd::copy_of(liveness.as_fd())?;
    Ok(())
}
