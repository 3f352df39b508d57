//! Lets an ONC RPC client that uses IPv6 use the answers of an rpcbind that it reaches over IPX.
//!
//! An IPX packet does not say whether its sender used an IPv4 or an IPv6 stand-in. So rpcbind gets
//! every query on its IPv4 socket, and answers with an IPv4 *universal address*, which is an
//! address and port as text (RFC 5665). The client cannot use that address. The port in that
//! address is right, so the library keeps the port, and substitutes the IPv6 stand-in of the host
//! that the client asked.
//!
//! The [crate root](crate) defines *stand-in*.

use std::cell::Cell;
use std::ffi::{CString, c_char, c_ulong, c_void};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::lookup::text;

thread_local! {
    /// The stand-in that this thread's latest IPv6 look-up returned, if it returned one. libtirpc
    /// looks the server up before each query to rpcbind, so this is the host that was asked.
    static LAST_IPV6_LOOKUP: Cell<Option<Ipv6Addr>> = const { Cell::new(None) };
}

/// The start of `struct netconfig`.
#[repr(C)]
struct Netconfig {
    name: *const c_char,
    semantics: c_ulong,
    flags: c_ulong,
    family: *const c_char,
}

/// Records the result of a `getaddrinfo` for `AF_INET6`. `stand_in` is the address that this
/// library found, or `None` if it did not resolve the name.
pub(super) fn record_ipv6_lookup(stand_in: Option<IpAddr>) {
    LAST_IPV6_LOOKUP.set(match stand_in {
        Some(IpAddr::V6(address)) => Some(address),
        _ => None,
    });
}

/// The IPv6 form of a universal address such as `0.0.0.0.8.1`, for the host that was asked. The
/// last two numbers are the port's high and low bytes.
fn as_ipv6(universal: &str) -> Option<CString> {
    let mut fields = universal.rsplitn(3, '.');
    let (low, high) = (fields.next()?, fields.next()?);
    fields.next()?.parse::<Ipv4Addr>().ok()?;
    CString::new(format!("{}.{high}.{low}", LAST_IPV6_LOOKUP.get()?)).ok()
}

/// Replaces libtirpc's function that converts a universal address to a socket address.
#[unsafe(no_mangle)]
unsafe extern "C" fn uaddr2taddr(
    transport: *const Netconfig,
    universal: *const c_char,
) -> *mut c_void {
    type Function = unsafe extern "C" fn(*const Netconfig, *const c_char) -> *mut c_void;
    // SAFETY: these are the program's own arguments. Any program that calls this has libtirpc
    // loaded, and libtirpc's function has this signature. libtirpc may have been loaded without
    // `RTLD_GLOBAL`, in which case `RTLD_NEXT` would not find it, so it is first sought by name.
    unsafe {
        let library = libc::dlopen(
            c"libtirpc.so.3".as_ptr(),
            libc::RTLD_LAZY | libc::RTLD_NOLOAD,
        );
        let real = libc::dlsym(
            if library.is_null() {
                libc::RTLD_NEXT
            } else {
                library
            },
            c"uaddr2taddr".as_ptr(),
        );
        if real.is_null() {
            return real;
        }
        let is_ipv6 = transport
            .as_ref()
            .is_some_and(|transport| text(transport.family) == Ok("inet6"));
        let changed = text(universal).ok().filter(|_| is_ipv6).and_then(as_ipv6);
        let universal = changed
            .as_ref()
            .map_or(universal, |changed| changed.as_ptr());
        std::mem::transmute::<*mut c_void, Function>(real)(transport, universal)
    }
}
