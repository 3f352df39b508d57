//! A gateway's TUN device. A client may have sent it, and may still hold a copy.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ipxcontrol::Failure;
use mio::{Registry, Token};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::{fstat, makedev};
use rustix::io::{Errno, ReadWriteFlags, preadv2, pwritev2};

use crate::context::registry::RegistryExt;

/// `/dev/net/tun`.
const TUN_DEVICE: libc::dev_t = makedev(10, 200);

/// As an offset, this means none.
const NO_OFFSET: u64 = u64::MAX;

pub(super) struct Tun {
    device: OwnedFd,
    /// Whoever holds a copy can clear `O_NONBLOCK`, so each call asks not to wait, where it can.
    flags: ReadWriteFlags,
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
        })
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register_readable(&self.device, token)
    }

    /// Closing is not enough while there is a copy.
    pub fn deregister(&self, registry: &Registry) {
        registry.deregister_fd(&self.device);
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.with_flags(|device, flags| {
            preadv2(device, &mut [IoSliceMut::new(buffer)], NO_OFFSET, flags)
        })
    }

    /// A packet that the kernel refuses is lost, as on a wire that is unplugged.
    pub fn write(&mut self, packet: &[u8]) {
        let _ = self.with_flags(|device, flags| {
            pwritev2(device, &[IoSlice::new(packet)], NO_OFFSET, flags)
        });
    }

    fn with_flags(
        &mut self,
        mut with_flags: impl FnMut(&OwnedFd, ReadWriteFlags) -> Result<usize, Errno>,
    ) -> io::Result<usize> {
        match with_flags(&self.device, self.flags) {
            // An older kernel's TUN driver knows only `O_NONBLOCK`.
            Err(Errno::OPNOTSUPP) => {
                self.flags = ReadWriteFlags::empty();
                Ok(with_flags(&self.device, self.flags)?)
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
