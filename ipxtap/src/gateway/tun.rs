//! Reads and writes the TUN device of a gateway, through which the kernel reaches IPX. The
//! descriptor is not trusted, because it may come from a client of the daemon, such as `ipx run`,
//! that still holds a duplicate.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ipxcontrol::Failure;
use ipxstack::Stack;
use ipxstack::drops::DropReason;
use ipxstack::gateway::KernelPacket;
use ipxstack::link::{Direction, Discarded};
use mio::{Registry, Token};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::{fstat, makedev};
use rustix::io::{Errno, ReadWriteFlags};

use crate::context::registry::RegistryExt;
use crate::device::offload;

/// The device number of `/dev/net/tun`.
const TUN_DEVICE: libc::dev_t = makedev(10, 200);

pub(super) struct Tun {
    device: OwnedFd,
    /// The flags for each read and write: `RWF_NOWAIT`, if the kernel supports it. `O_NONBLOCK` is
    /// not enough to keep the daemon from blocking, because any process with a duplicate of the
    /// descriptor can clear it.
    flags: ReadWriteFlags,
    write_errors: Vec<io::Error>,
}

pub(super) fn not_a_device() -> Failure {
    Failure::new(
        libc::EINVAL,
        "a gateway needs a TUN device: use `ipx run --netns`",
    )
}

impl Tun {
    pub fn new(device: OwnedFd) -> Result<Self, Failure> {
        let status = fstat(&device).map_err(io::Error::from)?;
        if status.st_mode & libc::S_IFMT != libc::S_IFCHR || status.st_rdev != TUN_DEVICE {
            return Err(not_a_device());
        }
        fcntl(&device, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map_err(io::Error::from)?;
        offload::enable(device.as_fd()).map_err(|_| not_a_device())?;
        // Test for `RWF_NOWAIT` with an empty write, which sends nothing. An older kernel's TUN
        // driver refuses the flag.
        let flags = match offload::write(
            device.as_fd(),
            KernelPacket::single(&[]),
            ReadWriteFlags::NOWAIT,
        ) {
            Err(Errno::OPNOTSUPP) => ReadWriteFlags::empty(),
            _ => ReadWriteFlags::NOWAIT,
        };
        Ok(Self {
            device,
            flags,
            write_errors: Vec::new(),
        })
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register_readable(&self.device, token)
    }

    /// Removes the device from epoll. Closing the descriptor would not remove it while another
    /// process holds a copy.
    pub fn deregister(&self, registry: &Registry) {
        registry.deregister_fd(&self.device);
    }

    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<KernelPacket<'a>> {
        Ok(offload::read(self.as_fd(), buffer, self.flags)?)
    }

    /// Writes one packet. If the kernel refuses it, it is dropped, and the error is kept for
    /// [`record_drops`](Self::record_drops).
    pub fn write(&mut self, packet: KernelPacket) {
        let written = offload::write(self.as_fd(), packet, self.flags);
        self.write_errors.extend(written.err().map(io::Error::from));
    }

    /// Counts a drop for each packet that the kernel has refused. [`write`](Self::write) cannot do
    /// that itself, because the stack is borrowed during the writes.
    pub fn record_drops(&mut self, stack: &mut Stack) {
        for error in self.write_errors.drain(..) {
            let reason = DropReason::GatewayWriteFailed {
                error: (&error).into(),
            };
            stack.discard(Direction::In, reason, Discarded::Unknown);
        }
    }
}

impl Drop for Tun {
    /// Turns off the checksum and segmentation offloads that `new` enabled, because a persistent
    /// device would keep them. Its next user, if it does not expect them, would read packets that
    /// are too long and lack checksums.
    fn drop(&mut self) {
        // This fails only if the device has been deleted.
        let _ = offload::disable(self.as_fd());
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}
