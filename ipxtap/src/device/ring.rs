//! Performs several reads or writes in one system call, with io_uring.

use std::io;
use std::os::fd::RawFd;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode, squeue};

/// The most reads or writes in one call.
pub(super) const DEPTH: usize = 32;

/// The result for each buffer, in order. `None` means that the operation was not performed, and the
/// caller must use `read` or `write` instead.
pub(super) type Results = [Option<io::Result<usize>>; DEPTH];

/// An io_uring instance. It is disabled (`None`) if the kernel refuses io_uring, as in many
/// containers, or if the device does not support it.
pub(super) struct Ring(Option<IoUring>);

impl Ring {
    pub fn open() -> Self {
        let ring = IoUring::new(DEPTH as u32).ok();
        // This feature flag shows that the `Read` and `Write` opcodes exist, because the flag and
        // the opcodes both came with Linux 5.6.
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
        // SAFETY: each request has `RWF_NOWAIT`, and its buffer is borrowed until we return.
        unsafe { self.run(requests) }
    }

    pub fn write<'a>(&mut self, fd: RawFd, buffers: impl Iterator<Item = &'a [u8]>) -> Results {
        let requests = buffers.map(|buffer| {
            let write = opcode::Write::new(Fd(fd), buffer.as_ptr(), buffer.len() as u32);
            write.rw_flags(libc::RWF_NOWAIT).build()
        });
        // SAFETY: each request has `RWF_NOWAIT`, and its buffer is borrowed until we return.
        unsafe { self.run(requests) }
    }

    /// Submits `requests`, and collects their results.
    ///
    /// # Safety
    ///
    /// Each request must have `RWF_NOWAIT`, so that it completes within the system call. Its buffer
    /// must outlive this call.
    unsafe fn run(&mut self, requests: impl Iterator<Item = squeue::Entry>) -> Results {
        let mut results = [const { None }; DEPTH];
        let Some(ring) = &mut self.0 else {
            return results;
        };
        let (mut queue, mut count) = (ring.submission(), 0);
        for request in requests.take(DEPTH) {
            // SAFETY: the caller keeps the buffers alive. If a request is not submitted, the ring
            // is dropped below, so the request cannot run later.
            count += usize::from(unsafe { queue.push(&request.user_data(count as u64)) }.is_ok());
        }
        drop(queue);
        // If this fails, the results stay `None`, which disables the ring below.
        let _ = ring.submit_and_wait(count);
        for done in ring.completion() {
            results[done.user_data() as usize] = match done.result() {
                len @ 0.. => Some(Ok(len as usize)),
                // On older kernels, a TAP device does not support `RWF_NOWAIT`.
                error if error == -libc::EOPNOTSUPP => None,
                error => Some(Err(io::Error::from_raw_os_error(-error))),
            };
        }
        // Stop using io_uring for good if it has left any request undone.
        if results[..count].iter().any(Option::is_none) {
            self.0 = None;
        }
        results
    }
}
