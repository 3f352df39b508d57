//! `getaddrinfo`, `getaddrinfo_a` and `getnameinfo`.
//!
//! The [crate root](crate) defines *node* and *stand-in*.

use std::ffi::{CString, c_char, c_int, c_void};

use ipxaddress::strip_ipx_suffix;
use libc::{addrinfo, sockaddr, socklen_t};

use super::lookup::{self, UNKNOWN};
use crate::process::daemon;
use crate::sys::real;
use crate::sys::result::{CallError, keeping_errno};
use crate::sys::sockaddr::Sockaddr;

/// Resolves a `.ipx` name to a stand-in, and passes that address, as text, to libc's
/// `getaddrinfo`. libc thus builds the result list, and its own `freeaddrinfo` can free it.
#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    name: *const c_char,
    service: *const c_char,
    given: *const addrinfo,
    result: *mut *mut addrinfo,
) -> c_int {
    // SAFETY: these are the program's own arguments. All zeros is a valid `addrinfo`.
    let (text, mut hints) = unsafe {
        (
            lookup::text(name),
            given.as_ref().copied().unwrap_or(std::mem::zeroed()),
        )
    };
    // `ours` holds the address to give libc, and for a `.ipx` name also the canonical name and the
    // IPv6 stand-in. A numeric address that is reached through the node is handled here too, so
    // that `AI_ADDRCONFIG` is cleared for it below.
    let ours = keeping_errno(|| match text?.parse() {
        Ok(address) if daemon::is_routed_through_node(address) => Ok((address, None)),
        _ if hints.ai_flags & libc::AI_NUMERICHOST != 0 => Err(CallError::PassThrough),
        _ => lookup::by_name(text?, hints.ai_family)
            .map(|found| (found.address, Some((found.name, found.ipv6)))),
    });
    if hints.ai_family == libc::AF_INET6 {
        // If the program queries rpcbind at this address next, rpcbind answers with an IPv4
        // address, and `rpc.rs` replaces it with this one.
        super::rpc::record_ipv6_lookup(ours.as_ref().ok().map(|(address, _)| *address));
    }
    let (address, found) = match ours {
        Ok(ours) => ours,
        Err(CallError::PassThrough) => {
            // SAFETY: these are the program's own arguments.
            return unsafe { real::getaddrinfo(name, service, given, result) };
        }
        Err(UNKNOWN) => return libc::EAI_NONAME,
        Err(_) => return libc::EAI_AGAIN,
    };
    let (canonical, ipv6) = found.unzip();
    // `AI_ADDRCONFIG` tests this machine's IP addresses, which say nothing about what the node can
    // reach.
    hints.ai_flags = hints.ai_flags & !libc::AI_ADDRCONFIG | libc::AI_NUMERICHOST;
    let numeric_host = CString::new(address.to_string()).unwrap_or_default();
    // SAFETY: these are the program's own arguments, with our name and hints. After a success
    // `result` holds an entry, whose canonical name the C library allocated with `malloc` and will
    // `free`.
    unsafe {
        let status = real::getaddrinfo(numeric_host.as_ptr(), service, &hints, result);
        if let (0, Some(canonical)) = (status, canonical)
            && !(**result).ai_canonname.is_null()
        {
            libc::free(
                std::mem::replace(
                    &mut (**result).ai_canonname,
                    libc::strdup(canonical.as_ptr()),
                )
                .cast(),
            );
        }
        if let (0, libc::AF_UNSPEC, Some(ipv6)) = (status, hints.ai_family, ipv6)
            && may_discard_ipv4()
        {
            // Append the entries for the IPv6 stand-in to the list.
            let mut last = *result;
            while !(*last).ai_next.is_null() {
                last = (*last).ai_next;
            }
            hints.ai_flags &= !libc::AI_CANONNAME;
            let numeric_host = CString::new(ipv6.to_string()).unwrap_or_default();
            real::getaddrinfo(
                numeric_host.as_ptr(),
                service,
                &hints,
                &raw mut (*last).ai_next,
            );
        }
        status
    }
}

/// `struct gaicb`, up to its status.
#[repr(C)]
struct AsyncRequest {
    name: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    result: *mut addrinfo,
    status: c_int,
}

/// libc resolves asynchronous requests in threads that call libc's `getaddrinfo` directly, and not
/// the one above. So requests for `.ipx` names are completed here. libc gets the other requests,
/// and sends the notification when those are done.
#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo_a(
    mode: c_int,
    requests: *const *mut AsyncRequest,
    count: c_int,
    event: *mut c_void,
) -> c_int {
    // SAFETY: these are the program's own arguments. libc ignores a null request, and keeps no
    // pointer to the list.
    unsafe {
        let mut others: Vec<_> = (0..count)
            .map(|index| *requests.add(index as usize))
            .collect();
        for entry in &mut others {
            if let Some(request) = entry.as_mut()
                && lookup::text(request.name).is_ok_and(|name| strip_ipx_suffix(name).is_some())
            {
                request.status = getaddrinfo(
                    request.name,
                    request.service,
                    request.hints,
                    &mut request.result,
                );
                *entry = std::ptr::null_mut();
            }
        }
        real::getaddrinfo_a(mode, others.as_mut_ptr().cast(), count, event)
    }
}

/// Whether the program uses libcurl 7, which under `curl -6` asks for any family and then discards
/// IPv4. Such a program gets both the IPv4 and the IPv6 stand-in. Other programs get only one,
/// because on a slow link they would try the second address before the first had answered, and so
/// connect twice. With two addresses they also report a refused connection differently.
fn may_discard_ipv4() -> bool {
    // SAFETY: if libcurl is loaded, this is its function, which returns a constant C string.
    unsafe {
        let version: Option<unsafe extern "C" fn() -> *const c_char> =
            std::mem::transmute(libc::dlsym(libc::RTLD_DEFAULT, c"curl_version".as_ptr()));
        version.is_some_and(|version| {
            lookup::text(version()).is_ok_and(|text| text.starts_with("libcurl/7."))
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getnameinfo(
    address: *const sockaddr,
    len: socklen_t,
    host: *mut c_char,
    host_len: socklen_t,
    service: *mut c_char,
    service_len: socklen_t,
    flags: c_int,
) -> c_int {
    // SAFETY: these are the program's own arguments. A name is copied only if it fits.
    unsafe {
        let c_library =
            |flags| real::getnameinfo(address, len, host, host_len, service, service_len, flags);
        let wants_name = !host.is_null() && host_len > 0 && flags & libc::NI_NUMERICHOST == 0;
        let ip = Sockaddr::new(address, len)
            .ip()
            .filter(|_| wants_name)
            .ok_or(CallError::PassThrough);
        let numeric_flags = flags & !libc::NI_NAMEREQD | libc::NI_NUMERICHOST;
        match keeping_errno(|| lookup::by_address(ip?.ip())) {
            Err(CallError::PassThrough) => c_library(flags),
            Err(_) if flags & libc::NI_NAMEREQD != 0 => libc::EAI_NONAME,
            Err(_) => c_library(numeric_flags),
            Ok(found) if found.name.count_bytes() >= host_len as usize => libc::EAI_OVERFLOW,
            Ok(found) => {
                // Supply the host's name, and let libc fill in only the service.
                libc::strcpy(host, found.name.as_ptr());
                real::getnameinfo(
                    address,
                    len,
                    std::ptr::null_mut(),
                    0,
                    service,
                    service_len,
                    numeric_flags,
                )
            }
        }
    }
}
