//! Temporary arrays whose length depends on the program's call, such as a copy of `poll`'s list of
//! descriptors. They do not use `malloc`, so they are safe in a signal handler.

use std::ops::{Deref, DerefMut};
use std::ptr::{NonNull, null_mut};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use super::result::{CallError, Result};

/// An array that is on the stack up to `N` items, and in its own `mmap` region beyond that.
pub struct SmallArray<T: Copy, const N: usize> {
    inline: [T; N],
    mapped: Option<NonNull<T>>,
    len: usize,
}

impl<T: Copy, const N: usize> SmallArray<T, N> {
    pub fn new(item: T, len: usize) -> Result<Self> {
        let mut array = Self {
            inline: [item; N],
            mapped: None,
            len,
        };
        if len > N {
            let bytes = len.checked_mul(size_of::<T>());
            let mapped: NonNull<T> = map(bytes.ok_or(CallError::Errno(libc::ENOMEM))?)?.cast();
            // SAFETY: the pages are new, and hold `len` items.
            (0..len).for_each(|index| unsafe { mapped.add(index).write(item) });
            array.mapped = Some(mapped);
        }
        Ok(array)
    }
}

impl<T: Copy, const N: usize> Deref for SmallArray<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self.mapped {
            // SAFETY: `new` wrote `len` items there.
            Some(mapped) => unsafe { std::slice::from_raw_parts(mapped.as_ptr(), self.len) },
            None => &self.inline[..self.len],
        }
    }
}

impl<T: Copy, const N: usize> DerefMut for SmallArray<T, N> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self.mapped {
            // SAFETY: `new` wrote `len` items there, and nothing else points to them.
            Some(mapped) => unsafe { std::slice::from_raw_parts_mut(mapped.as_ptr(), self.len) },
            None => &mut self.inline[..self.len],
        }
    }
}

impl<T: Copy, const N: usize> Drop for SmallArray<T, N> {
    fn drop(&mut self) {
        if let Some(mapped) = self.mapped {
            // SAFETY: `new` mapped exactly this range, and no borrow of it is left.
            let _ = unsafe { munmap(mapped.as_ptr().cast(), self.len * size_of::<T>()) };
        }
    }
}

/// Maps new zero-filled pages.
pub fn map(bytes: usize) -> Result<NonNull<u8>> {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses an address that is not in use.
    let pages = unsafe { mmap_anonymous(null_mut(), bytes, access, MapFlags::PRIVATE) }?;
    NonNull::new(pages.cast()).ok_or(CallError::Errno(libc::ENOMEM))
}
