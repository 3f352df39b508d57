//! Reads and writes a gateway's TUN device. The descriptor may come from a client that still holds
//! a copy, so it is not trusted.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ipxcontrol::Failure;
use ipxstack::Stack;
use ipxstack::drops::DropReason;
use ipxstack::link::{Direction, Discarded};
use mio::{Registry, Token};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::{fstat, makedev};
use rustix::io::{Errno, ReadWriteFlags, preadv2, pwritev2};

use crate::context::registry::RegistryExt;

/// The device number of `/dev/net/tun`.
const TUN_DEVICE: libc::dev_t = makedev(10, 200);

/// The offset that makes `preadv2` and `pwritev2` behave like `readv` and `writev`.
const NO_OFFSET: u64 = u64::MAX;

pub(super) struct Tun {
    device: OwnedFd,
    /// `RWF_NOWAIT`, if the kernel supports it. `O_NONBLOCK` is not enough, because any holder of a
    /// copy can clear it.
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
        Ok(Self {
            device,
            flags: ReadWriteFlags::NOWAIT,
            write_errors: Vec::new(),
        })
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register_readable(&self.device, token)
    }

    /// Removes the device from epoll. Closing the descriptor would not, while another process holds
    /// a copy.
    pub fn deregister(&self, registry: &Registry) {
        registry.deregister_fd(&self.device);
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.with_flags(|device, flags| {
            preadv2(device, &mut [IoSliceMut::new(buffer)], NO_OFFSET, flags)
        })
    }

    /// Writes one packet. If the kernel refuses it, it is dropped, and the error is kept for
    /// [`record_drops`](Self::record_drops).
    pub fn write(&mut self, packet: &[u8]) {
        let written = self.with_flags(|device, flags| {
            pwritev2(device, &[IoSlice::new(packet)], NO_OFFSET, flags)
        });
        self.write_errors.extend(written.err());
    }

    /// Records the packets that the kernel has refused. The stack is borrowed during the writes.
    pub fn record_drops(&mut self, stack: &mut Stack) {
        for error in self.write_errors.drain(..) {
            let reason = DropReason::GatewayWriteFailed {
                error: (&error).into(),
            };
            stack.discard(Direction::In, reason, Discarded::Unknown);
        }
    }

    fn with_flags(
        &mut self,
        mut operation: impl FnMut(&OwnedFd, ReadWriteFlags) -> Result<usize, Errno>,
    ) -> io::Result<usize> {
        match operation(&self.device, self.flags) {
            // An older kernel's TUN driver does not support `RWF_NOWAIT`.
            Err(Errno::OPNOTSUPP) => {
                self.flags = ReadWriteFlags::empty();
                Ok(operation(&self.device, self.flags)?)
            }
            result => Ok(result?),
        }
    }
}

impl AsFd for Tun {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}
