//! The moment when a kernel UDP socket becomes one of ours, or changes its peer.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use ipxcontrol::{Request, SocketKey};

use crate::edge::{Result, Stop, checked, wait_briefly};
use crate::kernel::{KernelSocket, borrow};
use crate::swap::Traits;
use crate::{descriptors, flags, policy, real, session};

/// Makes a kernel socket one of ours, because it is about to talk to the node's `remote`.
///
/// Threads that make their first send together take turns. The turn is marked with the process id,
/// so that a forked child does not wait for it, and nobody waits for long.
pub(super) fn join(fd: c_int, remote: SocketAddr) -> Result<SocketKey> {
    static TURN: AtomicU32 = AtomicU32::new(0);
    let process = std::process::id();
    wait_briefly(|| TURN.swap(process, Acquire) != process);
    let joined = match descriptors::datagram(fd) {
        Some((key, _)) => Ok(key),
        None => KernelSocket::of(fd).and_then(|socket| join_now(socket, remote)),
    };
    TURN.store(0, Release);
    joined
}

/// Swaps a kernel UDP socket for one that has the node's datagrams as well as the kernel's.
pub(super) fn join_udp(socket: &KernelSocket) -> Result<()> {
    policy::confine(socket.fd)?;
    let traits = Traits::of(socket.fd)?;
    let joined = session::open(
        &Request::Bind {
            local: socket.local(),
            is_shared: socket.shares_port(),
            is_published: policy::get().publishes(socket.address.port()),
        },
        Some(borrow(socket.fd)),
    )?;
    flags::copy_from_kernel(socket.fd, joined.as_raw_fd());
    traits.swap_in(joined)
}

/// Waits until the daemon has taken what the program has sent, which was meant for the old peer.
pub(super) fn wait_until_sent(fd: c_int) {
    let mut unsent: c_int = 0;
    // SAFETY: TIOCOUTQ writes one int.
    wait_briefly(
        || unsafe { real::ioctl(fd, libc::TIOCOUTQ, &raw mut unsent as usize) } != 0 || unsent == 0,
    );
}

fn join_now(mut socket: KernelSocket, remote: SocketAddr) -> Result<SocketKey> {
    if socket.protocol != libc::IPPROTO_UDP {
        // The host may be able to ping the node's IPv4 peers, but IPX has only TCP and UDP.
        return Err(if session::is_stand_in(remote.ip()) {
            Stop::Fail(libc::ENETUNREACH)
        } else {
            Stop::NotOurs
        });
    }
    if socket2::SockRef::from(&borrow(socket.fd))
        .peer_addr()
        .is_ok()
    {
        // Its address is only the one that the kernel chose for that peer.
        let nobody = libc::sockaddr {
            sa_family: libc::AF_UNSPEC as _,
            sa_data: [0; 14],
        };
        // SAFETY: it reads one `sockaddr`.
        checked(unsafe { real::connect(socket.fd, &nobody, size_of_val(&nobody) as _) })?;
        socket = KernelSocket::of(socket.fd)?;
    }
    if !socket.can_join() {
        return Err(Stop::Fail(libc::ENETUNREACH));
    }
    join_udp(&socket)?;
    Ok(descriptors::datagram(socket.fd)
        .ok_or(Stop::Fail(libc::EIO))?
        .0)
}
