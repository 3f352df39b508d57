//! Temporary C strings that are built without `malloc`.

use std::ffi::CStr;
use std::ops::Deref;

use super::small_array::SmallArray;

/// A C string that is on the stack if it is short, and in its own `mmap` region otherwise.
pub struct SmallString(SmallArray<u8, 200>);

impl SmallString {
    /// Concatenates `parts`, which contain no NUL. Returns `None` if there is no memory.
    pub fn concat<'a>(parts: impl IntoIterator<Item = &'a [u8], IntoIter: Clone>) -> Option<Self> {
        let bytes = parts.into_iter().flatten();
        let mut text = SmallArray::new(0, bytes.clone().count() + 1).ok()?;
        (text.iter_mut().zip(bytes)).for_each(|(slot, &byte)| *slot = byte);
        Some(Self(text))
    }
}

impl Deref for SmallString {
    type Target = CStr;

    fn deref(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}
