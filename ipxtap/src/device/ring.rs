//! Several reads or writes in one system call, where the kernel allows io_uring.

use std::io;
use std::os::fd::RawFd;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode, squeue};

/// The most reads or writes in one call.
pub(super) const DEPTH: usize = 32;

/// What became of each buffer, in order. `None` is for one that is still to be tried plainly.
pub(super) type Results = [Option<io::Result<usize>>; DEPTH];

/// Holds no ring once the kernel has refused one, as in many containers, or the device cannot use it.
pub(super) struct Ring(Option<IoUring>);

impl Ring {
    pub fn open() -> Self {
        let ring = IoUring::new(DEPTH as u32).ok();
        // That feature came with plain reads and writes, in Linux 5.6.
        Self(ring.filter(|ring| ring.params().is_feature_rw_cur_pos()))
    }

    pub fn disabled() -> Self {
        Self(None)
    }

    pub fn is_enabled(&self) -> bool {
        self.0.is_some()
    }

    pub fn read<'a>(&mut self, fd: RawFd, buffers: impl Iterator<Item = &'a mut [u8]>) -> Results {
        let requests = buffers.map(|buffer| {
            let read = opcode::Read::new(Fd(fd), buffer.as_mut_ptr(), buffer.len() as u32);
            read.rw_flags(libc::RWF_NOWAIT).build()
        });
        // SAFETY: none waits, and their buffers are ours until we return.
        unsafe { self.run(requests) }
    }

    pub fn write<'a>(&mut self, fd: RawFd, buffers: impl Iterator<Item = &'a [u8]>) -> Results {
        let requests = buffers.map(|buffer| {
            let write = opcode::Write::new(Fd(fd), buffer.as_ptr(), buffer.len() as u32);
            write.rw_flags(libc::RWF_NOWAIT).build()
        });
        // SAFETY: none waits, and their buffers are ours until we return.
        unsafe { self.run(requests) }
    }

    /// # Safety
    ///
    /// Each request has `RWF_NOWAIT`, so that it is over when its system call is, and its buffer outlasts this call.
    unsafe fn run(&mut self, requests: impl Iterator<Item = squeue::Entry>) -> Results {
        let mut results = [const { None }; DEPTH];
        let Some(ring) = &mut self.0 else {
            return results;
        };
        let (mut queue, mut count) = (ring.submission(), 0);
        for request in requests.take(DEPTH) {
            // SAFETY: the caller's promise. A request that is not submitted goes with the ring, below.
            count += usize::from(unsafe { queue.push(&request.user_data(count as u64)) }.is_ok());
        }
        drop(queue);
        // A failure shows as missing results.
        let _ = ring.submit_and_wait(count);
        for done in ring.completion() {
            results[done.user_data() as usize] = match done.result() {
                len @ 0.. => Some(Ok(len as usize)),
                // On older kernels a TAP device cannot promise not to wait.
                error if error == -libc::EOPNOTSUPP => None,
                error => Some(Err(io::Error::from_raw_os_error(-error))),
            };
        }
        if results[..count].iter().any(Option::is_none) {
            self.0 = None;
        }
        results
    }
}
