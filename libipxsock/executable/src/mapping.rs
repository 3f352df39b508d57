//! Maps an executable file into memory.

use std::ffi::{CStr, c_void};
use std::ops::Deref;
use std::os::fd::{BorrowedFd, IntoRawFd};

use rustix::fs::{Access, AtFlags, CWD, FileType, Mode, OFlags, accessat, fstat, open, stat};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// Whether `path` is a regular file that this process may execute.
pub fn is_executable(path: &CStr) -> bool {
    stat(path).is_ok_and(|file| FileType::from_raw_mode(file.st_mode).is_file())
        && accessat(CWD, path, Access::EXEC_OK, AtFlags::EACCESS).is_ok()
}

/// The contents of a file, mapped into memory so that the kernel reads only the pages that we use.
pub(crate) struct Mapping {
    start: *mut c_void,
    len: usize,
}

impl Mapping {
    pub fn of_executable(path: &CStr) -> Option<Self> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        let file = is_executable(path).then(|| open(path, flags, Mode::empty()))?;
        // Dropping an `OwnedFd` would call libc's `close`, which the preload library intercepts.
        // This code also runs inside that library, and would then re-enter it.
        let fd = file.ok()?.into_raw_fd();
        // SAFETY: `fd` is ours, and is closed only after its last use.
        unsafe {
            let mapping = Self::new(BorrowedFd::borrow_raw(fd));
            rustix::io::close(fd);
            mapping
        }
    }

    fn new(file: BorrowedFd) -> Option<Self> {
        let len = fstat(file).ok()?.st_size.try_into().ok()?;
        let (anywhere, access) = (std::ptr::null_mut(), ProtFlags::READ);
        // SAFETY: the kernel chooses an address that is not in use.
        let start = unsafe { mmap(anywhere, len, access, MapFlags::PRIVATE, file, 0) }.ok()?;
        Some(Self { start, len })
    }
}

impl Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: these bytes stay mapped until `drop`. Like the dynamic loader, we rely on nobody
        // truncating a file that is being executed.
        unsafe { std::slice::from_raw_parts(self.start.cast(), self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: `new` mapped exactly this range, and `&mut self` means that no borrow of it is
        // left.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}
