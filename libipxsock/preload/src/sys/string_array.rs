//! Safe access to a program's `argv` or `envp`.

use std::ffi::{CStr, c_char};

/// An array of C strings that ends with a null pointer.
pub type RawStrings = *const *const c_char;

/// The strings of a [`RawStrings`].
#[derive(Clone, Copy)]
pub struct StringArray<'a>(&'a [*const c_char]);

impl<'a> StringArray<'a> {
    /// # Safety
    /// `strings` is null, or a valid array that does not change during `'a`.
    pub unsafe fn new(strings: RawStrings) -> Self {
        if strings.is_null() {
            return Self(&[]);
        }
        // SAFETY: the caller guarantees a valid array that ends with a null pointer.
        unsafe {
            let len = (0..).take_while(|&n| !(*strings.add(n)).is_null()).count();
            Self(std::slice::from_raw_parts(strings, len))
        }
    }

    /// The process's own environment.
    pub fn environ() -> RawStrings {
        unsafe extern "C" {
            static mut environ: RawStrings;
        }
        // SAFETY: this only reads the pointer, as libc's `execv` does.
        unsafe { environ }
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a CStr> + Clone {
        // SAFETY: the caller of `new` guarantees that each entry is a C string that lives for `'a`.
        (self.0.iter()).map(|&string| unsafe { CStr::from_ptr(string) })
    }
}
