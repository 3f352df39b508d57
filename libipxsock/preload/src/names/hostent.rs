//! `gethostbyname` and related functions, which old software uses.
//!
//! The [crate root](crate) defines *node*.

use std::cell::UnsafeCell;
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::ptr::null_mut;

use libc::{hostent, socklen_t};

use super::lookup::{self, Found, UNKNOWN};
use crate::sys::real;
use crate::sys::result::{CallError, Result, keeping_errno};

// The values of `h_errno`, from `<netdb.h>`.
const HOST_NOT_FOUND: c_int = 1;
const TRY_AGAIN: c_int = 2;
const NETDB_INTERNAL: c_int = -1;

unsafe extern "C" {
    safe fn __h_errno_location() -> *mut c_int;
}

/// What a `hostent` points to.
#[repr(C)]
struct Storage {
    /// One address and a null. The null alone is also the empty list of aliases.
    list: [*mut c_char; 2],
    address: [u8; 16],
    /// `NETWORK.NODE.ipx`, which is 25 bytes, and its NUL.
    name: [u8; 32],
}

thread_local! {
    /// The result of the calls that take no buffer.
    static THREAD_RESULT: UnsafeCell<MaybeUninit<(hostent, Storage)>> = const { UnsafeCell::new(MaybeUninit::uninit()) };
}

/// Writes `found` to `entry`, whose pointers then point into `storage`.
///
/// # Safety
/// `entry` and `storage` must be valid for writes.
unsafe fn fill(found: &Found, entry: *mut hostent, storage: *mut Storage) {
    let (mut address, mut name) = ([0; 16], [0; 32]);
    name[..found.name.count_bytes()].copy_from_slice(found.name.as_bytes());
    let (h_addrtype, octets) = match &found.address {
        IpAddr::V4(address) => (libc::AF_INET, &address.octets()[..]),
        IpAddr::V6(address) => (libc::AF_INET6, &address.octets()[..]),
    };
    address[..octets.len()].copy_from_slice(octets);
    // SAFETY: the caller meets this function's safety requirements.
    unsafe {
        let list = [(&raw mut (*storage).address).cast(), null_mut()];
        storage.write(Storage {
            list,
            address,
            name,
        });
        entry.write(hostent {
            h_name: (&raw mut (*storage).name).cast(),
            h_aliases: &raw mut (*storage).list[1],
            h_addrtype,
            h_length: octets.len() as c_int,
            h_addr_list: &raw mut (*storage).list[0],
        });
    }
}

fn h_errno(error: CallError) -> c_int {
    if error == UNKNOWN {
        HOST_NOT_FOUND
    } else {
        TRY_AGAIN
    }
}

/// Returns `found` in this thread's static result, or runs `c_library` if the look-up does not
/// concern the node.
fn in_thread_result(
    found: Result<Found>,
    c_library: impl FnOnce() -> *mut hostent,
) -> *mut hostent {
    let thread_result =
        THREAD_RESULT.with(|thread_result| thread_result.get().cast::<(hostent, Storage)>());
    // SAFETY: `thread_result` and `h_errno` are this thread's own.
    unsafe {
        match found {
            Err(CallError::PassThrough) => c_library(),
            Err(error) => {
                *__h_errno_location() = h_errno(error);
                null_mut()
            }
            Ok(found) => {
                fill(
                    &found,
                    &raw mut (*thread_result).0,
                    &raw mut (*thread_result).1,
                );
                &raw mut (*thread_result).0
            }
        }
    }
}

/// The last five arguments of the reentrant calls: the entry, the buffer, the buffer's size, and
/// where to store the result and `h_errno`.
type Buffers = (
    *mut hostent,
    *mut c_char,
    usize,
    *mut *mut hostent,
    *mut c_int,
);

/// Returns `found` in the program's buffers, as the reentrant calls do, or runs `c_library` if the
/// look-up does not concern the node.
unsafe fn in_buffers(
    found: Result<Found>,
    (entry, buffer, size, result, error): Buffers,
    c_library: impl FnOnce() -> c_int,
) -> c_int {
    let padding = buffer.align_offset(align_of::<Storage>());
    // SAFETY: these are the program's own buffers. The storage is written only if it fits.
    unsafe {
        let (status, cause) = match found {
            Err(CallError::PassThrough) => return c_library(),
            // As in glibc, an unknown host returns 0, with a null result.
            Err(error) => (
                if error == UNKNOWN { 0 } else { libc::EAGAIN },
                h_errno(error),
            ),
            Ok(_) if size < padding + size_of::<Storage>() => (libc::ERANGE, NETDB_INTERNAL),
            Ok(found) => {
                fill(&found, entry, buffer.add(padding).cast());
                *result = entry;
                return 0;
            }
        };
        (*result, *error) = (null_mut(), cause);
        crate::sys::result::set_errno(status);
        status
    }
}

unsafe fn by_name(name: *const c_char, family: c_int) -> Result<Found> {
    // SAFETY: `name` is the program's own argument, which is a C string.
    keeping_errno(|| lookup::by_name(unsafe { lookup::text(name) }?, family))
}

unsafe fn by_address(address: *const c_void, len: socklen_t, family: c_int) -> Result<Found> {
    // SAFETY: the program guarantees `len` readable bytes at `address`.
    let address: IpAddr = unsafe {
        match (family, len, address.is_null()) {
            (libc::AF_INET, 4, false) => address.cast::<[u8; 4]>().read().into(),
            (libc::AF_INET6, 16, false) => address.cast::<[u8; 16]>().read().into(),
            _ => return Err(CallError::PassThrough),
        }
    };
    keeping_errno(|| lookup::by_address(address))
}

/// Exports a function and its reentrant `_r` variant.
macro_rules! look_up {
    ($($plain:ident, $reentrant:ident($($argument:ident: $type:ty),*) => $find:expr;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $plain($($argument: $type),*) -> *mut hostent {
            // SAFETY: these are the program's own arguments.
            unsafe { in_thread_result($find, || real::$plain($($argument),*)) }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $reentrant(
            $($argument: $type,)*
            entry: *mut hostent,
            buffer: *mut c_char,
            size: usize,
            result: *mut *mut hostent,
            error: *mut c_int,
        ) -> c_int {
            // SAFETY: these are the program's own arguments.
            unsafe {
                let c_library = || real::$reentrant($($argument,)* entry, buffer, size, result, error);
                in_buffers($find, (entry, buffer, size, result, error), c_library)
            }
        }
    )*};
}

look_up! {
    gethostbyname, gethostbyname_r(name: *const c_char) => by_name(name, libc::AF_INET);
    gethostbyname2, gethostbyname2_r(name: *const c_char, family: c_int) => by_name(name, family);
    gethostbyaddr, gethostbyaddr_r(address: *const c_void, len: socklen_t, family: c_int) => by_address(address, len, family);
}
