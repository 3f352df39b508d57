//! `libnss_ipx.so.2`, the module of glibc's Name Service Switch that resolves `.ipx` names and
//! stand-ins (the IP addresses that represent IPX nodes). `hosts: files ipx dns` in
//! `/etc/nsswitch.conf` enables the module.
//!
//! A [gateway](ipxcontrol::Gateway) is a TUN device of the `ipxtap` daemon, through which the
//! kernel's TCP and UDP reach IPX. The daemon also answers DNS queries on that device. The module
//! sends its queries to the gateway in the caller's network namespace. The module reads no file and
//! no environment variable, so it serves every user, and is safe in set-user-ID programs.
//!
//! A program that is linked statically with glibc loads NSS modules too, but crashes if a module
//! uses thread-local storage. So the module must use none. That rules out even a `HashMap`, whose
//! random seed is thread-local.
//!
//! This file has the functions that glibc calls. Start with `lookup.rs`, which finds the answers.
//! `results.rs` writes them into the caller's buffer.

mod lookup;
mod results;

use std::ffi::{CStr, c_char, c_int, c_void};
use std::net::IpAddr;

use libc::{hostent, socklen_t};

use self::lookup::{Error, Family};
use self::results::{AddressTuple, Buffer};

/// `enum nss_status`, from `nss.h`.
#[repr(C)]
pub enum Status {
    /// If `errno` is `ERANGE`, glibc calls again with a larger buffer.
    TryAgain = -2,
    /// The query is not for a `.ipx` name or a stand-in, so glibc asks the next module.
    Unavailable = -1,
    /// The result is in the caller's buffer.
    Success = 1,
    /// The look-up has failed, and glibc asks no further module.
    Return = 2,
}

// The values of `h_errno`, from `netdb.h`.
const NETDB_INTERNAL: c_int = -1;
const HOST_NOT_FOUND: c_int = 1;
const TRY_AGAIN: c_int = 2;

/// Looks up the addresses of both families, for `getaddrinfo`.
///
/// # Safety
/// `name` is a C string, `buffer` has `len` bytes, and `*first` is null or can be written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn _nss_ipx_gethostbyname4_r(
    name: *const c_char,
    first: &mut *mut AddressTuple,
    buffer: *mut c_char,
    len: usize,
    errno: *mut c_int,
    h_errno: *mut c_int,
    _ttl: *mut i32,
) -> Status {
    // SAFETY: the caller guarantees that the pointers are valid, as `# Safety` above requires.
    unsafe {
        let found = lookup::by_name(CStr::from_ptr(name), &[Family::Ipv4, Family::Ipv6]);
        let list = found.and_then(|host| Buffer::new(buffer, len).address_tuples(&host));
        // Some versions of glibc supply the memory for the list's first element.
        let stored = list.map(|list| match first.is_null() {
            true => *first = list,
            false => first.write(list.read()),
        });
        report(stored, errno, h_errno)
    }
}

/// Looks up the address of one family, for `gethostbyname2` and `getaddrinfo`.
///
/// # Safety
/// `name` is a C string, `buffer` has `len` bytes, and the other pointers can be written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn _nss_ipx_gethostbyname2_r(
    name: *const c_char,
    family: c_int,
    entry: *mut hostent,
    buffer: *mut c_char,
    len: usize,
    errno: *mut c_int,
    h_errno: *mut c_int,
) -> Status {
    let family = match family {
        libc::AF_INET => Ok(Family::Ipv4),
        libc::AF_INET6 => Ok(Family::Ipv6),
        _ => Err(Error::NotOurs),
    };
    // SAFETY: the caller guarantees that the pointers are valid, as `# Safety` above requires.
    unsafe {
        let found = family.and_then(|family| lookup::by_name(CStr::from_ptr(name), &[family]));
        let result = found.and_then(|host| Buffer::new(buffer, len).host_entry(&host));
        report(result.map(|result| entry.write(result)), errno, h_errno)
    }
}

/// Looks up the IPv4 address, for `gethostbyname`.
///
/// # Safety
/// As for [`_nss_ipx_gethostbyname2_r`].
#[unsafe(no_mangle)]
pub unsafe extern "C" fn _nss_ipx_gethostbyname_r(
    name: *const c_char,
    entry: *mut hostent,
    buffer: *mut c_char,
    len: usize,
    errno: *mut c_int,
    h_errno: *mut c_int,
) -> Status {
    // SAFETY: the caller guarantees that the pointers are valid, as `# Safety` above requires.
    unsafe { _nss_ipx_gethostbyname2_r(name, libc::AF_INET, entry, buffer, len, errno, h_errno) }
}

/// Looks up the name of a stand-in, for `gethostbyaddr` and `getnameinfo`.
///
/// # Safety
/// `address` has `address_len` bytes, `buffer` has `len`, and the other pointers can be written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn _nss_ipx_gethostbyaddr_r(
    address: *const c_void,
    address_len: socklen_t,
    family: c_int,
    entry: *mut hostent,
    buffer: *mut c_char,
    len: usize,
    errno: *mut c_int,
    h_errno: *mut c_int,
) -> Status {
    // SAFETY: the caller guarantees that the pointers are valid, as `# Safety` above requires.
    unsafe {
        let found = match (family, address_len) {
            (libc::AF_INET, 4) => Ok(IpAddr::from(address.cast::<[u8; 4]>().read())),
            (libc::AF_INET6, 16) => Ok(IpAddr::from(address.cast::<[u8; 16]>().read())),
            _ => Err(Error::NotOurs),
        }
        .and_then(lookup::by_address);
        let result = found.and_then(|host| Buffer::new(buffer, len).host_entry(&host));
        report(result.map(|result| entry.write(result)), errno, h_errno)
    }
}

/// Converts a look-up's outcome to NSS's status, `errno` and `h_errno`.
///
/// After a failure for a `.ipx` name or a stand-in, glibc must ask no further module. Otherwise the
/// name would go to the host's DNS servers, which cannot know it, and which may take many seconds
/// to say so.
///
/// # Safety
/// Both pointers can be written.
unsafe fn report(outcome: Result<(), Error>, errno: *mut c_int, h_errno: *mut c_int) -> Status {
    let (status, error, host_error) = match outcome {
        Ok(()) => return Status::Success,
        Err(Error::NotOurs) => (Status::Unavailable, libc::ENOENT, HOST_NOT_FOUND),
        Err(Error::Unknown) => (Status::Return, 0, HOST_NOT_FOUND),
        Err(Error::NoAnswer) => (Status::Return, libc::EAGAIN, TRY_AGAIN),
        Err(Error::BufferTooSmall) => (Status::TryAgain, libc::ERANGE, NETDB_INTERNAL),
    };
    // SAFETY: the caller guarantees that the pointers are valid, as `# Safety` above requires.
    unsafe {
        errno.write(error);
        h_errno.write(host_error);
    }
    status
}
