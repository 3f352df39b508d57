//! Routes stdio's reads, writes and closes through the library.
//!
//! glibc's streams do not call the exported `read`, `write` and `close`. They call through tables
//! of function pointers. glibc exports those tables, so the library patches the three entries in
//! each.

use std::ffi::{CStr, c_int, c_void};

use libc::FILE;
use rustix::mm::{MprotectFlags, mprotect};

use super::{descriptors, receive, send};
use crate::sys::real;

/// The tables for streams of bytes and of wide characters.
const TABLES: [&CStr; 2] = [c"_IO_file_jumps", c"_IO_wfile_jumps"];

/// The length of `struct _IO_jump_t`, in pointers.
const ENTRIES: usize = 21;

/// `_IO_ERR_SEEN`, in the `int` that a `FILE` starts with.
const ERROR_SEEN: c_int = 0x20;

unsafe extern "C" {
    fn fileno_unlocked(file: *mut FILE) -> c_int;
}

unsafe extern "C-unwind" fn read(file: *mut FILE, buffer: *mut c_void, len: isize) -> isize {
    // SAFETY: glibc passes the same arguments as it would to its own function.
    unsafe {
        let c_library = || real::_IO_file_read(file, buffer, len);
        receive::read_one(fileno_unlocked(file), buffer, len as usize, c_library)
    }
}

/// Like glibc's version, this writes everything or sets the stream's error flag.
unsafe extern "C-unwind" fn write(file: *mut FILE, data: *const c_void, len: isize) -> isize {
    // SAFETY: glibc passes the same arguments as it would to its own function.
    unsafe {
        let fd = fileno_unlocked(file);
        if !send::may_be_ours(fd) {
            return real::_IO_file_write(file, data, len);
        }
        let mut done = 0;
        while done < len {
            let written = send::write(fd, data.byte_offset(done), (len - done) as usize);
            if written < 0 {
                *file.cast::<c_int>() |= ERROR_SEEN;
                break;
            }
            done += written;
        }
        done
    }
}

unsafe extern "C-unwind" fn close(file: *mut FILE) -> c_int {
    // SAFETY: glibc passes the same argument as it would to its own function.
    unsafe { descriptors::close_with(fileno_unlocked(file), || real::_IO_file_close(file)) }
}

/// Patches the tables. If libc has no such tables, or they cannot be made writable, stdio bypasses
/// the library.
pub fn redirect() {
    let ours = [
        (c"_IO_file_read", read as *const c_void),
        (c"_IO_file_write", write as *const c_void),
        (c"_IO_file_close", close as *const c_void),
    ];
    // SAFETY: the names end with a NUL.
    let find = |name: &CStr| unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) }.cast_const();
    let ours = ours.map(|(name, replacement)| (find(name), replacement));
    for table in TABLES
        .map(find)
        .into_iter()
        .filter(|table| !table.is_null())
    {
        let table = table.cast::<*const c_void>().cast_mut();
        // SAFETY: the table has `ENTRIES` entries, and each replacement has the signature of the
        // function that it replaces.
        unsafe {
            while_writable(table.cast(), ENTRIES * size_of::<usize>(), || {
                for entry in (0..ENTRIES).map(|index| table.add(index)) {
                    if let Some(&(_, new)) = ours
                        .iter()
                        .find(|(old, _)| !old.is_null() && *old == *entry)
                    {
                        entry.write_volatile(new);
                    }
                }
            });
        }
    }
}

/// Makes the `len` bytes at `start` writable while `change` runs. If they cannot be made writable,
/// `change` is not run.
///
/// # Safety
/// The bytes must be in a data segment of a loaded ELF object.
unsafe fn while_writable(start: *mut c_void, len: usize, change: impl FnOnce()) {
    // SAFETY: `sysconf` takes no pointer.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let first = start.map_addr(|address| address / page * page);
    let (len, is_read_only) = (start.addr() + len - first.addr(), is_relro(start.addr()));
    // SAFETY: the caller meets this function's safety requirements. The pages get back the access
    // that the loader gave them.
    unsafe {
        if !is_read_only {
            change();
        } else if mprotect(first, len, MprotectFlags::READ | MprotectFlags::WRITE).is_ok() {
            change();
            let _ = mprotect(first, len, MprotectFlags::READ);
        }
    }
}

/// Whether the loader has made `address` read-only after relocation.
fn is_relro(address: usize) -> bool {
    unsafe extern "C" fn is_in_relro_segment(
        object: *mut libc::dl_phdr_info,
        _: usize,
        address: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a description of an object, with as many headers as it says.
        let (base, headers) = unsafe {
            let object = &*object;
            (
                object.dlpi_addr as usize,
                std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()),
            )
        };
        let mut relro = headers
            .iter()
            .filter(|header| header.p_type == libc::PT_GNU_RELRO);
        relro
            .any(|header| {
                address.addr().wrapping_sub(base + header.p_vaddr as usize)
                    < header.p_memsz as usize
            })
            .into()
    }
    // SAFETY: the callback uses its last argument only as a number, and never dereferences it.
    unsafe {
        libc::dl_iterate_phdr(
            Some(is_in_relro_segment),
            std::ptr::without_provenance_mut(address),
        ) != 0
    }
}
