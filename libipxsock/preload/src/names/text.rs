//! `ipx_pton` and `ipx_ntop`, which convert an IPX address from and to text, as `inet_pton` and
//! `inet_ntop` do for IP. `ipxsock.h` declares them.

use std::ffi::{CStr, c_char, c_int};

use ipxaddress::strip_ipx_suffix;

use crate::sys::result::{CallError, keeping_errno};
use crate::sys::sockaddr_ipx::SockaddrIpx;

#[unsafe(no_mangle)]
unsafe extern "C" fn ipx_pton(text: *const c_char, address: *mut SockaddrIpx) -> c_int {
    // SAFETY: `ipxsock.h` requires the caller to pass a C string and a writable address.
    let (text, address) = unsafe {
        (
            CStr::from_ptr(text).to_str().unwrap_or_default(),
            &mut *address,
        )
    };
    // The choice of error does not matter, because only success or failure is returned.
    let parsed = keeping_errno(|| {
        strip_ipx_suffix(text)
            .unwrap_or(text)
            .parse()
            .map_err(|_| CallError::PassThrough)
    });
    if let Ok(parsed) = parsed {
        *address = SockaddrIpx::new(parsed, address.port(), address.packet_type);
    }
    parsed.is_ok().into()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ipx_ntop(
    address: *const SockaddrIpx,
    text: *mut c_char,
    size: usize,
) -> *const c_char {
    // SAFETY: `ipxsock.h` requires the caller to pass a valid address, and `size` writable bytes at
    // `text`.
    unsafe {
        let printed = format!("{}\0", (*address).address());
        if printed.len() > size {
            crate::sys::result::set_errno(libc::ENOSPC);
            return std::ptr::null();
        }
        text.copy_from_nonoverlapping(printed.as_ptr().cast(), printed.len());
    }
    text
}
